#!/bin/bash
# Measures a pool of servers. Each part alternates between its two subjects, and prints medians.
#
#   rebuild   a node behind 100 Mbit/s uplinks, beside plain Reed-Solomon on the same links
#   loopback  sequential writes and cold reads, beside a pool of local directories
#
# Usage: sudo benches/cluster.sh [rebuild] [loopback]
# It drops the page cache, so use a machine that is idle.
#
#   ROUNDS=3  SIZE_MIB=512
#   TMPDIR    where the nodes go; it needs 4 GiB
#   RACKFS    a binary to measure instead of building one
set -euo pipefail
repository=$(dirname "$(realpath "$0")")/..
# shellcheck source-path=SCRIPTDIR source=../examples/namespaces.sh
. "$repository/examples/namespaces.sh"
if [ -z "${RACKFS:-}" ]; then
    cargo build --quiet --release --manifest-path "$repository/Cargo.toml"
    RACKFS=${CARGO_TARGET_DIR:-$repository/target}/release/rackfs
fi
isolate "$@"
ROUNDS=${ROUNDS:-3} SIZE_MIB=${SIZE_MIB:-512}

# median FILE EXPRESSION: of a jq expression over the file's rows of numbers.
median() { jq -Rn "[inputs | split(\"\t\") | map(tonumber) | $2] | sort | .[length / 2 | floor]" "$1"; }

# Plain Reed-Solomon 8+4 is rackfs told that each node is a rack: a rebuild fetches the next eight
# shards whole. For a namespace's first node two of those are beside it, and six cross the uplink.
make_plain_pool() {
    local rack node racks=()
    for rack in "${RACKS[@]}"; do
        for node in 0 1 2; do
            serve "$rack" "743$node" "plain$rack/node$node"
            racks+=(--rack "10.0.0.1$rack:743$node")
        done
    done
    rackfs init plain --keys keys --parity 4 --helper-racks 8 "${racks[@]}"
}

part_rebuild() {
    local round rack pool
    make_pool >/dev/null
    make_plain_pool >/dev/null
    fill pool "$SIZE_MIB"
    fill plain "$SIZE_MIB"
    limit_uplinks 100mbit
    for ((round = 0; round < ROUNDS; round++)); do
        rack=$((round % 4))
        rebuild pool "$rack" "rack$rack/node0" >>pool.tsv
        rebuild plain "$rack" "plain$rack/node0" >>plain.tsv
    done
    for pool in pool plain; do
        rackfs scrub "$pool" --json | jq -e '.bad_bytes == 0' >/dev/null || fail "$pool was rebuilt wrongly"
        printf '%-6s rebuilt %.0f MiB in %.2f s; the host received %.3f bytes a byte\n' "$pool" \
            "$(median "$pool.tsv" '.[0] / 1048576')" "$(median "$pool.tsv" '.[3]')" \
            "$(median "$pool.tsv" '.[2] / .[0]')"
    done
    printf 'the interface counted %.1f%% more than stats; the rebuild was %.2fx as fast as plain\n' \
        "$(median pool.tsv '100 * (.[2] / .[1] - 1)')" \
        "$(jq -n "$(median plain.tsv '.[3]') / $(median pool.tsv '.[3]')")"
}

# The MB/s of a dd of SIZE_MIB, from a cold cache.
speed() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
    dd bs=1M count="$SIZE_MIB" "$@" 2>&1 | awk '/copied/ { print $1 / $(NF - 3) / 1e6 }'
}

part_loopback() {
    local rack round pool column=0 operation near far
    for rack in "${RACKS[@]}"; do
        "$RACKFS" serve --listen "127.0.0.1:742$rack" --keys keys "loop$rack"/node{0,1,2} >"loop$rack.log" &
        until [ -s "loop$rack.log" ]; do kill -0 $!; sleep 0.02; done
    done
    rackfs init served --keys keys --rack=127.0.0.1:742{0,1,2,3} >/dev/null
    rackfs init local >/dev/null
    mkdir -p mnt
    for ((round = 0; round < ROUNDS; round++)); do
        for pool in local served; do
            rackfs mount "$pool" mnt
            printf '%s\t%s\n' "$(speed if=/dev/zero of=mnt/data conv=fsync)" \
                "$(speed if=mnt/data of=/dev/null)" >>"$pool.tsv"
            rm mnt/data
            rackfs unmount mnt
        done
    done
    for operation in write read; do
        near=$(median local.tsv ".[$column]") far=$(median served.tsv ".[$column]")
        printf 'sequential %-5s local %.0f MB/s, served %.0f MB/s: %.2fx\n' \
            "$operation" "$near" "$far" "$(jq -n "$far / $near")"
        column=$((column + 1))
    done
}

(($# > 0)) || set -- loopback rebuild
make_network
for part; do
    declare -F "part_$part" >/dev/null || fail "no part is called $part; see the top of $0"
    "part_$part"
done
