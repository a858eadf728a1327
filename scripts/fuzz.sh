#!/usr/bin/env bash
# Fuzzes the parsers of intake/, each for some seconds of CPU time. It needs cargo-fuzz and a C++
# compiler. An input that fails is left in target/fuzz/.
#
# Usage: scripts/fuzz.sh [SECONDS [PARSER...]]
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=${1:-600}
parsers=("${@:2}")
[[ ${#parsers[@]} -gt 0 ]] || parsers=(json msgpack syslog frames access csv rule file time batch)

# Some of each format, so that no time goes into finding its first bytes.
seed() {
    printf '%b' "$2" >"$1/seed-$(printf '%s' "$2" | cksum | cut -d' ' -f1)"
}
plant() {
    seed "$1" '[{"a":[1,-2.5e3,"\\u00e9\\n",null],"epoch":1700000000,"a":{}},\n{"type":"t"}]\n'
    seed "$1" '\x92\xce\x65\x53\xf1\x00\xa1t\x82\xa1t\xd6\xff\x65\x53\xf1\x00\x01\x91\xc4\x01x'
    seed "$1" '1 2026-03-03T09:00:00.5+01:00 web1 shop 7 ID [a@1 k="v\\"" k="2"][b] @cee:{"host":1}'
    seed "$1" 'Mar  3 09:00:00 web1 shop[7]: paid\nDec 31 2026 23:59:60 shop: caf\xe9\n'
    seed "$1" '\x09<14>one\n8 <14>two\n{"n":3}<14>four\0\x81\xa1n\x05'
    seed "$1" 'a.example:80 ::1 - ann [03/Mar/2026:10:00:00 -0700] "GET /\\x22 HTTP/1.1" 200 - "-" "\\"" x\n'
    seed "$1" 't,n,Note\r\n13/04/2026 1:02 PM,"1,234.5","a ""b""\r\nc"\r\n1700000000.25,-7,true\r\n'
    seed "$1" '\xef\xbb\xbfTitle;;\n;;\nid;x;at\n007;1.234,5;2026-03-03 10:00Z\n8;2;Tue, 3 Mar 2026 10:00:00 GMT\n'
    seed "$1" '#Date: 2026-03-04 10:00\n#Fields: time sc-status cs(User-Agent)\n10:00:00 200 "a ""b"""\n'
    seed "$1" '12: sw1: 34: *Mar  4 2026 18:55:32.833 CET: %SYS-5-X: y\nMar  4 10:00:00 h My App[1] (x): z\n'
    seed "$1" '\xff\xfea\0\t\0b\0\r\0\x31\0\t\0\xe9\0'
    seed "$1" '2026-03-03 10:00:00,123|7|1.5|true x\n\tat one\n20260303100000|-|\n'
    seed "$1" 'Tue Mar  3 10:00:00 UTC 2026\nFeb 29 02:30:00\n25.10.2026 02:30\n1.7e12'
}

cargo fuzz build --fuzz-dir intake/fuzz --target-dir target/fuzz --sanitizer none -O --debug-assertions
program=$(echo target/fuzz/*/release/parsers)
for parser in "${parsers[@]}"; do
    corpus=target/fuzz/corpus/$parser
    mkdir -p "$corpus"
    plant "$corpus"
    status=0
    {
        (
            ulimit -c 0
            ulimit -S -t "$seconds"
            PARSER=$parser exec "$program" "$corpus" -max_len=1024 -timeout=20 \
                -artifact_prefix="target/fuzz/$parser-" 2>"target/fuzz/$parser.log"
        ) || status=$?
    } 2>/dev/null
    # Only the end of its CPU time stops a run that finds nothing.
    if [[ $(kill -l "$status" 2>/dev/null) != XCPU ]]; then
        tail -n 30 "target/fuzz/$parser.log"
        exit 1
    fi
    echo "$parser: nothing in $seconds s; $(grep '^#' "target/fuzz/$parser.log" | tail -n 1 | tr -s ' ' | cut -d' ' -f1-5)"
done
