#!/usr/bin/env bash
# Writes the folders that every later release must open, to tests/kept/NAME. It needs jq, and
# both programs on the PATH. tests/pipeline/support/kept.rs says what the tests expect in them.
set -euo pipefail

out=$(cd "$(dirname "$0")/.." && pwd)/tests/kept/${1:?give the name of the release}
mkdir -p "$(dirname "$out")"
mkdir "$out"
cd "$out"
trap 'jobs -p | xargs -r kill' EXIT
export EPOCHRING_RELOCATOR_NAME=kept EPOCHRING_LOG=warn

events() {
    seq "$1" "$2" | jq -c '{epoch: (1700000000 + (. / 100 | floor)), type: "kept", n: ., odd: (. % 2 == 1), text: "é\(. % 7)"}'
}
wait_until() {
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    echo "gave up waiting for: $*" >&2 && exit 1
}
has_seen() {
    epochring "$1" list --json | jq -e "$2"
}

epochring up --dir data --nodes 1 --free-ports --retention forever &
up=$!
wait_until test -e data/cluster.json
EPOCHRING_CLUSTER=$(jq -r .cluster data/cluster.json)
export EPOCHRING_CLUSTER
epochring substream add odd --type kept --jq 'select(.odd) | .n'
epochring index add by-n --type kept --fields n
epochring graph add counts --type kept --by odd
epochring alert add many --graph counts --above 1000000 --webhook http://127.0.0.1:1/kept
epochring sink add none --type none --webhook http://127.0.0.1:1/kept
events 0 149 | epochring send --ack stored
sleep 3
epochring cursor add half
# Commit records go into a block once they are 40 s old.
sleep 42
epochring cluster compact
events 150 199 >import.json
epochring import import.json --type kept
curl -fsS --noproxy '*' -X PUT -H 'Content-Type: text/plain' -H 'X-Riak-Meta-Colour: red' -d value \
    "$EPOCHRING_CLUSTER/buckets/own/keys/key"
wait_until has_seen graph '.[0].status.events == 200'
epochring archive --to archive --once
kill $up && wait $up

# A relocator and an agent that are killed while they can reach nobody.
epochring relocator --dir relocator --udp 127.0.0.1:0 --http 127.0.0.1:0 --log info 2>log &
relocator=$!
wait_until grep -q 'and on http' log
to=$(grep -o 'and on http.*' log | cut -d ' ' -f 3)
events 200 209 | epochring send --to "$to"
sleep 3
events 210 219 | epochring send --to "$to"
kill -9 $relocator

epochring agent --dir agent --udp 127.0.0.1:0 --http 127.0.0.1:0 --to "$to" --log info 2>log &
agent=$!
wait_until grep -q 'udp://' log
events 220 229 | epochring send --to "$(grep -o 'udp://[0-9.:]*' log)"
wait_until test -e agent/batch/0.batch
kill $agent && wait $agent

rm log import.json
find . -name lock -delete
find . -type d -empty -delete
