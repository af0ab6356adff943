#!/usr/bin/env bash
# Of nine servers in three data centres, the leader is killed and another voter is cut off.
# shellcheck source=tests/containers/lib.sh
source "$(dirname "$0")/lib.sh"
export COMPOSE_FILE=deploy/servers/docker-compose.yml:tests/containers/servers.yml
SERVERS=({eu,us,asia}-{1,2,3})

# holds SERVER KEY VALUE POLICY
holds() { prints "{\"key\":\"$2\",\"value\":\"$3\"}" at "$1" read kv "$2" --policy "$4" -o json; }

# listed SERVER PATTERN: the names on the matching lines of its list of servers.
listed() { at "$1" server list -o json | grep -E "$2" | grep -oP '"name":"\K[^"]+' | sort; }

# beside SERVER: another in its data centre.
beside() { echo "${1%-*}-$((${1##*-} % 3 + 1))"; }

# everywhere TEXT RELATION KEY: all nine copies are the same, and show the text.
everywhere() {
    local copies
    copies=$(at eu-1 locate "$2" "$3" -o json) || return
    echo "$copies"
    [[ $(grep -cF "$1" <<<"$copies") == 9 && $(grep -oP '"timestamp":[^,]+' <<<"$copies" | sort -u | wc -l) == 1 ]]
}

five_vote() { [[ $(listed eu-1 '"voter":true' | wc -l) == 5 ]]; }

step "nine servers form a cluster, and five of them vote"
up
eventually five_vote
exits 0 at eu-1 write kv before v --policy all
exits 0 at asia-3 write accounts 1 100 --if-absent

killed=$(at eu-1 status -o json | grep -oP '"leader_server":"\K[^"]+')
cut=$(listed eu-1 '"voter":true' | grep -v "^${killed%-*}-" | sed -n 1p)
homes=("$(beside "$killed")" "$(beside "$cut")")

step "with $killed killed and $cut cut off, the servers beside them go on"
docker kill "$(container "$killed")" >/dev/null
cut_off "$cut"
balance=100
for home in "${homes[@]}"; do
    for policy in local_quorum quorum; do
        exits 0 at "$home" write kv "$policy" "$home" --policy "$policy"
        holds "$home" "$policy" "$home" "$policy"
    done
    exits 0 at "$home" write accounts 1 $((balance + 1)) --if "balance = $balance"
    balance=$((balance + 1))
done
prints '{"id":1,"balance":102}' at "${homes[0]}" read accounts 1 -o json
eventually prints "$(printf '%s\n' "$killed" "$cut" | sort)" listed "${homes[0]}" '"state":"down"'
exits 3 at "${homes[0]}" write kv refused v --policy all

step "$cut serves from its own copy, and refuses what needs another"
eventually prints "$cut" listed "$cut" '"state":"up"'
holds "$cut" before v local_one
exits 0 at "$cut" write kv alone v --policy local_one
for policy in local_quorum quorum; do
    exits 3 at "$cut" write kv refused v --policy "$policy"
    exits 3 at "$cut" read kv before --policy "$policy"
done
exits 3 at "$cut" write accounts 2 0 --timeout 2s

step "both come back, and every copy agrees"
docker start "$(container "$killed")" >/dev/null
reconnect "$cut"
at eu-1 wait
for policy in local_quorum quorum; do
    eventually everywhere "\"value\":\"${homes[1]}\"" kv "$policy"
done
eventually everywhere '"value":"v"' kv alone
eventually everywhere '"balance":102' accounts 1
exits 0 everywhere '"state":"absent"' kv refused
exits 0 everywhere '"state":"absent"' accounts 2
