#!/bin/bash
# Usage: janitor.sh DIRECTORY SECONDS
#
# Cleans up after one test, however it ends: when standard input closes, or after SECONDS, which
# turns a hung mount into errors. Each line of input is the id of a process that the test started.
directory=$1 deadline=$2 processes=()

while ((SECONDS < deadline)) && read -r -t $((deadline - SECONDS)) id; do
    processes+=("$id")
done
((SECONDS < deadline)) || echo "the test in $directory took over $deadline s; ending it" >&2

for id in "${processes[@]}"; do
    # An id may have been reused, but only the test's processes carry this variable.
    if grep -qsxzF "SCRATCH=$directory" "/proc/$id/environ"; then
        kill -KILL "$id" 2>/dev/null
    fi
done
grep -oP "^(\S+ ){4}\K\Q${directory// /\\040}\E/\S+" /proc/self/mountinfo | tac | while read -r point; do
    point=$(printf %b "${point//\\/\\0}")
    # A frozen filesystem would outlive its unmount, and keep those who wait for it.
    [[ $point != "$directory/disk" ]] || fsfreeze --unfreeze "$point" 2>/dev/null
    umount --lazy --no-canonicalize "$point" 2>/dev/null || fusermount3 -uzq "$point"
done
# A daemon that was just unmounted may still be making its last commit.
for _ in 1 2 3 4 5; do
    rm -rf --one-file-system "$directory" 2>/dev/null && exit
    chmod -R u+rwX "$directory"
    sleep 1
done
exit 1
