#!/bin/bash
# Adds a disk to a running server and drains another, and prints the bytes that the drained disk
# held, and those that all uplinks carried meanwhile.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=../../examples/namespaces.sh
. "$(dirname "$0")/../../examples/namespaces.sh"
isolate "$@"

make_network
make_pool >/dev/null
fill pool "$1"
rackfs add pool --to rack1 rack1/node3 >/dev/null
held=$(rackfs status pool --json | jq '.nodes[] | select(.name == "rack1/node0") | .shard_bytes')

all_received() {
    local rack total
    total=$(received_by_mount)
    for rack in "${RACKS[@]}"; do total=$((total + $(received "$rack"))); done
    echo "$total"
}

before=$(all_received)
rackfs remove pool rack1/node0 >&2
carried=$(($(all_received) - before))

rackfs mount pool mnt
md5sum --check --quiet pool.md5 <mnt/data
rackfs unmount mnt
jq -n "{held: $held, carried: $carried}"
