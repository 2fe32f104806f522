# shellcheck shell=bash disable=SC2154
# Reading around a dead node, and rebuilding a wiped one. Sourced by run.sh, whose variables it uses.

write_big_file() {
    head -c "${SIZE_MIB}M" /dev/urandom | dd of="$work/$1/mnt/big" bs=1M iflag=fullblock conv=fsync status=none
}

# The most that any of 30 cold reads of 4 KiB takes from the disks, by the kernel's count.
worst_small_read_kib() {
    local try before read_kib worst=0
    disk_kib() { awk '$1 == "read_bytes:" { print int($2 / 1024) }' "/proc/$daemon/io"; }
    for ((try = 0; try < 30; try++)); do
        # Only the file and the shards are dropped from the cache: the daemon's probes are not the read's doing.
        find "$work/rackfs/"{mnt,pool} '(' -name big -o -name '*.shard' ')' -exec dd if={} iflag=nocache count=0 status=none ';'
        before=$(disk_kib)
        dd if="$work/rackfs/mnt/big" of=/dev/null bs=4k count=1 skip=$((1 + SRANDOM % (SIZE_MIB * 256 - 1))) status=none
        read_kib=$(($(disk_kib) - before))
        worst=$((read_kib > worst ? read_kib : worst))
    done
    echo "$worst"
}

# A regular file in a node's place makes it dead, so nothing is written back.
part_degraded() {
    local round node
    start_rackfs
    write_big_file rackfs
    for ((round = 0; round < ROUNDS; round++)); do
        node=$work/rackfs/pool/rack$((round % 4))/node$((round % 3))
        mv "$node" "$work/away" && touch "$node"
        sleep 2
        sequential cold_sequential_read_MB/s one_dead rackfs --rw=read
        record worst_cold_4K_read_KiB one_dead "$(worst_small_read_kib)"
        rm "$node" && mv "$work/away" "$node"
        "$RACKFS" heal "$work/rackfs/pool" >/dev/null
        sequential cold_sequential_read_MB/s healthy rackfs --rw=read
        record worst_cold_4K_read_KiB healthy "$(worst_small_read_kib)"
    done
}

rebuild_rackfs() {
    rm -rf "$work/rackfs/pool/rack$(($1 % 4))/node0"
    cold
    "$RACKFS" --version >/dev/null
    local started=$EPOCHREALTIME
    "$RACKFS" heal "$work/rackfs/pool" >/dev/null 2>&1
    record rebuilt_MiB/s rackfs $((SIZE_MIB / 8)) "$(since "$started")"
}

# Only its copying is timed, not the seconds that it takes to begin.
rebuild_glusterfs() {
    local gluster=("$here/gluster.sh" cli "$work/glusterfs") brick=$work/glusterfs/bricks/b$1
    local expected name tick blocks started=""
    expected=$(md5sum <"$brick/big")
    name=$("${gluster[@]}" volume info peer | awk -v brick=":$brick\$" '$2 ~ brick { print $2 }')
    "$here/gluster.sh" kill-brick "$work/glusterfs" "$1"
    sleep 2
    rm -rf "$brick"
    cold
    "${gluster[@]}" volume reset-brick peer "$name" start >/dev/null
    "${gluster[@]}" volume reset-brick peer "$name" "$name" commit force >/dev/null
    for ((tick = 0; tick < 3000; tick++)); do
        blocks=$(stat -c %b "$brick/big" 2>/dev/null || echo 0)
        if [ -z "$started" ] && ((blocks > 64)); then started=$EPOCHREALTIME; fi
        if ((blocks >= SIZE_MIB * 256)); then break; fi
        if [ -z "$started" ] && ((tick == 100)); then "${gluster[@]}" volume heal peer full >/dev/null; fi
        sleep 0.05
    done
    record rebuilt_MiB/s glusterfs $((SIZE_MIB / 8)) "$(since "$started")"
    sleep 2
    expect "$(md5sum <"$brick/big")" "$expected" "the rebuilt brick's checksum"
}

part_rebuild() {
    local round
    start_rackfs --heal read
    start_glusterfs
    write_big_file rackfs
    write_big_file glusterfs
    for ((round = 0; round < ROUNDS; round++)); do
        rebuild_rackfs "$round"
        rebuild_glusterfs "$round"
    done
    rm "$work/glusterfs/mnt/big"
}
