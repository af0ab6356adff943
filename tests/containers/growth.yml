# Six servers, of which only the first is in a cluster file.

x-server: &server
  image: ${QUORATE_TEST_IMAGE}
  # The name of a container that is away is not passed on to any name server outside.
  dns: 127.0.0.1
  command: ["serve", "--listen", "0.0.0.0:7401", "--insecure"]
  volumes: ["/var/lib/quorate", "./growth.toml:/etc/quorate/cluster.toml:ro"]

services:
  eu-1:
    <<: *server
    environment: { QUORATE_SERVER: eu-1 }
    ports: ["127.0.0.1:${QUORATE_EU_PORT}:7401"]
  eu-2:
    <<: *server
    environment: { QUORATE_SERVER: eu-2, QUORATE_JOIN: "eu-1:7401" }
  us-1:
    <<: *server
    environment: { QUORATE_SERVER: us-1, QUORATE_JOIN: "eu-1:7401" }
    ports: ["127.0.0.1:${QUORATE_US_PORT}:7401"]
  us-2:
    <<: *server
    environment: { QUORATE_SERVER: us-2, QUORATE_JOIN: "eu-1:7401" }
  asia-1:
    <<: *server
    environment: { QUORATE_SERVER: asia-1, QUORATE_JOIN: "eu-1:7401" }
    ports: ["127.0.0.1:${QUORATE_ASIA_PORT}:7401"]
  asia-2:
    <<: *server
    environment: { QUORATE_SERVER: asia-2, QUORATE_JOIN: "eu-1:7401" }
