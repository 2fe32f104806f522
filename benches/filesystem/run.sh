#!/bin/bash
# Measures rackfs beside ext4, bindfs and GlusterFS 8+4, interleaved, and prints medians and ratios.
#
# Usage: sudo benches/filesystem/run.sh [everyday] [disks] [workloads] [degraded] [slow] [rebuild] [memory] [scale] [large] [room] [snapshots] [layers] [watching]
# With no part named, it runs all. It drops the page cache, so use a machine that is idle.
#
#   ROUNDS=3  SIZE_MIB=1024  SECS=5  FILES=5000  PEERS="bindfs glusterfs"
#   OPTIONS   mount options for `everyday`, such as writeback_cache
#   METADATA  the URL of a database to keep the metadata in
#   TMPDIR    where the nodes and bricks go; it needs 50 GiB
#   RACKFS    a binary to measure instead of building one
set -euo pipefail
export LC_ALL=C
here=$(dirname "$(realpath "$0")")
ROUNDS=${ROUNDS:-3} SIZE_MIB=${SIZE_MIB:-1024} SECS=${SECS:-5} FILES=${FILES:-5000}
read -ra peers <<<"${PEERS-bindfs glusterfs}"
parts=("$@")
[ $# -gt 0 ] || parts=(everyday disks workloads degraded slow rebuild memory scale large room snapshots layers watching)
[ "$(id -u)" = 0 ] || { echo "run this as root: it mounts, and drops the page cache" >&2; exit 1; }

missing=()
needs=(fio:fio curl:curl jq:jq git:git)
[[ ! ${parts[*]} =~ workloads|rebuild ]] || needs+=(bindfs:bindfs glusterd:glusterfs-server getfattr:attr ip:iproute2)
for need in "${needs[@]}"; do
    command -v "${need%:*}" >/dev/null || missing+=("${need#*:}")
done
if [ ${#missing[@]} -gt 0 ]; then
    echo "installing ${missing[*]}" >&2
    apt-get update -qq && apt-get install -qqy "${missing[@]}"
fi
cargo=(--quiet --manifest-path "$here/../../Cargo.toml")
if [ -z "${RACKFS:-}" ]; then
    cargo build --release "${cargo[@]}"
    RACKFS=${CARGO_TARGET_DIR:-$here/../../target}/release/rackfs
fi

work=$(mktemp -d)
results=$work/results
# The load generator needs nothing but the standard library.
rustc -O --edition 2024 -o "$work/load" "$here/load.rs"

clean_up() {
    # An interrupt may have ended the daemons already, and the rest must still go.
    set +e
    ! mountpoint -q "$work/rackfs/mnt" || "$RACKFS" unmount "$work/rackfs/mnt"
    ! mountpoint -q "$work/small/mnt" || "$RACKFS" unmount "$work/small/mnt"
    ! mountpoint -q "$work/bindfs/mnt" || umount "$work/bindfs/mnt"
    remove_large
    stop_layers
    stop_glusterfs
    rm -rf "$work"
}
trap clean_up EXIT

# shellcheck source-path=SCRIPTDIR source=workloads.sh
. "$here/workloads.sh"
# shellcheck source-path=SCRIPTDIR source=everyday.sh
. "$here/everyday.sh"
# shellcheck source-path=SCRIPTDIR source=disks.sh
. "$here/disks.sh"
# shellcheck source-path=SCRIPTDIR source=failures.sh
. "$here/failures.sh"
# shellcheck source-path=SCRIPTDIR source=slow.sh
. "$here/slow.sh"
# shellcheck source-path=SCRIPTDIR source=large.sh
. "$here/large.sh"
# shellcheck source-path=SCRIPTDIR source=room.sh
. "$here/room.sh"
# shellcheck source-path=SCRIPTDIR source=snapshots.sh
. "$here/snapshots.sh"
# shellcheck source-path=SCRIPTDIR source=layers.sh
. "$here/layers.sh"
# shellcheck source-path=SCRIPTDIR source=watching.sh
. "$here/watching.sh"

# record ROW SUBJECT WORK [SECONDS]
record() { awk -v row="$1" -v who="$2" -v work="$3" -v time="${4:-1}" 'BEGIN { print row, who, work / time }' >>"$results"; }
since() { awk -v from="$1" -v now="$EPOCHREALTIME" 'BEGIN { print now - from }'; }
cold() { sync; echo 3 >/proc/sys/vm/drop_caches; }
expect() { [ "$1" = "$2" ] || { echo "$3: got $1, expected $2" >&2; exit 1; }; }
peak_mib() { awk '$1 == "VmHWM:" { print $2 / 1024 }' "/proc/$daemon/status"; }
# figure POOL NAME: of its status.
figure() { "$RACKFS" status --json "$1" | jq ".$2"; }

# timed ROW SUBJECT COMMAND...: records its milliseconds, and leaves what it printed in $work/output.
timed() {
    local started=$EPOCHREALTIME
    "${@:3}" >"$work/output"
    record "$1" "$2" "$(since "$started")" 0.001
}

mount_rackfs() {
    "$RACKFS" mount "$work/rackfs/pool" "$work/rackfs/mnt" --foreground "$@" 2>>"$work/rackfs.log" &
    daemon=$!
    until mountpoint -q "$work/rackfs/mnt"; do kill -0 "$daemon"; sleep 0.02; done
}

# Makes and mounts a new pool.
start_rackfs() {
    ! mountpoint -q "$work/rackfs/mnt" || "$RACKFS" unmount "$work/rackfs/mnt"
    rm -rf "$work/rackfs"
    mkdir -p "$work/rackfs/mnt"
    "$RACKFS" init "$work/rackfs/pool" ${METADATA:+--metadata "$METADATA"} >/dev/null
    mount_rackfs "$@"
}

start_bindfs() {
    mkdir -p "$work/bindfs/"{mnt,files}
    bindfs --multithreaded -o big_writes "$work/bindfs/files" "$work/bindfs/mnt"
}

start_glusterfs() {
    [ -d "$work/glusterfs" ] || GLUSTER_OPTS=$(cat "$here/gluster.opts") "$here/gluster.sh" up "$work/glusterfs" >/dev/null
}

# Its mount namespace has a copy of every mount that was there when it started.
stop_glusterfs() {
    [ ! -d "$work/glusterfs" ] || "$here/gluster.sh" down "$work/glusterfs"
    rm -rf "$work/glusterfs"
}

part_memory() {
    start_rackfs
    fio --name=m --filename="$work/rackfs/mnt/big" --size=10g --bs=1M --rw=write --fallocate=none --end_fsync=1 >/dev/null
    record peak_MiB_writing_10_GiB rackfs "$(peak_mib)"
}

# Each layout is a million files of 100 bytes, with operations timed beside a pool of 100,000.
part_scale() {
    local layout mnt=$work/rackfs/mnt small=$work/small
    for layout in tree:1000 flat:1000000; do
        start_rackfs
        mkdir -p "$small/mnt"
        "$RACKFS" init "$small/pool" >/dev/null
        "$RACKFS" mount "$small/pool" "$small/mnt"
        "$work/load" files "$mnt" "$small/mnt" "${layout#*:}" | sed "s/^/${layout%:*}_/" >>"$results"
        "$RACKFS" unmount "$small/mnt"
        rm -rf "$small"
        record "${layout%:*}_peak_MiB" rackfs "$(peak_mib)"
        "$RACKFS" unmount "$mnt"
        cold
        local started=$EPOCHREALTIME
        mount_rackfs
        record "${layout%:*}_cold_mount_seconds" rackfs "$(since "$started")"
        expect "$(find "$mnt" -type f -size -2 | wc -l)" 1000000 "files after a remount"
        record "${layout%:*}_peak_MiB_remounted" rackfs "$(peak_mib)"
    done
}

# Prints each row's medians, and the first subject's ratio to each of the others.
report() {
    awk '
        function median(key,    n, i, j, sorted, value) {
            n = count[key]
            for (i = 1; i <= n; i++) {
                value = values[key, i]
                for (j = i; j > 1 && sorted[j - 1] > value; j--) sorted[j] = sorted[j - 1]
                sorted[j] = value
            }
            return (sorted[int((n + 1) / 2)] + sorted[int(n / 2) + 1]) / 2
        }
        !subjects[$1] { rows[++row_count] = $1 }
        !count[$1, $2] { names[$1, ++subjects[$1]] = $2 }
        { values[$1, $2, ++count[$1, $2]] = $3 + 0 }
        END {
            for (r = 1; r <= row_count; r++) {
                row = rows[r]
                first = median(row SUBSEP names[row, 1])
                printf "%-30s %s " (first < 10 ? "%.2f" : "%.1f"), row, names[row, 1], first
                for (s = 2; s <= subjects[row]; s++) {
                    other = median(row SUBSEP names[row, s])
                    printf "   %s %.1f (%.2fx)", names[row, s], other, first / other
                }
                print ""
            }
        }' "$results"
}

for part in "${parts[@]}"; do
    declare -F "part_$part" >/dev/null || { echo "no part is called $part; see the top of $0" >&2; exit 2; }
    "part_$part"
    stop_glusterfs
    report
    rm "$results"
done
