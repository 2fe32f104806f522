# shellcheck shell=bash disable=SC2154
# What snapshots and clones cost. Sourced by run.sh, whose variables it uses.

resident_kib() { awk '$1 == "VmRSS:" { print $2 }' "/proc/$daemon/status"; }

# Two new pools, at rackfs/mnt and small/mnt, with so many files each.
start_two_pools() {
    ! mountpoint -q "$work/small/mnt" || "$RACKFS" unmount "$work/small/mnt"
    rm -rf "$work/small"
    start_rackfs
    mkdir -p "$work/small/mnt"
    "$RACKFS" init "$work/small/pool" ${METADATA:+--metadata "$METADATA"} >/dev/null
    "$RACKFS" mount "$work/small/pool" "$work/small/mnt"
    "$work/load" fill "$work/rackfs/mnt" "$1"
    "$work/load" fill "$work/small/mnt" "$2"
    sync "$work/rackfs/mnt" "$work/small/mnt"
    # Until both are idle.
    sleep 10
}

# The same thousand changes, in a large pool and a small one.
measure_commands() {
    local round pool mnt file resident journal
    start_two_pools "${MANY_FILES:-1000000}" 10000
    for ((round = 0; round < ROUNDS; round++)); do
        for pool in rackfs:many small:10000; do
            mnt=$work/${pool%:*}/mnt
            journal=$(figure "$mnt" journal_bytes) resident=$(resident_kib)
            timed create_ms "${pool#*:}" "$RACKFS" snapshot create "$mnt" s
            [ "${pool%:*}" = small ] || record create_memory_KiB many $(($(resident_kib) - resident))
            record create_journal_bytes "${pool#*:}" $(($(figure "$mnt" journal_bytes) - journal))
            for file in "$mnt"/d?/file-*0; do echo "$round" >"$file"; done
            sync "$mnt"
            timed diff_1000_ms "${pool#*:}" "$RACKFS" snapshot diff "$mnt" s
            expect "$(wc -l <"$work/output")" 1000 changes
            timed delete_1000_ms "${pool#*:}" "$RACKFS" snapshot delete "$mnt" s
        done
    done
}

# Each snapshot has changes of its own, and each timed change is the first since the last.
measure_live_operations() {
    local number mnt files=$((${MANY_FILES:-1000000} / 10))
    start_two_pools "$files" "$files"
    for number in {1..1000}; do
        for mnt in "$work"/{rackfs,small}/mnt; do
            echo "$number" | tee -a "$mnt/log" "$mnt/d0/new-$number" >"$mnt/d1/file-0001001"
        done
        "$RACKFS" snapshot create "$work/rackfs/mnt" "s$number" >/dev/null
    done
    "$work/load" compare "$work"/{rackfs,small}/mnt "$files" >>"$results"
    timed list_1000_ms with "$RACKFS" snapshot list "$work/rackfs/mnt"
}

# store_clones COUNT: a file and so many clones of it, before and after their bytes are moved.
store_clones() {
    local number mnt=$work/rackfs/mnt
    start_rackfs
    # With as much waste among it, which has it compacted until an idle pool tolerates the rest.
    tee "$mnt/waste" <"$work/native/large" >"$mnt/0"
    for ((number = 1; number <= $1; number++)); do cp "$mnt/0" "$mnt/$number"; done
    rm "$mnt/waste"
    sync "$mnt"
    until (($(figure "$mnt" stored_bytes) < 1700 << 20)); do sleep 2; done
    sleep 10
    record stored_MiB_compacted "$1_clones" "$(figure "$mnt" stored_bytes)" $((1 << 20))
    "$RACKFS" reshape "$mnt" --code optimal-update >/dev/null
    "$RACKFS" unmount "$mnt"
    mount_rackfs
    cmp "$mnt/$1" "$work/native/large"
    record stored_MiB_reshaped "$1_clones" "$(figure "$mnt" stored_bytes)" $((1 << 20))
}

measure_clones() {
    local round place
    start_rackfs
    mkdir "$work/native"
    head -c 1G /dev/urandom | tee "$work/rackfs/mnt/large" >"$work/native/large"
    sync "$work/rackfs/mnt" "$work/native/large"
    for ((round = 0; round < ROUNDS; round++)); do
        for place in rackfs/mnt native; do
            timed cp_1_GiB_ms "${place%/*}" cp "$work/$place/"{large,copy}
            rm "$work/$place/copy"
        done
    done
    store_clones 1000
    store_clones 0
    rm -r "$work/native"
}

part_snapshots() {
    local step
    for step in ${STEPS:-commands live_operations clones}; do "measure_$step"; done
}
