# shellcheck shell=bash
# Four racks on one machine, each a network namespace with an uplink to a switch. Sourced by
# racks-in-namespaces.sh, and by the cluster's benchmark and tests.
#
#   rack0 10.0.0.10 ── uplink ─┐
#   ...                        ├─ switch, 10.0.0.1: the script itself, and the mount
#   rack3 10.0.0.13 ── uplink ─┘

RACKS=(0 1 2 3)
export LC_ALL=C PATH=$PATH:/usr/sbin:/sbin

fail() { echo "${0##*/}: $*" >&2; exit 1; }

# Starts the calling script again, in an empty directory and in namespaces of its own. It sees
# none of this machine's networks, and its links, mounts and processes end with it.
isolate() {
    [ -z "${RACKFS_IS_ISOLATED:-}" ] || return 0
    ((EUID == 0)) || fail "run this as root: it makes network namespaces"
    local tool script work
    for tool in ip tc jq; do
        command -v "$tool" >/dev/null || fail "$tool is missing; install iproute2 and jq"
    done
    RACKFS=$(type -P "${RACKFS:-rackfs}") || fail "put rackfs on PATH, or name it in RACKFS"
    RACKFS=$(realpath "$RACKFS") script=$(realpath "$0") work=$(mktemp -d)
    # shellcheck disable=SC2064
    trap "rm -rf '$work'" EXIT
    # With a /run of its own, it changes neither the machine's /run/netns nor its table of mounts.
    # Its copies of the machine's rackfs mounts would keep their daemons from ending.
    # So would the racks' copies of its own, unless unmounts reach them, as they do under systemd.
    RACKFS_IS_ISOLATED=1 RACKFS=$RACKFS unshare --net --pid --mount-proc --kill-child --wd "$work" sh -ec '
        mount --no-mtab -t tmpfs -o mode=755 tmpfs /run
        umount -ailc -t fuse.rackfs || true
        mount --make-rshared /
        exec "$@"' sh "$script" "$@"
    exit
}

rackfs() { "$RACKFS" "$@"; }

make_network() {
    local rack
    ip link set lo up
    # With one packet a frame, the counters include every header that a real wire would carry.
    ip link add switch gso_max_segs 1 up type bridge
    ip address add 10.0.0.1/24 dev switch
    for rack in "${RACKS[@]}"; do
        ip netns add "rack$rack"
        ip link add "port$rack" gso_max_segs 1 master switch up type veth \
            peer name uplink gso_max_segs 1 netns "rack$rack"
        ip -n "rack$rack" address add "10.0.0.1$rack/24" dev uplink
        ip -n "rack$rack" link set uplink up
        ip -n "rack$rack" link set lo up
    done
    rackfs keys keys >/dev/null
}

# limit_uplinks RATE: in both directions.
limit_uplinks() {
    local rack limit=(root tbf rate "$1" burst 256kb latency 100ms)
    for rack in "${RACKS[@]}"; do
        tc -n "rack$rack" qdisc replace dev uplink "${limit[@]}"
        tc qdisc replace dev "port$rack" "${limit[@]}"
    done
}

# serve RACK PORT PATH…: returns once the server listens, with its process id in $!.
serve() {
    local log=server-$1-$2.log
    : >"$log"
    ip netns exec "rack$1" "$RACKFS" serve --listen "10.0.0.1$1:$2" --keys keys "${@:3}" &>>"$log" &
    until grep -q Serving "$log"; do
        kill -0 $! 2>/dev/null || fail "$(cat "$log")"
        sleep 0.02
    done
}

serve_rack() {
    serve "$1" 7420 "rack$1"/node{0,1,2}
    # shellcheck disable=SC2034
    servers[$1]=$!
}

# The default shape, in the directory `pool`.
make_pool() {
    local rack
    for rack in "${RACKS[@]}"; do serve_rack "$rack"; done
    rackfs init pool --keys keys --rack=10.0.0.1{0,1,2,3}:7420
}

# fill POOL MIB: writes random bytes to a file, whose checksum goes to POOL.md5.
fill() {
    mkdir -p mnt
    rackfs mount "$1" mnt
    head -c "$2M" /dev/urandom | tee mnt/data | md5sum >"$1.md5"
    rackfs unmount mnt
}

# What a rack's interface has received, by the kernel's count.
received() { ip -n "rack$1" -json -statistics link show uplink | jq '.[0].stats64.rx.bytes'; }

received_by_mount() { ip -json -statistics link show switch | jq '.[0].stats64.rx.bytes'; }

# rebuild POOL RACK PATH: deletes the node at PATH, heals it, and prints the bytes repaired,
# the bytes that `rackfs stats` says crossed racks, those that RACK received, and the seconds.
rebuild() {
    local stats wire started ended
    stats=$(rackfs stats "$1" --json)
    rm -rf "$3"
    wire=$(received "$2") started=$EPOCHREALTIME
    rackfs heal "$1" >/dev/null
    ended=$EPOCHREALTIME wire=$(($(received "$2") - wire))
    rackfs stats "$1" --json | jq -r --argjson before "$stats" "[
        .repaired_bytes - \$before.repaired_bytes, .inter_rack_bytes - \$before.inter_rack_bytes,
        $wire, $ended - $started] | @tsv"
}
