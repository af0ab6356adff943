# Three data centres on one machine. See docs/docker.md.

x-data-centre: &data-centre
  build:
    context: .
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
    # Healthy means that this data centre serves, whatever has become of the others.
    test: ["CMD", "kvctl", "relation", "list"]
    interval: 5s
    timeout: 10s
    retries: 3
    start_period: 60s

services:
  eu:
    <<: *data-centre
    environment:
      QUORATE_DC: eu
    ports:
      - "127.0.0.1:${QUORATE_EU_PORT:-7401}:7401"
      - "127.0.0.1:${QUORATE_EU_HTTP_PORT:-7501}:7501"
    volumes:
      - eu:/var/lib/quorate
      - ./deploy/cluster.toml:/etc/quorate/cluster.toml:ro

  us:
    <<: *data-centre
    environment:
      QUORATE_DC: us
    ports:
      - "127.0.0.1:${QUORATE_US_PORT:-7402}:7401"
      - "127.0.0.1:${QUORATE_US_HTTP_PORT:-7502}:7501"
    volumes:
      - us:/var/lib/quorate
      - ./deploy/cluster.toml:/etc/quorate/cluster.toml:ro

  asia:
    <<: *data-centre
    environment:
      QUORATE_DC: asia
    ports:
      - "127.0.0.1:${QUORATE_ASIA_PORT:-7403}:7401"
      - "127.0.0.1:${QUORATE_ASIA_HTTP_PORT:-7503}:7501"
    volumes:
      - asia:/var/lib/quorate
      - ./deploy/cluster.toml:/etc/quorate/cluster.toml:ro

volumes:
  eu:
  us:
  asia:
