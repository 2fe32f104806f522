# shellcheck shell=bash disable=SC2154
# One disk that takes seconds for each sync and read. Sourced by run.sh, whose variables it uses.

# Two pools run under the same library, and take turns. Only that in $work/small is never slowed.
part_slow() {
    local seconds round pool healthy=$work/small
    rustc -O --edition 2024 --crate-type cdylib -o "$work/lag.so" "$here/lag.rs"
    export LAG_PATH=$work/rackfs/pool/rack0/node1/ LAG_FILE=$work/lag
    mkdir -p "$healthy/mnt"
    "$RACKFS" init "$healthy/pool" >/dev/null
    LD_PRELOAD=$work/lag.so "$RACKFS" mount "$healthy/pool" "$healthy/mnt"
    write_big_file small
    for seconds in 1 12; do
        LD_PRELOAD=$work/lag.so start_rackfs
        write_big_file rackfs
        echo "$seconds" >"$LAG_FILE"
        fio --name=first --filename="$work/rackfs/mnt/first" --size=1m --rw=write --fsync=1 --time_based --runtime=15 >/dev/null
        for ((round = 0; round < ROUNDS; round++)); do
            for pool in rackfs:slow small:healthy; do
                load_beside_a_slow_disk "${seconds}s" "${pool#*:}" "$work/${pool%:*}/mnt"
            done
        done
        rm "$LAG_FILE"
    done
    "$RACKFS" unmount "$healthy/mnt"
    rm -rf "$healthy"
}

# load_beside_a_slow_disk PREFIX SUBJECT MOUNT
load_beside_a_slow_disk() {
    local kib_per_second
    # In fio's terse output, field 7 is the rate of reading and 48 that of writing.
    rate() { cold; fio --name=s --minimal --fallocate=none "${@:2}" | cut -d ';' -f "$1"; }
    kib_per_second=$(rate 48 --filename="$3/db" --size=16m --bs=4k --rw=write --fsync=1 --time_based --runtime="$SECS")
    record "$1_synced_4K_writes/s" "$2" "$kib_per_second" 4
    kib_per_second=$(rate 48 --filename="$3/new" --size="${SIZE_MIB}m" --bs=1M --rw=write --end_fsync=1 --unlink=1)
    record "$1_synced_write_MiB/s" "$2" "$kib_per_second" 1024
    kib_per_second=$(rate 7 --filename="$3/big" --bs=1M --rw=read)
    record "$1_cold_read_MiB/s" "$2" "$kib_per_second" 1024
    kib_per_second=$(rate 7 --filename="$3/big" --bs=4k --rw=randread --time_based --runtime="$SECS")
    record "$1_cold_4K_reads/s" "$2" "$kib_per_second" 4
}
