#!/usr/bin/env bash
# kvctl verify finds no anomaly on the strong guarantees while data centres are cut off and killed.
# shellcheck source=tests/containers/lib.sh
source "$(dirname "$0")/lib.sh"

up
relations=$(at eu relation list)
endpoints=127.0.0.1:$QUORATE_EU_PORT,127.0.0.1:$QUORATE_US_PORT,127.0.0.1:$QUORATE_ASIA_PORT

declare -A runs
for guarantee in linearizable serializable; do
    target/debug/kvctl --endpoint "$endpoints" verify --guarantee $guarantee --duration 35s \
        >"$SCRATCH/$guarantee" 2>&1 &
    runs[$guarantee]=$!
    eventually grep running "$SCRATCH/$guarantee"
done

leader() { at "$1" status -o json | grep -o '"leader":"[a-z]*"' | cut -d '"' -f 4; }
# replaces DC OLD: whether DC follows another leader than OLD.
replaces() { local new && new=$(leader "$1") && [[ $new != "$2" ]]; }

until grep -q recorded "$SCRATCH/serializable"; do
    kill -0 "${runs[serializable]}" 2>/dev/null || break
    eventually leader eu
    old=$(<"$SCRATCH/attempt")
    other=$([[ $old == eu ]] && echo us || echo eu)
    step "the leader, $old, is cut off until another leads, and then $other is killed"
    cut_off "$old"
    eventually replaces "$other" "$old"
    reconnect "$old"
    ready
    docker restart --time 0 "$(container "$other")" >/dev/null
    ready
done

for guarantee in "${!runs[@]}"; do
    wait "${runs[$guarantee]}" || fail "$guarantee: $(<"$SCRATCH/$guarantee")"
    grep -q "some requests failed" "$SCRATCH/$guarantee" || fail "no fault reached the $guarantee run"
    step "$guarantee: $(grep recorded "$SCRATCH/$guarantee")"
done
eventually prints "$relations" at eu relation list
