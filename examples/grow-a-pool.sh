#!/bin/bash
# Grows a mounted pool from 4×3 to 5×3: a new rack, a new disk, a balance, a removal and a reshape.
#   grow-a-pool.sh [MIB]
#
# It runs $RACKFS, or an installed rackfs, on directories that it makes and deletes.
set -euo pipefail

mib=${1:-512}
rackfs=${RACKFS:-$(command -v rackfs || true)}
if [[ -z $rackfs || ! $mib =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: [RACKFS=target/release/rackfs] grow-a-pool.sh [MIB]" >&2
    exit 2
fi
rackfs=$(realpath "$(command -v "$rackfs")")

work=$(mktemp -d -t rackfs-example.XXXXXX)
clean_up() {
    if mountpoint -q "$work/mnt"; then
        "$rackfs" unmount "$work/mnt" || umount --lazy "$work/mnt" || fusermount3 -uz "$work/mnt"
    fi
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT
cd "$work"

run() {
    printf '\n$ rackfs %s\n' "$*"
    "$rackfs" "$@"
}

mkdir mnt
run init pool
run mount pool mnt
for part in {1..16}; do
    head -c "$((mib * 64))K" /dev/urandom >"mnt/file$part"
done
sha256sum mnt/file* >sums

run add pool --rack e1,e2,e3
run add pool --to rack0 a4
run balance pool --dry-run
run balance pool
run remove pool rack0/node1
run reshape pool --stripe 5x3
run status pool

run unmount mnt
run mount pool mnt
sha256sum --check --quiet sums
echo "All files are identical."
