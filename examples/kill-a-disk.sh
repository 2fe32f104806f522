#!/bin/bash
# Makes a pool, copies a tree into it, deletes one of its disks and reads everything back.
#   kill-a-disk.sh [DIRECTORY]
#
# It runs $RACKFS, or an installed rackfs, or else builds one. The tree is only read.
set -euo pipefail

step() { printf '\n== %s\n' "$*"; }

# need COMMAND PACKAGE
need() {
    command -v "$1" >/dev/null && return
    step "Installing with apt: $2"
    local as_root=()
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$2"
}

tree=${1:-/usr/include}
if (($# > 1)) || [[ $# == 1 && ! -d $tree ]]; then
    echo "usage: kill-a-disk.sh [DIRECTORY]" >&2
    exit 2
fi

((EUID == 0)) || need fusermount3 fuse3
rackfs=${RACKFS:-$(command -v rackfs || true)}
if [[ -z $rackfs ]]; then
    need cc build-essential
    step "Building rackfs"
    repository=$(dirname "$(realpath "$0")")/..
    cargo build --release --locked --manifest-path "$repository/Cargo.toml"
    rackfs=${CARGO_TARGET_DIR:-$repository/target}/release/rackfs
fi
# Without a compiler there may be no headers.
[[ -s $tree/stdio.h || $# == 1 ]] || tree=/usr/share/doc

work=$(mktemp -d -t rackfs-example.XXXXXX)
pool=$work/pool mount=$work/mount
clean_up() {
    if mountpoint -q "$mount"; then
        "$rackfs" unmount "$mount" || umount --lazy "$mount" || fusermount3 -uz "$mount"
    fi
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

step "Making a pool and mounting it"
mkdir "$mount"
"$rackfs" init "$pool"
"$rackfs" mount "$pool" "$mount" --heal read

step "Copying $tree in: $(du -shD -- "$tree" | cut -f 1)"
cp -a -- "$tree/." "$mount/tree"
sync "$mount"

step "Deleting rack1/node1, which holds $(du -sh "$pool/rack1/node1" | cut -f 1)"
# A commit may put a file in the directory just as it is being emptied.
rm -rf "$pool/rack1/node1" 2>/dev/null || rm -rf "$pool/rack1/node1"

step "Comparing every file"
diff -r --no-dereference -- "$tree/" "$mount/tree"
echo "All $(find "$mount/tree" -type f -printf . | wc -c) files are identical."
echo "Reading them has refilled rack1/node1 to $(du -sh "$pool/rack1/node1" | cut -f 1)."

step "What the repair cost"
"$rackfs" stats "$pool"
