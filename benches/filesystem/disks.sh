# shellcheck shell=bash disable=SC2154
# What each of twelve loop disks with journalled ext4 is asked to do, by the kernel's counts in
# /sys/block. Sourced by run.sh.

# disk_counts DEVICE…: the sums of their read requests, MiB read, write requests, MiB written and flushes.
disk_counts() {
    local device
    for device; do cat "/sys/block/${device#/dev/}/stat"; done |
        awk '{ r += $1; rs += $3; w += $5; ws += $7; f += $16 } END { printf "%d %f %d %f %d\n", r, rs / 2048, w, ws / 2048, f }'
}

# counted COMMAND DEVICE…: runs the command, and sets a variable for what it adds to each count.
counted() {
    local before
    before=$(disk_counts "${@:2}")
    "$1"
    read -r reads read_mib writes written_mib flushes < <(
        echo "$before $(disk_counts "${@:2}")" | awk '{ for (i = 1; i <= 5; i++) printf "%f ", $(i + 5) - $i; print "" }'
    )
}

# The pause takes in the sealing of segments, and whatever else a write leaves for later.
stream_in() { dd if=/dev/zero of="$at/mnt/big" bs=1M count="$SIZE_MIB" conv=fsync status=none && sleep 4; }
stream_out() { cat "$at/mnt/big" >/dev/null; }
write_synced() { dd if=/dev/urandom of="$at/mnt/small" bs=4K count=1000 oflag=dsync status=none && sleep 4; }
scrub_disks() { "$RACKFS" scrub "$at/pool" >/dev/null; }
heal_disks() { "$RACKFS" heal "$at/pool" >/dev/null; }

part_disks() {
    local at=$work/large/disks devices=() racks=() disk round reads read_mib writes written_mib flushes
    for disk in {0..11}; do
        mkdir -p "$at/"{mnt,"disk$disk"}
        truncate -s 8G "$at/image$disk"
        mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 "$at/image$disk"
        mount -o loop "$at/image$disk" "$at/disk$disk"
        devices+=("$(findmnt --noheadings --output SOURCE "$at/disk$disk")")
        ((disk % 3 < 2)) || racks+=(--rack "$at/disk$((disk - 2)),$at/disk$((disk - 1)),$at/disk$disk")
    done
    record largest_request_KiB device "$(cat "/sys/block/${devices[0]#/dev/}/queue/max_sectors_kb")"
    "$RACKFS" init "$at/pool" "${racks[@]}" >/dev/null
    "$RACKFS" mount "$at/pool" "$at/mnt" --heal read --foreground 2>>"$work/rackfs.log" &
    daemon=$!
    until mountpoint -q "$at/mnt"; do kill -0 "$daemon"; sleep 0.02; done
    for ((round = 0; round < ROUNDS; round++)); do
        sleep 3
        counted stream_in "${devices[@]}"
        record streaming_flushes/MiB rackfs "$flushes" "$written_mib"
        cold
        counted stream_out "${devices[@]}"
        record streaming_KiB/read rackfs "$read_mib" "$(awk "BEGIN { print $reads / 1024 }")"
        # That counts the reads of ext4's own metadata, and of the labels. This does not.
        dd if="$at/mnt/big" iflag=nocache count=0 status=none
        counted stream_out "${devices[@]}"
        record the_same_with_inodes_cached rackfs "$read_mib" "$(awk "BEGIN { print $reads / 1024 }")"
        counted scrub_disks "${devices[@]}"
        record scrub_KiB/read rackfs "$read_mib" "$(awk "BEGIN { print $reads / 1024 }")"
        rm -f "$at/disk4"/*/*.shard
        counted heal_disks "${devices[4]}"
        record rebuild_flushes/MiB rackfs "$flushes" "$written_mib"
        counted write_synced "${devices[@]}"
        record flushes/synced_write rackfs "$flushes" 12000
        record requests/synced_write rackfs "$writes" 12000
        record KiB_on_all_disks/synced_write rackfs "$written_mib" "$(awk 'BEGIN { print 1000 / 1024 }')"
        rm "$at/mnt/"{big,small}
    done
    record peak_MiB rackfs "$(peak_mib)"
    "$RACKFS" unmount "$at/mnt"
    umount "$at"/disk*
    rm -rf "$at"
}
