# shellcheck shell=bash disable=SC2154
# What an open page and `rackfs top` cost the daemon. Sourced by run.sh, whose variables it uses.

cpu_ticks() { awk '{ print $14 + $15 }' "/proc/$daemon/stat"; }

# The page's script makes this request, and no other.
watch_for() {
    timeout "$1" script -qc "$RACKFS top $work/rackfs/mnt" /dev/null </dev/null >/dev/null &
    for _ in $(seq "$1"); do
        curl -sf -H 'Accept: text/html' "$2" >/dev/null
        sleep 1
    done
    wait $! || true
}

part_watching() {
    local round before address=127.0.0.1:$((20000 + SRANDOM % 10000)) seconds=$((4 * SECS))
    start_rackfs --metrics "$address"
    head -c "${SIZE_MIB}M" /dev/urandom >"$work/rackfs/mnt/file"
    sync "$work/rackfs/mnt"
    rm -rf "$work/rackfs/pool/rack1/node2"
    "$RACKFS" heal "$work/rackfs/pool" &>/dev/null
    sleep 10
    for ((round = 0; round < ROUNDS; round++)); do
        before=$(cpu_ticks)
        watch_for $seconds "$address"
        record cpu_ms_a_second watched $((10 * ($(cpu_ticks) - before))) $seconds
        before=$(cpu_ticks)
        sleep $seconds
        record cpu_ms_a_second alone $((10 * ($(cpu_ticks) - before))) $seconds
    done
}
