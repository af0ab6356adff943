#!/usr/bin/env bash
# A data centre is cut off the network, comes back, and is then replaced by a new container.
# shellcheck source=tests/containers/lib.sh
source "$(dirname "$0")/lib.sh"

# holds DC KEY VALUE POLICY
holds() { prints "{\"key\":\"$2\",\"value\":\"$3\"}" at "$1" read kv "$2" --policy "$4" -o json; }

step "three healthy containers, not root, published on loopback only"
up
for dc in "${DCS[@]}"; do
    eventually prints healthy inspect "$dc" '{{.State.Health.Status}}'
    prints 65532:65532 inspect "$dc" '{{.Config.User}}'
    prints "" inspect "$dc" \
        '{{range .NetworkSettings.Ports}}{{range .}}{{if ne .HostIp "127.0.0.1"}}{{.}}{{end}}{{end}}{{end}}'
done
exits 0 target/debug/kvctl --endpoint "127.0.0.1:$QUORATE_US_PORT" --timeout 60s \
    write kv before v --policy all
exits 0 python3 -c 'import sys, urllib.request as r; r.build_opener(r.ProxyHandler({})).open(sys.argv[1])' \
    "http://127.0.0.1:$QUORATE_US_HTTP_PORT/readyz"

step "the HTTP API answers the host, and a server's name, and no page that rebinds its own"
row() { curl --silent --show-error --fail --noproxy '*' "$@" "127.0.0.1:$QUORATE_US_PORT/v1/relations/kv/rows/before"; }
prints '{"key":"before","value":"v"}' row
prints '{"key":"before","value":"v"}' row --header "host: us:7401"
exits 22 row --header "host: page.example:$QUORATE_US_PORT"

step "with asia cut off: quorum works, each_quorum fails, local_quorum works on both sides"
cut_off asia
for dc in eu asia; do
    eventually exits 3 at "$dc" read kv before --policy each_quorum
    exits 3 at "$dc" write users refused 1 Ada 1 --policy each_quorum
    exits 0 at "$dc" write users "$dc" 1 Ada 1 --policy local_quorum
    exits 0 at "$dc" read users "$dc" 1 --policy local_quorum
done
exits 0 at eu write kv during v --policy quorum
holds us during v quorum
exits 3 at asia write kv refused v --policy quorum

step "back on the network, each side learns what the other wrote"
reconnect asia
ready
eventually holds asia during v local_one
eventually exits 0 at eu read users asia 1 --policy local_quorum
exits 1 at eu read users refused 1 --policy all

step "a new container at another address rejoins by name, with its data"
address() { inspect "$1" '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}'; }
old_address=$(address us)
exits 0 compose stop us
prints 0 inspect us '{{.State.ExitCode}}'
exits 0 compose rm --force us
# Docker hands out the lowest free address, so a stand-in keeps the old one taken.
squatter=$(compose run --detach --no-deps --entrypoint kvctl asia wait --timeout 120s 2>/dev/null)
exits 0 compose up --detach --no-build us
docker rm --force "$squatter" >/dev/null
ready
[[ $(address us) != "$old_address" ]] || fail "us has its old address"
holds us before v local_one
holds us during v local_one
exits 0 at eu write kv after v --policy all
logs=$(docker logs "$(container us)" 2>&1)
[[ $logs != *rebuilding* ]] || fail "us did not find its data"
