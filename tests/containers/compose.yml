# Laid over docker-compose.yml by the container tests.

x-under-test: &under-test
  image: ${QUORATE_TEST_IMAGE}
  restart: "no"
  # The name of a container that is away is not passed on to any name server outside.
  dns: 127.0.0.1

services:
  eu: *under-test
  us: *under-test
  asia: *under-test
