# Three data centres of three servers each, on one machine. See docs/docker.md.

x-server: &server
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  # There is no TLS, so the ports below are published on loopback only.
  command: ["serve", "--listen", "0.0.0.0:7401", "--listen-http", "0.0.0.0:7501", "--insecure"]
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 20s
  healthcheck:
    # Healthy means that this server serves, whatever has become of the others.
    test: ["CMD", "kvctl", "relation", "list"]
    interval: 5s
    timeout: 10s
    retries: 3
    start_period: 60s

services:
  eu-1:
    <<: *server
    environment:
      QUORATE_SERVER: eu-1
    ports:
      - "127.0.0.1:${QUORATE_EU_PORT:-7401}:7401"
      - "127.0.0.1:${QUORATE_EU_HTTP_PORT:-7501}:7501"
    volumes:
      - eu-1:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  eu-2:
    <<: *server
    environment:
      QUORATE_SERVER: eu-2
    volumes:
      - eu-2:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  eu-3:
    <<: *server
    environment:
      QUORATE_SERVER: eu-3
    volumes:
      - eu-3:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  us-1:
    <<: *server
    environment:
      QUORATE_SERVER: us-1
    ports:
      - "127.0.0.1:${QUORATE_US_PORT:-7402}:7401"
      - "127.0.0.1:${QUORATE_US_HTTP_PORT:-7502}:7501"
    volumes:
      - us-1:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  us-2:
    <<: *server
    environment:
      QUORATE_SERVER: us-2
    volumes:
      - us-2:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  us-3:
    <<: *server
    environment:
      QUORATE_SERVER: us-3
    volumes:
      - us-3:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  asia-1:
    <<: *server
    environment:
      QUORATE_SERVER: asia-1
    ports:
      - "127.0.0.1:${QUORATE_ASIA_PORT:-7403}:7401"
      - "127.0.0.1:${QUORATE_ASIA_HTTP_PORT:-7503}:7501"
    volumes:
      - asia-1:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  asia-2:
    <<: *server
    environment:
      QUORATE_SERVER: asia-2
    volumes:
      - asia-2:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

  asia-3:
    <<: *server
    environment:
      QUORATE_SERVER: asia-3
    volumes:
      - asia-3:/var/lib/quorate
      - ./cluster.toml:/etc/quorate/cluster.toml:ro

volumes:
  eu-1:
  eu-2:
  eu-3:
  us-1:
  us-2:
  us-3:
  asia-1:
  asia-2:
  asia-3:
