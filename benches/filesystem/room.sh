# shellcheck shell=bash disable=SC2154
# Fills pools of ext4 disks of seeded sizes from 4 to 8 GiB, and compares what fitted with the room
# that their sizes allow and with what `df` said. Sourced by run.sh.

# fill_mix SEED STRIPE PARITY DISKS_IN_RACK…
fill_mix() {
    local at=$work/large/room seed=$1 shape=(--stripe "$2" --parity "$3") disk=0 racks=() sizes=() count
    RANDOM=$seed
    mkdir -p "$at/mnt"
    for count in "${@:4}"; do
        local paths=() bytes=()
        for ((count += disk; disk < count; disk++)); do
            truncate -s "$((4096 + RANDOM % 4096))M" "$at/image$disk"
            mkfs.ext4 -q -m 0 "$at/image$disk"
            mkdir "$at/disk$disk"
            mount -o loop "$at/image$disk" "$at/disk$disk"
            paths+=("$at/disk$disk") bytes+=("$(df -B1 --output=size "$at/disk$disk" | tail -n 1 | xargs)")
        done
        racks+=(--rack "$(IFS=,; echo "${paths[*]}")") sizes+=(--rack "$(IFS=,; echo "${bytes[*]}")")
    done
    "$RACKFS" init "$at/pool" "${shape[@]}" "${racks[@]}" >/dev/null
    "$RACKFS" mount "$at/pool" "$at/mnt" 2>/dev/null
    local said written
    said=$(df -B1 --output=avail "$at/mnt" | tail -n 1)
    dd if=/dev/zero of="$at/mnt/data" bs=1M status=none 2>/dev/null || true
    written=$(stat -c %s "$at/mnt/data")
    "$RACKFS" status "$at/pool" >/dev/null
    record "mix_${seed}_%_of_room" rackfs $((100 * written)) \
        "$("$RACKFS" plan --json "${shape[@]}" "${sizes[@]}" | jq '(.raw_bytes - .stranded_bytes) / .overhead')"
    record "mix_${seed}_%_of_df" rackfs $((100 * written)) "$said"
    "$RACKFS" unmount "$at/mnt"
    umount "$at"/disk*
    rm -rf "$at"
}

part_room() {
    fill_mix 1 5x1 2 1 1 1 1 1 1
    fill_mix 2 3x1 1 2 1 1 1
    fill_mix 3 3x2 2 3 2 2
}
