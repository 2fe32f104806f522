#!/bin/bash
# Holds this release to what 0.1 did. It needs the repository's history, jq, curl and /dev/fuse.
#
#   OLD, NEW  binaries to use in place of building them. The library is then not checked
set -euo pipefail
cd "$(dirname "$0")/.."

released=7c89507
repository=$PWD target=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}")
work=$(mktemp -d) servers=() failures=0
host=127.$((1 + RANDOM % 250)).$((RANDOM % 250)).1

clean_up() {
    local point
    for point in "$work"/*/mnt; do
        ! mountpoint -q "$point" || "$NEW" unmount "$point"
    done
    ((${#servers[@]} == 0)) || kill "${servers[@]}"
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

# check WHAT COMMAND…: a failure is counted, and the others go on.
check() {
    if "${@:2}"; then
        echo "ok      $1"
    else
        echo "FAILED  $1"
        failures=$((failures + 1))
    fi
}

# Whether the second file has every line of the first, which must have some. It prints the others.
has_all() { [[ -s $1 ]] && ! grep -vxFf "$2" "$1"; }

build() {
    mkdir "$work/source"
    git archive $released | tar -xC "$work/source"
    cargo build --quiet --locked --manifest-path "$work/source/Cargo.toml" --target-dir "$target/released"
    cargo build --quiet --locked
    OLD=$target/released/debug/rackfs NEW=$target/debug/rackfs
}

# 0.1's example and its tests of the library, as programs that depend on this release.
library() {
    local user=$work/user
    mkdir -p "$user"/{src,tests}
    cp "$work/source/examples/repair.rs" "$user/src/main.rs"
    cp -r "$work/source/tests/codes" "$user/tests/"
    cp -r Cargo.lock "$work/source/docs" "$user"
    printf '%s\n' '[package]' 'name = "user"' 'edition = "2024"' '[dependencies]' "rackfs.path = '$repository'" \
        'fastrand = "2"' 'serde_json = "1"' 'bincode = { version = "2", features = ["serde"] }' \
        '[profile.dev]' 'opt-level = 1' 'debug = false' >"$user/Cargo.toml"
    # That test expects a shape of two racks to be refused, which is now allowed.
    cargo test --quiet --manifest-path "$user/Cargo.toml" --target-dir "$target/released" \
        -- --skip a_refusal_is_one_line >/dev/null
}

# flags BINARY [COMMAND…]: those of the command and of all under it, each after its command.
flags() {
    local help command
    help=$("$@" --help)
    grep -oE '^ +(-., )?--?[a-z-]+' <<<"$help" | grep -oE -- '-+[a-z-]+' | sed "s/^/${*:2} /"
    sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p' <<<"$help" | while read -r command; do
        [[ $command == help ]] || flags "$@" "$command"
    done
}

# step NAME COMMAND…: prints its exit status and, if it gives JSON, each field's path and type.
step() {
    local status=0
    "${@:2}" >output 2>/dev/null || status=$?
    echo "$1 exits with $status"
    jq -r --arg name "$1" 'paths(. != null) as $path
        | "\($name) has \($path | map(strings) | join(".")): \(getpath($path) | type)"' output 2>/dev/null || true
}

# life BINARY: prints all that a program could rely on, in the life of a pool that 0.1 has made.
life() {
    local rackfs=$1 node path
    mkdir mnt
    "$OLD" init pool >/dev/null
    sed -i '1i write_quorum = 9\nnode_timeout_seconds = 20\nscrub_every_days = 0\nupkeep_mib_per_second = 500' pool/rackfs.toml
    step "bad usage" "$rackfs" status
    step "no pool" "$rackfs" status nowhere
    step plan "$rackfs" plan --json --racks 5 --nodes-per-rack 3 --disk-size 4TB --uplink 1Gbit
    step mount "$rackfs" mount pool mnt --heal read --metrics "$host:9469" -o noatime,nonempty
    head -c 20M /dev/urandom >mnt/file
    sync mnt/file
    step "healthy status" "$rackfs" status pool --json
    rm -r pool/rack1/node2
    step "degraded status" "$rackfs" status pool --json
    step heal "$rackfs" heal pool
    step replace "$rackfs" replace pool rack0/node0 elsewhere
    step stats "$rackfs" stats pool --json
    step scrub "$rackfs" scrub pool --json
    step "the repair log" head -n 1 pool/repairs.jsonl
    for path in / /metrics; do
        curl -s "$host:9469$path" | sed -n "/^# TYPE/s,^,$path ,p; /^rackfs/s/ .*//p"
    done
    step unmount "$rackfs" unmount mnt
    rm pool/rackfs.toml
    step recover "$rackfs" recover pool
    for node in rack2/node{0..2} rack3/node{0,1}; do rm pool/"$node"/*/*.shard; done
    step "failed scrub" "$rackfs" scrub pool --json
    step "failed status" "$rackfs" status pool --json
}

old_mount_on_new_servers() {
    local rack racks=()
    mkdir -p "$work/served/mnt" && cd "$work/served" && "$OLD" keys keys >/dev/null || return
    for rack in 0 1 2 3; do
        "$NEW" serve --keys keys --listen "$host:742$rack" "$rack"/{a,b,c} >"$rack.out" 2>/dev/null &
        servers+=($!) racks+=(--rack "$host:742$rack")
        until [[ -s $rack.out ]]; do kill -0 $! && sleep 0.1 || return; done
    done
    head -c 20M /dev/urandom >file
    "$OLD" init pool --keys keys "${racks[@]}" >/dev/null && "$OLD" mount pool mnt && cp file mnt &&
        "$OLD" unmount mnt && rm -r 1/c && "$OLD" heal pool &>/dev/null &&
        "$OLD" stats pool --json | jq -e '.inter_rack_bytes / .repaired_bytes == 1.5' >/dev/null &&
        "$NEW" mount pool mnt && cmp file mnt/file
}

if [[ -z ${OLD:-} ]]; then
    build
    check "programs that use the library" library
fi
for side in OLD NEW; do
    mkdir "$work/$side"
    cd "$work/$side"
    flags "${!side}" >flags.txt
    life "${!side}" >life.txt
done
check "commands and flags" has_all "$work"/{OLD,NEW}/flags.txt
check "configs, exit statuses, JSON and metrics" has_all "$work"/{OLD,NEW}/life.txt
check "a 0.1 mount on new servers" old_mount_on_new_servers
((failures == 0))
