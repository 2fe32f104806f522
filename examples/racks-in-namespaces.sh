#!/bin/bash
# Runs four racks in network namespaces behind slow uplinks, deletes a node, and prints what the
# interfaces counted during its rebuild beside what `rackfs stats` says. It leaves nothing behind.
#
# Usage: sudo RACKFS=target/release/rackfs examples/racks-in-namespaces.sh [MIB [RATE]]
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=namespaces.sh
. "$(dirname "$0")/namespaces.sh"
isolate "$@"
mib=${1:-512} rate=${2:-100mbit}

make_network
make_pool
echo "Writing $mib MiB, then limiting every uplink to $rate."
fill pool "$mib"
limit_uplinks "$rate"

echo "Deleting rack1/node2, and healing it."
for rack in "${RACKS[@]}"; do before[rack]=$(received "$rack"); done
mount_before=$(received_by_mount)
figures=$(rebuild pool 1 rack1/node2)
read -r repaired counted _ seconds <<<"$figures"

row() { printf '%-32s %12d %18.3f\n' "$1" "$2" "$(jq -n "$2 / $repaired")"; }
printf '\n%-32s %12s %18s\n' "" bytes "per repaired byte"
row "stats: repaired_bytes" "$repaired"
row "stats: inter_rack_bytes" "$counted"
for rack in "${RACKS[@]}"; do
    row "interface: rack$rack received" $(($(received "$rack") - before[rack]))
done
row "interface: the mount received" $(($(received_by_mount) - mount_before))
printf '\nThe rebuild took %.1f s. Scrubbing, which checks every block where it lies:\n' "$seconds"
mount_before=$(received_by_mount)
rackfs scrub pool
echo "Meanwhile the mount received $(($(received_by_mount) - mount_before)) bytes."
