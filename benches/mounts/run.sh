#!/bin/bash
# Usage: benches/mounts/run.sh DIRECTORY
#
# Measures 1, 2 and 4 mounts of a pool of a million files, on a private PostgreSQL server.
# The loaded pool is kept in DIRECTORY for the next run. FILES changes its size, OPERATIONS how
# many each client does, and RACKFS names a binary to use in place of a release build.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
files=${FILES:-1000000} operations=${OPERATIONS:-500} clients_per_mount=2
if [[ ! ${RACKFS:-} ]]; then
    cargo build --quiet --release --manifest-path "$repository/Cargo.toml"
    RACKFS=${CARGO_TARGET_DIR:-$repository/target}/release/rackfs
fi
RACKFS=$(realpath "$(command -v "$RACKFS")")
mkdir -p "${1:?give a directory to work in}"
cd "$1"
[[ ! -e pool ]] || { echo "$1/pool is in the way: this makes and deletes a pool there" >&2; exit 1; }
mkdir -p m{0..3}

clean_up() {
    for point in m{0..3}; do
        ! mountpoint -q "$point" || "$RACKFS" unmount "$point" || fusermount3 -uz "$point"
    done
    rm -rf pool
}
trap clean_up EXIT
now() { echo "${EPOCHREALTIME//[.,]/}"; }

# The journal takes a million files fastest, and they then move to the database in bulk.
if [[ ! -d loaded-$files ]]; then
    "$RACKFS" init pool >/dev/null
    "$RACKFS" mount pool m0
    # shellcheck disable=SC2016
    seq 0 $((files / 1000 - 1)) | xargs -P 4 -n 50 bash -ec \
        'for d; do mkdir "m0/d$d"; for f in {0..999}; do printf %100s >"m0/d$d/file-$f"; done; done' -
    "$RACKFS" unmount m0
    mv pool "loaded-$files"
fi
cp -a "loaded-$files" pool
coproc database { "$repository/tests/mounts/support/postgres.sh"; }
read -r port <&"${database[0]}"
url=postgres://rackfs@127.0.0.1:$port/rackfs
started=$(now)
"$RACKFS" metadata move pool "$url" >/dev/null
echo "move into the database: $((($(now) - started) / 1000000)) s"
psql --no-psqlrc -qAt "$url" -c 'VACUUM ANALYZE rackfs.records'
psql --no-psqlrc -qAt "$url" -c "SELECT 'bytes a file, with the index: ' || pg_total_relation_size('rackfs.records') / $files"

# Each mount has a pool directory of its own, as on separate machines, so `status` reaches that mount.
daemons=()
join() {
    mkdir "pool/$1"
    sed 's|"rack\([0-9]\)|"../rack\1|g' pool/rackfs.toml >"pool/$1/rackfs.toml"
    "$RACKFS" mount --foreground "pool/$1" "m$1" 2>"pool/$1/log" &
    daemons+=($!)
    until mountpoint -q "m$1"; do
        kill -0 $!
        sleep 0.005
    done
}
round_trips() {
    for mount in "${!daemons[@]}"; do "$RACKFS" status "pool/$mount" --json; done |
        grep -oP '"database_round_trips": *\K\d+' | awk '{ sum += $1 } END { print sum }'
}
peak_memory() { awk '/VmHWM/ { print int($2 / 1024) " MiB" }' "/proc/${daemons[0]}/status"; }

# One client's share. The loads of each client and each run have names that no kernel has seen.
lookup() { for ((i = 0; i < operations; i++)); do [[ -e $1/d$(($2 % (files / 1000)))/file-$((i * 7 % 1000)) ]]; done; }
create() { for ((i = 0; i < operations; i++)); do : >"$1/own$2/$i"; done; }
create_in_one_directory() { for ((i = 0; i < operations; i++)); do : >"$1/common/$2-$i"; done; }
create_and_write() { for ((i = 0; i < operations; i++)); do printf %100s "" >"$1/own$2/w$i"; done; }
delete() { seq -f "$1/own$2/%.0f" 0 $((operations - 1)) | xargs -n 1000 rm; }

measure() {
    local count=$((${#daemons[@]} * clients_per_mount)) before started clients=() client elapsed
    before=$(round_trips) started=$(now)
    for ((client = 0; client < count; client++)); do
        "$1" "m$((client / clients_per_mount))" $((count + client)) &
        clients+=($!)
    done
    for client in "${clients[@]}"; do wait "$client"; done
    elapsed=$(($(now) - started))
    awk -v name="$1" -v mounts=${#daemons[@]} -v done=$((count * operations)) -v us=$elapsed \
        -v trips=$(($(round_trips) - before)) \
        'BEGIN { printf "%-24s %d mounts %7.0f a second %6.2f round trips each\n", name, mounts, done * 1e6 / us, trips / done }'
}

started=$(now)
join 0
echo "ready in $((($(now) - started) / 1000)) ms, with $(peak_memory), after $(round_trips) round trips"
mkdir m0/common m0/own{2..15}
for mounts in 1 2 4; do
    while ((${#daemons[@]} < mounts)); do join ${#daemons[@]}; done
    for load in lookup create create_in_one_directory create_and_write delete; do measure $load; done
done
started=$(now)
seen=$(find m0 -name 'file-*' | wc -l)
echo "listing $seen files: $((($(now) - started) / 1000000)) s, peak memory $(peak_memory)"
