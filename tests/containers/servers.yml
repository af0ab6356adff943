# Laid over deploy/servers/docker-compose.yml, as compose.yml is over the others.

x-under-test: &under-test
  image: ${QUORATE_TEST_IMAGE}
  restart: "no"
  # The name of a container that is away is not passed on to any name server outside.
  dns: 127.0.0.1

services:
  eu-1: *under-test
  eu-2: *under-test
  eu-3: *under-test
  us-1: *under-test
  us-2: *under-test
  us-3: *under-test
  asia-1: *under-test
  asia-2: *under-test
  asia-3: *under-test
