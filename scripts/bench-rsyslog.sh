#!/usr/bin/env bash
# Sends the same datagrams to epochring and to rsyslog, and prints the CPU that each needs per event.
# Needs Linux, a release build, and Debian's rsyslog and jq. Run as root, or raise
# net.core.rmem_max to 64 MiB, so that both get the receive buffer that they ask for.
#
# Usage: scripts/bench-rsyslog.sh FILE [RATE] [SECONDS] [ROUNDS]
set -euo pipefail

file=${1:?usage: $0 FILE [RATE] [SECONDS] [ROUNDS]}
rate=${2:-100000}
seconds=${3:-20}
rounds=${4:-3}
epochring=${EPOCHRING:-$(dirname "$0")/../target/release/epochring}
PATH=$PATH:/usr/sbin
for tool in "$epochring" rsyslogd jq; do
    command -v "$tool" >/dev/null || { echo "$tool is missing; see the top of $0" >&2; exit 1; }
done

work=$(mktemp -d "$PWD/epochring-bench-XXXXXX")
rsyslog_pid=
trap '[ -z "$rsyslog_pid" ] || kill "$rsyslog_pid"; rm -rf "$work"' EXIT

# Waits up to a minute for a command to succeed.
await() {
    for _ in $(seq 300); do
        "$@" && return
        sleep 0.2
    done
    echo "gave up waiting for: $*" >&2
    return 1
}

cpu_ticks() { sed 's/.*) //' "/proc/$1/stat" | awk '{ print $12 + $13 }'; }

is_idle() {
    local before
    before=$(cpu_ticks "$1")
    sleep 0.5
    [ "$(cpu_ticks "$1")" = "$before" ]
}

is_bound() { grep -qi "0100007F:$(printf %04X "$1")" /proc/net/udp; }

# Batched receives, one parser, no queue between input and file, large buffers, and no fsync.
rsyslog_config() {
    cat <<CONFIG
global(workDirectory="$work" maxMessageSize="64k" net.enableDNS="off"
       parser.escapeControlCharactersOnReceive="off")
module(load="imudp" batchSize="128" timeRequery="128")
template(name="raw" type="string" string="%rawmsg%\\n")
ruleset(name="events" parser="rsyslog.rfc3164" queue.type="Direct") {
    action(type="omfile" file="$work/events.gz" template="raw" zipLevel="$2" veryRobustZip="on"
           ioBufferSize="1m" flushOnTXEnd="off" asyncWriting="on" flushInterval="1")
}
input(type="imudp" address="127.0.0.1" port="$1" rcvbufSize="64m" ruleset="events")
CONFIG
}

run_rsyslog() {
    local level=$1 port=$((20000 + RANDOM % 10000)) before ticks sent stored
    while is_bound "$port"; do port=$((port + 1)); done
    rsyslog_config "$port" "$level" >"$work/rsyslog.conf"
    rsyslogd -n -f "$work/rsyslog.conf" -i "$work/rsyslog.pid" &
    rsyslog_pid=$!
    await is_bound "$port"
    before=$(cpu_ticks "$rsyslog_pid")
    sent=$("$epochring" bench "$file" --rate "$rate" --seconds "$seconds" --to "udp://127.0.0.1:$port" --json | jq .sent)
    await is_idle "$rsyslog_pid"
    ticks=$(($(cpu_ticks "$rsyslog_pid") - before))
    kill "$rsyslog_pid"
    wait "$rsyslog_pid"
    rsyslog_pid=
    stored=$(gzip -dc "$work/events.gz" | grep -c '^{"bench_seq":')
    rm "$work/events.gz"
    jq -nc --arg system "rsyslog, gzip level $level" --argjson sent "$sent" --argjson stored "$stored" \
        --argjson cpu "$((ticks * 1000000 / $(getconf CLK_TCK)))" \
        '{$system, $sent, $stored, cpu: ($cpu / $stored)}'
}

run_epochring() {
    "$epochring" bench "$file" --rate "$rate" --seconds "$seconds" --dir "$work" --json |
        jq -c '{system: "epochring", sent, stored: .consumed, cpu: .cpu_microseconds_per_event,
                p99: .freshness_seconds.p99, by_role: .cpu_microseconds_by_role}'
}

# The systems take turns, so that a slow spell of the machine falls on all of them.
for _ in $(seq "$rounds"); do
    run_epochring
    run_rsyslog 6
    run_rsyslog 1
done >"$work/runs.json"
cat "$work/runs.json" >&2

jq -rs '
    def median: sort | .[length / 2 | floor];
    def rounded: . * 100 | round / 100;
    (map(select(.system == "epochring").cpu) | median) as $ours
    | "| system | events lost | CPU per event, median (range) | epochring needs | worst p99 |",
      "|---|---|---|---|---|",
      (group_by(.system)[] | map(.cpu) as $cpu
        | "| \(.[0].system) | \(map(.sent - .stored) | add) of \(map(.sent) | add)"
        + " | \($cpu | median | rounded) µs (\($cpu | min | rounded) to \($cpu | max | rounded))"
        + " | \($ours / ($cpu | median) | rounded) times that"
        + " | \(map(.p99) | max | if . then "\(rounded) s" else "" end) |")
' "$work/runs.json"
