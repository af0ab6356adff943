# shellcheck shell=bash
# Gives the script that sources it a compose project of its own, on free ports, and removes it after.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

: "${QUORATE_TEST_IMAGE:?start this through tests/containers/run}"
export COMPOSE_PROJECT_NAME=quoratetest$$x$RANDOM
# Append ":FILE" before `up` to lay another file over these.
export COMPOSE_FILE=docker-compose.yml:tests/containers/compose.yml
DCS=(eu us asia)
# The services that `up` and `ready` wait for.
SERVERS=("${DCS[@]}")
SCRATCH=$(mktemp -d)

# Exports each named variable as a different free port.
free_ports() {
    local ports
    ports=$(python3 -c '
import socket, sys
held = {name: socket.create_server(("127.0.0.1", 0)) for name in sys.argv[1:]}
print(*(f"{name}={held[name].getsockname()[1]}" for name in held))' "$@")
    # shellcheck disable=SC2086,SC2163 # A list of assignments.
    export $ports
}
free_ports QUORATE_{EU,US,ASIA}{,_HTTP}_PORT

if docker compose version >/dev/null 2>&1; then
    compose() { docker compose "$@"; }
else
    compose() { docker-compose "$@"; }
fi

clean_up() {
    local status=$?
    if ((status != 0)); then compose logs --no-color --tail 40 >&2 || true; fi
    compose down --volumes --remove-orphans --timeout 0 >/dev/null 2>&1 || echo "$COMPOSE_PROJECT_NAME is left behind" >&2
    rm -rf "$SCRATCH"
    exit "$status"
}
trap clean_up EXIT

step() { echo "-- $*"; }

fail() {
    echo "failed: $*" >&2
    exit 1
}

# container SERVER
container() {
    docker ps --all --quiet --filter "label=com.docker.compose.project=$COMPOSE_PROJECT_NAME" \
        --filter "label=com.docker.compose.service=$1"
}

# at SERVER ARGUMENT...: runs kvctl inside a container, which works while it is cut off too.
at() { docker exec --env KVCTL_TIMEOUT=60s "$(container "$1")" kvctl "${@:2}"; }

# exits CODE COMMAND...
exits() {
    local status=0
    "${@:2}" >"$SCRATCH/output" 2>&1 || status=$?
    ((status == $1)) || { echo "${*:2} exited $status, not $1: $(<"$SCRATCH/output")" >&2 && false; }
}

# prints TEXT COMMAND...
prints() {
    local output
    output=$("${@:2}") || return
    [[ $output == "$1" ]] || { echo "${*:2} printed '$output', not '$1'" >&2 && false; }
}

# eventually COMMAND...
eventually() {
    local deadline=$((SECONDS + 120))
    until "$@" >"$SCRATCH/attempt" 2>&1; do
        ((SECONDS < deadline)) || fail "gave up on $*: $(<"$SCRATCH/attempt")"
        sleep 0.3
    done
}

# inspect SERVER TEMPLATE
inspect() { docker inspect --format "$2" "$(container "$1")"; }

ready() { for server in "${SERVERS[@]}"; do at "$server" wait; done; }

# Starts the containers, and waits until the cluster is whole.
up() {
    exits 0 compose up --detach --no-build
    ready
}

cut_off() { docker network disconnect "${COMPOSE_PROJECT_NAME}_default" "$(container "$1")"; }

reconnect() { docker network connect --alias "$1" "${COMPOSE_PROJECT_NAME}_default" "$(container "$1")"; }
