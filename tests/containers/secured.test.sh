#!/usr/bin/env bash
# The secured compose file, used as its header says.
# shellcheck source=tests/containers/lib.sh
source "$(dirname "$0")/lib.sh"
export COMPOSE_FILE=deploy/secured/docker-compose.yml:tests/containers/compose.yml
export QUORATE_IMAGE=$QUORATE_TEST_IMAGE

as() { docker exec --env "KVCTL_TOKEN=$1" "$(container "$2")" kvctl --cacert /etc/quorate/ca.pem --timeout 60s "${@:3}"; }

# https_status PATH [TOKEN]
https_status() {
    curl --silent --noproxy '*' --cacert "$SCRATCH/ca.pem" --output /dev/null --write-out '%{http_code}' \
        ${2:+--oauth2-bearer "$2"} "https://127.0.0.1:$QUORATE_EU_HTTP_PORT$1"
}

step "the cluster forms over TLS"
exits 0 compose run --rm -T init
exits 0 compose up --detach --no-build
for file in ca.pem admin.token; do docker cp "$(container eu):/etc/quorate/$file" "$SCRATCH"; done
admin=$(<"$SCRATCH/admin.token")
for dc in "${DCS[@]}"; do as "$admin" "$dc" wait; done

step "a token from one data centre has its rights at another, and no more"
as "$admin" eu write kv greeting hello
reader=$(as "$admin" eu token create reader --allow-read kv)
prints '{"key":"greeting","value":"hello"}' as "$reader" asia read kv greeting -o json
exits 5 as "$reader" asia delete kv greeting
exits 5 as "" us read kv greeting

step "the published ports need TLS and a token"
exits 0 target/debug/kvctl --endpoint "127.0.0.1:$QUORATE_US_PORT" --cacert "$SCRATCH/ca.pem" --token "$reader" read kv greeting
exits 3 target/debug/kvctl --endpoint "127.0.0.1:$QUORATE_US_PORT" --token "$reader" read kv greeting
prints 200 https_status /readyz
for path in /metrics /page.json; do
    prints 401 https_status "$path"
    prints 200 https_status "$path" "$reader"
done
as "$admin" us token revoke reader
prints 401 https_status /metrics "$reader"
