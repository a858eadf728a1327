#!/usr/bin/env bash
# Runs the tests of stores on a real MinIO, and those of sinks on a real OpenSearch. CI leaves it out.
#
#   scripts/real-peers.sh
#
# It installs both from conda-forge into target/peers, with micromamba, and starts them on loopback.
set -euo pipefail
cd "$(dirname "$0")/.."

peers=$PWD/target/peers
[[ -d $peers/minio ]] || micromamba create -q -y -p "$peers/minio" -c conda-forge minio-server
[[ -d $peers/opensearch ]] || micromamba create -q -y -p "$peers/opensearch" -c conda-forge opensearch

home=$(mktemp -d)
server=
stop() {
    [[ -z $server ]] || { kill "$server" && wait "$server"; } || true
    server=
}
trap 'stop; rm -r "$home"' EXIT

free_port() {
    python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'
}
await() {
    curl --fail --silent --output /dev/null --noproxy '*' --retry-all-errors --retry 180 --retry-delay 1 "$1" ||
        { tail --lines=20 "$home/log" >&2 && false; }
}

address=127.0.0.1:$(free_port)
export AWS_ENDPOINT=http://$address AWS_ACCESS_KEY_ID=tests AWS_SECRET_ACCESS_KEY=only-for-tests
mkdir -p "$home/minio/tests"
MINIO_ROOT_USER=$AWS_ACCESS_KEY_ID MINIO_ROOT_PASSWORD=$AWS_SECRET_ACCESS_KEY MINIO_BROWSER=off MINIO_UPDATE=off \
    "$peers/minio/bin/minio" server --address "$address" --certs-dir "$home/certs" "$home/minio" >"$home/log" 2>&1 &
server=$!
await "$AWS_ENDPOINT/minio/health/cluster"
EPOCHRING_TEST_STORE=s3://tests cargo test --workspace --test pipeline -- --ignored stores::
stop

port=$(free_port)
cp -rL "$(dirname "$(realpath "$peers/opensearch/bin/opensearch")")/.." "$home/opensearch"
run=()
if ((EUID == 0)); then
    # OpenSearch refuses to run as root.
    chown -R nobody "$home"
    run=(setpriv --reuid=nobody --regid=nogroup --clear-groups)
fi
OPENSEARCH_JAVA_HOME=$peers/opensearch/lib/jvm OPENSEARCH_JAVA_OPTS='-Xms512m -Xmx512m' \
    "${run[@]}" "$home/opensearch/bin/opensearch" -Ediscovery.type=single-node -Enetwork.host=127.0.0.1 \
    -Ehttp.port="$port" -Etransport.port="$(free_port)" \
    -Ecluster.routing.allocation.disk.threshold_enabled=false >"$home/log" 2>&1 &
server=$!
export EPOCHRING_TEST_SEARCH=http://127.0.0.1:$port
await "$EPOCHRING_TEST_SEARCH/_cluster/health?wait_for_status=yellow"
cargo test --workspace --test pipeline -- --ignored real_opensearch
