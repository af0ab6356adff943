#!/usr/bin/env bash
# Loads Debian's package index into one server, and grows and shrinks the cluster under clients that check.
# Usage: tests/containers/run tests/containers/debian-growth.sh
# shellcheck source=tests/containers/lib.sh
source "$(dirname "$0")/lib.sh"
export COMPOSE_FILE=tests/containers/growth.yml
SERVERS=(eu-1)
RELATIONS=(packages linearizable serializable)

settle() { at eu-1 layout wait --timeout 10m; }

apt-cache dumpavail >"$SCRATCH/index"
[[ -s $SCRATCH/index ]] || fail "the package index is empty; run apt-get update"
up
at eu-1 relation create packages --key section:string,package:string,version:string \
    --value size:int,maintainer:string,record:string
for guarantee in linearizable serializable; do
    at eu-1 relation create "$guarantee" --key id:int --value count:int --guarantee "$guarantee"
done
python3 tests/containers/debian_growth.py "$SCRATCH" &
clients=$!
eventually test -e "$SCRATCH/loaded"

step "it grows to three data centres of two servers"
for server in eu-2 {us,asia}-{1,2}; do
    at eu-1 server add "$server" --dc "${server%-*}" --address "$server:7401"
done
settle
for relation in "${RELATIONS[@]}"; do at eu-1 relation alter "$relation" --dcs eu,us,asia; done
settle

step "us-2 is lost for good"
touch "$SCRATCH/faulty"
docker rm --force --volumes "$(container us-2)" >/dev/null
eventually at eu-1 server remove us-2 --lost
settle
rm "$SCRATCH/faulty"

step "eu-1 is drained"
at us-1 server remove eu-1 --wait
prints 0 docker wait "$(container eu-1)"

touch "$SCRATCH/over"
wait "$clients"
