#!/bin/bash
# Saves pictures of the live page, from real pools. The README's is rebuilding.png.
#   screenshots.sh [DIRECTORY]
#
#   RACKFS  the binary to run  [rackfs]
set -euo pipefail

output=$(realpath "${1:-.}") rackfs=${RACKFS:-rackfs} address=127.0.0.1:$((20000 + SRANDOM % 10000))
work=$(mktemp -d)
trap '! mountpoint -q "$work/mnt" || "$rackfs" unmount "$work/mnt"; rm -rf "$work"' EXIT
mkdir "$work/mnt"

# shoot NAME WIDTH,HEIGHT [FLAG]
shoot() {
    local flags=(--headless --disable-gpu --hide-scrollbars --disable-background-networking
        '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' "--user-data-dir=$work/browser")
    ((EUID != 0)) || flags+=(--no-sandbox)
    chromium "${flags[@]}" --window-size="$2" --screenshot="$output/$1.png" "${@:3}" "http://$address/" &>/dev/null
}

# start FLAG…: its rebuilds are slowed down, so that there is time for the pictures.
start() {
    "$rackfs" init "$work/pool" "$@" >/dev/null
    sed -i '1i upkeep_mib_per_second = 4' "$work/pool/rackfs.toml"
    "$rackfs" mount "$work/pool" "$work/mnt" --metrics "$address"
    head -c 1G /dev/urandom >"$work/mnt/file"
    sync "$work/mnt"
}

start
shoot healthy 1100,640
rm -rf "$work/pool/rack1/node2"
sleep 12
shoot rebuilding 1100,790
shoot phone-dark 500,1400 --blink-settings=preferredColorScheme=0
"$rackfs" unmount "$work/mnt"
rm -r "$work/pool"

start --racks 100 --nodes-per-rack 3 --stripe 4x3
# Those that hold the most, so that there is something to rebuild.
for node in $("$rackfs" status --json "$work/pool" | jq -r '.nodes | sort_by(-.shard_bytes)[0, 20, 40].name'); do
    rm -rf "${work:?}/pool/$node"
done
until curl -s -H 'Accept: text/html' "$address" | grep 'class="flow"' >/dev/null; do sleep 0.5; done
shoot hundred-racks 1100,950
