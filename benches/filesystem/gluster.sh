#!/bin/bash
# Usage: gluster.sh up DIR | down DIR | cli DIR ARGS... | kill-brick DIR N
# A GlusterFS disperse 8+4 volume: 12 bricks in DIR/bricks/b0..b11, FUSE mount at DIR/mnt.
# Needs root and Debian's glusterfs-server, glusterfs-client, fuse3, attr, iproute2.
# glusterd listens on all addresses by default, so everything runs in a network namespace of its
# own with only lo. The servers also get their own mount namespace, so state, logs and sockets
# land in DIR. Env: GLUSTER_OPTS="key=value ..." volume options (default: none).
set -euo pipefail
[ $# -ge 2 ] || { echo "usage: $0 up|down DIR" >&2; exit 2; }
CMD=$1 DIR=$(realpath -m "$2"); shift 2
NS=gluster-peer-$(printf %s "$DIR" | cksum | cut -d' ' -f1)
ADDR=10.99.0.1   # exists only on lo inside the namespace
VOL=peer

inside() { nsenter -t "$(cat "$DIR/holder.pid")" -n -m -u "$@"; }
cli()    { inside gluster --mode=script "$@"; }
# Only this script puts processes in the namespace, so these pids are all ours.
ours()   { ip netns pids "$NS" 2>/dev/null || true; }
await()  { for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.2; done
           echo "timed out: $*" >&2; return 1; }
bricks_up() { [ "$(cli volume status $VOL detail | grep -c '^Online *: Y')" = 12 ]; }
client_up() { [ "$(grep -l '^connected = 1' "$DIR"/mnt/.meta/graphs/active/$VOL-client-*/private | wc -l)" = 12 ]; }

down() {
    if grep -q " $DIR/mnt " /proc/mounts; then umount "$DIR/mnt" || umount -l "$DIR/mnt"; fi
    for sig in TERM KILL; do
        for p in $(ours); do kill -$sig "$p" 2>/dev/null || true; done
        for _ in $(seq 50); do [ -z "$(ours)" ] && break; sleep 0.1; done
    done
    [ -z "$(ours)" ] || { echo "still running: $(ours)" >&2; return 1; }
    ip netns del "$NS" 2>/dev/null || true
    if [ -e "$DIR/made-run-netns" ] && [ -z "$(ls -A /run/netns)" ]; then
        umount --no-mtab /run/netns && rmdir /run/netns
    fi
    rm -f "$DIR"/{holder.pid,made-run-netns}
}

up() {
    [ ! -e "$DIR/bricks" ] || { echo "$DIR was used before: take it down and remove it" >&2; exit 1; }
    mkdir -p "$DIR"/{mnt,state,log,run,bricks}
    [ -d /run/netns ] || touch "$DIR/made-run-netns"
    ip netns add "$NS"
    trap down EXIT
    ip -n "$NS" link set lo up
    ip -n "$NS" addr add $ADDR/32 dev lo
    # shellcheck disable=SC2016  # the inner shell expands them
    setsid nsenter --net="/run/netns/$NS" unshare -m -u --propagation private bash -ec '
        hostname localhost
        mkdir -p /var/lib/glusterd /var/log/glusterfs
        mount --bind "$1/state" /var/lib/glusterd
        mount --bind "$1/log" /var/log/glusterfs
        mount --bind "$1/run" /run
        echo $$ >"$1/holder.pid"
        exec sleep infinity' - "$DIR" </dev/null >"$DIR/log/holder.log" 2>&1 &
    await test -s "$DIR/holder.pid"
    inside glusterd -p /run/glusterd.pid
    await cli volume list
    # "force": the bricks share one host and the root filesystem.
    cli volume create $VOL disperse-data 8 redundancy 4 $ADDR:"$DIR"/bricks/b{0..11} force
    for o in ${GLUSTER_OPTS:-}; do cli volume set $VOL "${o%%=*}" "${o#*=}"; done
    cli volume start $VOL
    await bricks_up
    nsenter --net="/run/netns/$NS" glusterfs --volfile-server=$ADDR --volfile-id=$VOL \
        --log-file="$DIR/log/client.log" --pid-file="$DIR/client.pid" "$DIR/mnt"
    await client_up
    trap - EXIT
    echo "mounted at $DIR/mnt"
}

case $CMD in
    up) up ;;
    down) down ;;
    cli) cli "$@" ;;
    kill-brick) p=$(cat "$DIR"/run/gluster/vols/$VOL/*-b"$1".pid)
                grep -qx "$p" <<<"$(ours)" && kill -KILL "$p" ;;
    *) echo "usage: $0 up|down DIR" >&2; exit 2 ;;
esac
