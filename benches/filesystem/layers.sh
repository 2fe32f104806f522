# shellcheck shell=bash disable=SC2154
# What compression and encryption cost and gain. Sourced by run.sh, whose variables it uses.

# Those with `text` in their names get a tar of C headers, and the others random bytes.
declare -A layer_flags=(
    [plain]="" [encrypted]="--encrypt" [compressed]="--compress"
    [compressed_text]="--compress" [both_text]="--compress --encrypt"
)

layered_rackfs() {
    local command=$1 name=$2 key=()
    [[ ${layer_flags[$name]} != *encrypt* ]] || key=(--key-file "$work/key")
    "$RACKFS" "$command" "$work/layers/$name/pool" "${@:3}" "${key[@]}" >/dev/null
}

stop_layers() {
    local point
    for point in "$work"/layers/*/mnt; do
        ! mountpoint -q "$point" || "$RACKFS" unmount "$point"
    done
    rm -rf "$work/layers"
}

# measure_size ROW COMMAND...: what the command's files take before parity, in thousandths.
measure_size() {
    local mnt=$work/layers/compressed_text/mnt status
    "${@:2}" "$mnt/sample"
    "$RACKFS" unmount "$mnt"
    layered_rackfs mount compressed_text "$mnt"
    status=$("$RACKFS" status --json "$mnt")
    record "$1" compressed "$(jq '.stored_bytes / 1.5 / .live_bytes * 1000' <<<"$status")"
    rm -r "$mnt/sample"
    until (($(figure "$mnt" stored_bytes) == 0)); do sleep 1; done
}

measure_speeds() {
    local name=$1 file=$work/layers/$1/mnt/file source=$work/layers/random started
    [[ $name != *text ]] || source=$work/layers/text
    cat "$source" >/dev/null
    started=$EPOCHREALTIME
    dd if="$source" of="$file" bs=1M conv=fsync status=none
    record write_MiB/s "$name" "$SIZE_MIB" "$(since "$started")"
    cold
    started=$EPOCHREALTIME
    dd if="$file" of=/dev/null bs=1M status=none
    record cold_read_MiB/s "$name" "$SIZE_MIB" "$(since "$started")"
    cold
    record cold_4K_reads/s "$name" "$(fio --name=r --filename="$file" --rw=randread --bs=4k \
        --runtime="$SECS" --output-format=json | jq '.jobs[0].read.iops')"
    rm "$file"
    until (($(figure "${file%/*}" stored_bytes) == 0)); do sleep 0.5; done
}

part_layers() {
    local name round names
    read -ra names <<<"plain ${LAYERS:-encrypted compressed compressed_text both_text}"
    head -c 32 /dev/urandom >"$work/key"
    for name in "${!layer_flags[@]}"; do
        mkdir -p "$work/layers/$name/mnt"
        # shellcheck disable=SC2086
        layered_rackfs init "$name" ${layer_flags[$name]}
        layered_rackfs mount "$name" "$work/layers/$name/mnt"
    done
    tar -cf "$work/layers/headers" -C /usr include
    measure_size tar_of_headers cp "$work/layers/headers"
    measure_size tree_of_headers cp -r /usr/include
    head -c "${SIZE_MIB}M" /dev/urandom >"$work/layers/random"
    while cat "$work/layers/headers"; do :; done | head -c "${SIZE_MIB}M" >"$work/layers/text"
    for ((round = 0; round < ROUNDS; round++)); do
        for name in "${names[@]}"; do measure_speeds "$name"; done
    done
    stop_layers
}
