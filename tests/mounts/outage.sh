#!/bin/bash
# Cuts a rack off, then kills one, each while files are written and read and a node is rebuilt.
# Fails if any operation does, or if the rack does not catch up. Prints the longest stalls.
#
# Usage: sudo RACKFS=target/release/rackfs tests/mounts/outage.sh
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=../../examples/namespaces.sh
. "$(dirname "$0")/../../examples/namespaces.sh"
isolate "$@"

eventually() {
    local deadline=$((SECONDS + 120))
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.1
    done
}

cut_off() {
    ip netns exec "rack$1" nft 'add table inet cut
        add chain inet cut in { type filter hook input priority 0; policy drop; }
        add chain inet cut out { type filter hook output priority 0; policy drop; }'
}
undo_cut_off() { ip netns exec "rack$1" nft delete table inet cut; }
kill_server() { disown "${servers[$1]}" && kill -KILL "${servers[$1]}"; }
undo_kill_server() { serve_rack "$1"; }

write() { dd if=sample of="mnt/$fault-$(($1 % 4))" bs=1M conv=fsync status=none; }
read_back() {
    local part=(bs=1M count=1 "skip=$(($1 % 64))" status=none)
    cmp <(dd if=mnt/data iflag=direct "${part[@]}") <(dd if=data "${part[@]}")
}

# repeat OPERATION: until the file `stop` appears, noting how long each took.
repeat() {
    local round=0 started
    until [ -e stop ]; do
        started=${EPOCHREALTIME/./}
        "$1" $((round++))
        echo $(((${EPOCHREALTIME/./} - started) / 1000)) >>"$1.ms"
        sleep 0.1
    done
}

has_run() { (($(wc -l <write.ms) >= $1 && $(wc -l <read_back.ms) >= $1)); }
is_rebuilding() { compgen -G 'rack1/node0/*/*.shard'; }

make_network
make_pool >/dev/null
fill pool 64
rackfs mount pool mnt
cp mnt/data data
head -c 1M /dev/urandom >sample
limit_uplinks 100mbit

for fault in cut_off kill_server; do
    rm -f stop
    truncate -s 0 write.ms read_back.ms
    repeat write &
    writer=$!
    repeat read_back &
    reader=$!
    eventually has_run 4
    eventually rm -rf rack1/node0
    eventually is_rebuilding
    "$fault" 2
    eventually has_run $(($(cat write.ms read_back.ms | wc -l) + 5))
    "undo_$fault" 2
    touch stop
    wait "$writer"
    wait "$reader"
    eventually rackfs status pool
    echo "$fault: the slowest write took $(sort -n write.ms | tail -1) ms," \
        "the slowest read $(sort -n read_back.ms | tail -1) ms"
done

rackfs scrub pool --json | jq -e '.bad_bytes == 0' >/dev/null || fail "the scrub found damage"
rackfs unmount mnt
kill_server 0
rackfs mount pool mnt -o ro 2>/dev/null
cmp mnt/data data
for file in mnt/{cut_off,kill_server}-{0..3}; do cmp "$file" sample; done
