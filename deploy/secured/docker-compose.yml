# Three data centres on one machine, with TLS and tokens. In this directory:
#
#   docker compose run --rm init      # once
#   docker compose up --detach
#   docker cp "$(docker compose ps --quiet eu)":/etc/quorate/ca.pem .
#   docker cp "$(docker compose ps --quiet eu)":/etc/quorate/admin.token .
#   kvctl --cacert ca.pem --token "$(cat admin.token)" wait
#
# The containers share one volume of keys. On real hosts, each gets only its own.

x-image: &image
  image: ${QUORATE_IMAGE:-quorate}
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-data-centre: &data-centre
  <<: *image
  command: ["serve", "--listen", "0.0.0.0:7401", "--listen-http", "0.0.0.0:7501"]
  restart: unless-stopped
  stop_grace_period: 20s

services:
  init:
    <<: *image
    profiles: [init]
    command: ["init", "/etc/quorate", "--dc", "eu=eu:7401", "--dc", "us=us:7401", "--dc", "asia=asia:7401"]
    network_mode: none
    volumes:
      - keys:/etc/quorate

  eu:
    <<: *data-centre
    environment:
      QUORATE_DC: eu
    ports:
      - "127.0.0.1:${QUORATE_EU_PORT:-7401}:7401"
      - "127.0.0.1:${QUORATE_EU_HTTP_PORT:-7501}:7501"
    volumes:
      - eu:/var/lib/quorate
      - keys:/etc/quorate:ro

  us:
    <<: *data-centre
    environment:
      QUORATE_DC: us
    ports:
      - "127.0.0.1:${QUORATE_US_PORT:-7402}:7401"
      - "127.0.0.1:${QUORATE_US_HTTP_PORT:-7502}:7501"
    volumes:
      - us:/var/lib/quorate
      - keys:/etc/quorate:ro

  asia:
    <<: *data-centre
    environment:
      QUORATE_DC: asia
    ports:
      - "127.0.0.1:${QUORATE_ASIA_PORT:-7403}:7401"
      - "127.0.0.1:${QUORATE_ASIA_HTTP_PORT:-7503}:7501"
    volumes:
      - asia:/var/lib/quorate
      - keys:/etc/quorate:ro

volumes:
  keys:
  eu:
  us:
  asia:
