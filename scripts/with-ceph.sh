#!/usr/bin/env bash
# Runs a command beside a Ceph of one node, whose S3 gateway is on loopback and whose data is in memory.
#
#   apt-get install --no-install-recommends ceph-mon ceph-osd radosgw
#   scripts/with-ceph.sh cargo test --test pipeline -- --ignored stores::
#
# The command finds an empty bucket in EPOCHRING_TEST_STORE, and its endpoint and keys in AWS_*.
# CEPH_PIDS has the daemons, and CEPH_LOG the gateway's log, which has a line for each request.
set -euo pipefail

if (($# == 0)); then
    echo "usage: $0 COMMAND..." >&2
    exit 2
fi
for program in ceph ceph-mon ceph-osd radosgw radosgw-admin curl python3; do
    if ! command -v "$program" >/dev/null; then
        echo "$0 needs $program; see its first lines" >&2
        exit 2
    fi
done

home=$(mktemp -d)
daemons=()
is_up=false
clean_up() {
    for pid in "${daemons[@]}"; do
        { kill -KILL "$pid" && wait "$pid"; } 2>/dev/null || true
    done
    if ! $is_up; then
        echo "Ceph did not start:"
        tail --lines=10 "$home"/*.log
    fi >&4
    rm -r "$home"
}
exec 4>&2
trap clean_up EXIT

# Below the range from which the system hands out ports, so none is taken while Ceph starts.
free_port() {
    python3 -c '
import random, socket
for port in random.sample(range(15000, 30000), 100):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        continue
    print(port)
    break'
}
monitor=v2:127.0.0.1:$(free_port)
gateway=127.0.0.1:$(free_port)
bucket=tests

export CEPH_CONF=$home/ceph.conf CEPH_LOG=$home/client.admin.log
{
    echo '[global]'
    echo "fsid = $(python3 -c 'import uuid; print(uuid.uuid4())')"
    printf '%s = none\n' auth_{cluster,service,client}_required
    printf '%s = 127.0.0.1\n' {public,cluster}_addr
    printf '%s\n' "mon_host = $monitor" 'ms_bind_msgr1 = false' 'mon_data_avail_crit = 0'
    printf '%s\n' "run_dir = $home" "log_file = $home/\$name.log" "mon_cluster_log_file = $home/all.log"
    for daemon in mon osd rgw; do
        mkdir "$home/$daemon"
        echo "${daemon}_data = $home/$daemon"
    done
    # One copy, on one disk.
    printf '%s\n' 'osd_objectstore = memstore' "memstore_device_bytes = $((8 << 30))"
    printf 'osd_pool_default_%s\n' 'size = 1' 'pg_num = 4' 'pgp_num = 4'
    printf '%s\n' 'osd_crush_chooseleaf_type = 0' "rgw_frontends = beast endpoint=$gateway"
} >"$CEPH_CONF"

export AWS_ENDPOINT=http://$gateway AWS_REGION=us-east-1 AWS_ACCESS_KEY_ID=tests
AWS_SECRET_ACCESS_KEY=$(python3 -c 'import secrets; print(secrets.token_hex())')
export AWS_SECRET_ACCESS_KEY EPOCHRING_TEST_STORE=s3://$bucket
unset AWS_SESSION_TOKEN AWS_ENDPOINT_URL AWS_ENDPOINT_URL_S3

daemon() {
    "$@" --foreground &
    daemons+=($!)
}
start() {
    ceph-mon --id only --mkfs --public-addr "$monitor"
    daemon ceph-mon --id only
    timeout 90 ceph osd create
    ceph-osd --id 0 --mkfs
    daemon ceph-osd --id 0
    timeout 180 radosgw-admin user create --uid=tests --display-name=tests \
        --access-key="$AWS_ACCESS_KEY_ID" --secret="$AWS_SECRET_ACCESS_KEY"
    # The gateway's own defaults insist on authentication.
    daemon radosgw --auth-client-required=none --ms-mon-client-mode=crc
    curl --fail --silent --show-error --noproxy '*' --retry-connrefused --retry 120 --retry-delay 1 \
        --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" --aws-sigv4 "aws:amz:$AWS_REGION:s3" \
        --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' --request PUT "$AWS_ENDPOINT/$bucket"
}
start >"$home/start.log" 2>&1
is_up=true

CEPH_PIDS=${daemons[*]} "$@"
