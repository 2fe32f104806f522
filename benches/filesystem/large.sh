# shellcheck shell=bash disable=SC2154
# Pools of 1, 10 and 100 TB, made of sparse shards on a tmpfs. They are mounted side by side, and
# take turns. It needs 8 GiB of memory. Sourced by run.sh, whose variables it uses.

# With ENGINE=postgres the metadata is in a private server.
ENGINE=${ENGINE:-journal}
declare -A daemons=() ports=()

large() { echo "$work/large/$1"; }
cpu_ms() { awk '{ print ($14 + $15) * 10 }' "/proc/${daemons[$1]}/stat"; }
large_figure() { figure "$(large "$1")/pool" "$2"; }
is_refused() { ! "$@" 2>/dev/null; }

mount_large() {
    ports[$1]=$((20000 + SRANDOM % 10000))
    "$RACKFS" mount "$(large "$1")"/{pool,mnt} --foreground --metrics "127.0.0.1:${ports[$1]}" 2>>"$work/rackfs.log" &
    daemons[$1]=$!
    until mountpoint -q "$(large "$1")/mnt"; do kill -0 $!; sleep 0.01; done
}

# make_large NAME SEGMENTS FORMAT
make_large() {
    local at inode
    at=$(large "$1")
    mkdir -p "$at"
    mount -t tmpfs -o size=174T,nr_inodes=0 none "$at"
    mkdir "$at/mnt"
    "$RACKFS" init "$at/pool" &>/dev/null
    mount_large "$1"
    head -c 64M /dev/urandom >"$at/mnt/real"
    truncate -s 200T "$at/mnt/sparse"
    inode=$(stat -c %i "$at/mnt/sparse")
    "$RACKFS" unmount "$at/mnt"
    "$work/inflate" "$at/pool" "$inode" "$2" "$3"
    [ "$ENGINE" = journal ] || "$RACKFS" metadata move "$at/pool" "$database" >/dev/null
    mount_large "$1"
}

finish_looking() { until (($(large_figure "$1" unchecked_segments) == 0)); do sleep 1; done; }

# costed ROW COMMAND: runs the command for every pool at once, and records each daemon's CPU time.
costed() {
    local pool jobs=()
    declare -A before
    for pool in "${pools[@]}"; do before[$pool]=$(cpu_ms "$pool"); done
    for pool in "${pools[@]}"; do "$2" "$pool" & jobs+=($!); done
    wait "${jobs[@]}"
    for pool in "${pools[@]}"; do record "$1_CPU_ms" "$pool" $(($(cpu_ms "$pool") - before[$pool])); done
}

idle() { sleep 60; }

trickle() {
    for _ in {1..50}; do
        dd if=/dev/zero of="$(large "$1")/mnt/log" bs=100k count=1 oflag=append conv=fsync,notrunc status=none
        sleep 0.1
    done
}

# The segment is over half waste once the second file has gone.
prepare_waste() {
    head -c 32M /dev/zero >"$(large "$1")/mnt/kept"
    head -c 96M /dev/zero >"$(large "$1")/mnt/waste"
    "$RACKFS" unmount "$(large "$1")/mnt"
}

compact_one() {
    rm "$(large "$1")/mnt/waste"
    sleep 8
}

rebuild_starts() {
    local node
    node=$(large "$1")/pool/rack2/node0
    mv "$node" "$(large "$1")/lost"
    until compgen -G "$node/*/*.shard"; do sleep 0.01; done
}

measure_large() {
    local pool round
    for ((round = 0; round < 5 * ROUNDS; round++)); do
        for pool in "${pools[@]}"; do
            timed status_ms "$pool" "$RACKFS" status "$(large "$pool")/pool"
            timed scrape_ms "$pool" curl -sf "http://127.0.0.1:${ports[$pool]}/metrics"
            timed ENOSPC_ms "$pool" is_refused fallocate -l 1P "$(large "$pool")/mnt/huge"
        done
    done
    costed compacting_one_segment compact_one
    for pool in "${pools[@]}"; do
        (($(large_figure "$pool" compacted_bytes) >= 32 << 20)) || expect none some "compaction in $pool"
    done
    costed idle_minute idle
    costed 50_healthy_writes trickle
    for pool in "${pools[@]}"; do
        mv "$(large "$pool")"/{pool/rack1/node1,away}
        touch "$(large "$pool")/pool/rack1/node1"
    done
    sleep 3
    costed 50_degraded_writes trickle
}

part_large() {
    local pool pools=(100TB 10TB 1TB) started port
    rustc -O --edition 2024 -o "$work/inflate" "$here/inflate.rs"
    if [ "$ENGINE" = postgres ]; then
        coproc server { "$here/../../tests/mounts/support/postgres.sh"; }
        read -r port <&"${server[0]}"
        database=postgres://rackfs@127.0.0.1:$port/rackfs
    fi
    make_large format1 100000 1
    finish_looking format1
    sleep 5
    daemon=${daemons[format1]} record_peak format1
    "$RACKFS" unmount "$(large format1)/mnt"
    umount "$(large format1)"

    for pool in "${pools[@]}"; do
        # A segment holds 536 MB.
        make_large "$pool" $((${pool%TB} * 1866)) 2
        prepare_waste "$pool"
        started=$EPOCHREALTIME
        mount_large "$pool"
        record mount_ms "$pool" "$(since "$started")" 0.001
        finish_looking "$pool"
        record first_look_ms "$pool" "$(since "$started")" 0.001
        expect $(($(large_figure "$pool" live_bytes) >> 39 > 0)) 1 "whether $pool holds its data"
        record journal_MiB "$pool" "$(large_figure "$pool" journal_bytes)" $((1 << 20))
    done
    sleep 10
    measure_large
    for pool in "${pools[@]}"; do
        timed rebuilding_starts_ms "$pool" rebuild_starts "$pool"
        daemon=${daemons[$pool]} record_peak "$pool"
        # Its sparse shards would all be found lost.
        kill -KILL "${daemons[$pool]}"
        wait "${daemons[$pool]}" 2>/dev/null || true
    done
    remove_large
}

record_peak() { record "peak_MiB${1//*TB/}" "$1" "$(peak_mib)"; }

remove_large() {
    local at
    for at in "$work"/large/*; do
        umount --lazy --internal-only --quiet "$at/mnt" "$at"/disk* "$at" 2>/dev/null || true
    done
}
