# shellcheck shell=bash disable=SC2154
# The workloads that rackfs and its peers all run. Sourced by run.sh, whose variables it uses.
# Each step takes a filesystem's name. MB is 10^6 bytes.

# timed_fio FILESYSTEM OPTIONS...: prints KiB moved and seconds, a final fsync included.
timed_fio() {
    fio --name=job --filename="$work/$1/mnt/big" --size="${SIZE_MIB}m" --ioengine=psync --invalidate=0 \
        --fallocate=none --randrepeat=0 --minimal "${@:2}" |
        awk -F';' '$1 == 3 { print $6 + $47, ($9 + $50) / 1000 }'
}

# sequential ROW SUBJECT FILESYSTEM OPTIONS...
sequential() {
    local kib seconds
    cold
    read -r kib seconds < <(timed_fio "$3" --bs=1M "${@:4}")
    expect "$kib" $((SIZE_MIB * 1024)) "KiB moved"
    record "$1" "$2" "$((kib * 1024))e-6" "$seconds"
}

# random ROW FILESYSTEM OPTIONS...
random() {
    local kib seconds
    cold
    read -r kib seconds < <(timed_fio "$2" --bs=4k --runtime="$SECS" "${@:3}")
    record "$1" "$2" $((kib / 4)) "$seconds"
}

step_write() { sequential sequential_write_MB/s "$1" "$1" --rw=write --create_on_open=1 --end_fsync=1; }
step_read() { sequential cold_sequential_read_MB/s "$1" "$1" --rw=read; }
# It stops after one pass at the most, so no block is read twice.
step_random_read() { random cold_4K_reads/s "$1" --rw=randread; }

# The file goes before the next filesystem's turn, so that no compaction runs into it.
step_random_write() {
    random 4K_writes/s "$1" --rw=randwrite --time_based --end_fsync=1
    random 4K_write+fsync/s "$1" --rw=randwrite --time_based --fsync=1
    rm "$work/$1/mnt/big"
    sleep 2
    [ "$1" != rackfs ] || record 4K_write+fsync/s 12_fdatasyncs "$("$work/load" sync-rounds "$work" "$SECS")"
}

# GlusterFS gets a tenth of the files, or a round would take it minutes.
files_for() { if [ "$1" = glusterfs ]; then echo $((FILES / 10)); else echo "$FILES"; fi; }

# small_files ROW FILESYSTEM COMMAND: times a command on the tree, whose path it is given.
small_files() {
    cold
    # Page the tools and the archive back in.
    find /dev/null -print0 | xargs -0 stat | wc -l >/dev/null
    tar -tf "$work/$2.tar" >/dev/null
    local started=$EPOCHREALTIME
    "$3" "$work/$2/mnt" "$2"
    record "$1" "$2" "$(files_for "$2")" "$(since "$started")"
}

# sync(2) does not reach a FUSE daemon, so the directory is synced as well.
unpack() { tar -C "$1" --no-same-owner -xf "$work/$2.tar" && sync "$1" && sync; }
stat_all() { expect "$(find "$1/tree" -type f -print0 | xargs -0 stat -c %s | wc -l)" "$(files_for "$2")" files; }
read_all() { expect "$(find "$1/tree" -type f -print0 | xargs -0 cat | wc -c)" $(($(files_for "$2") * 4096)) bytes; }
delete_all() { rm -rf "$1/tree" && sync "$1" && sync; }

step_create() { small_files small_files_created/s "$1" unpack; }
step_stat() { small_files cold_stats/s "$1" stat_all; }
step_read_small() { small_files cold_small_files_read/s "$1" read_all; }
step_delete() { small_files files_deleted/s "$1" delete_all; }

make_archive() {
    local directory
    for ((directory = 0; directory < $(files_for "$1") / 100; directory++)); do
        mkdir -p "$work/tree/d$directory"
        head -c 400K /dev/urandom | split -b 4096 -d - "$work/tree/d$directory/f" -a 3
    done
    tar -C "$work" --sort=name -cf "$work/$1.tar" tree
    rm -rf "$work/tree"
}

part_workloads() {
    local round step filesystem
    for filesystem in rackfs "${peers[@]}"; do
        "start_$filesystem"
        make_archive "$filesystem"
    done
    for ((round = 0; round < ROUNDS; round++)); do
        for step in ${STEPS:-write read random_read random_write create stat read_small delete}; do
            for filesystem in rackfs "${peers[@]}"; do "step_$step" "$filesystem"; done
        done
    done
}
