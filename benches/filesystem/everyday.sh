# shellcheck shell=bash disable=SC2154
# Everyday work with a warm cache, beside the filesystem that holds the nodes. Sourced by run.sh.
# Each job runs in a directory that `prepare_everyday` has filled.

prepare_everyday() {
    head -c 256M /dev/urandom >large
    cp "$(command -v git)" program
    cp -a /usr/include tree
    git -C tree init --quiet
    git -C tree add .
    git -C tree -c gc.auto=0 -c user.name=bench -c user.email=bench@localhost commit --quiet --message headers
}

job_reread_large() { cat large large large large >/dev/null; }
job_grep_tree() { grep -rc --exclude-dir=.git needle tree >/dev/null || [ $? = 1 ]; }
job_git_status() { for _ in {1..5}; do git -C tree status --short; done; }
job_run_program() { for _ in {1..100}; do ./program --version; done >/dev/null; }
job_stdio_write() { seq 8000000 >numbers && sync numbers; }
job_write_side_by_side() { "$work/load" side-by-side left right; }
job_read_those_cold() { cold && cat left >/dev/null; }
job_copy_large() { cp --reflink=never large copy && sync copy && rm copy; }
job_copy_tree() { cp -a --reflink=never tree/linux copied && sync copied && rm -r copied; }

# The first round of each job only warms the cache.
part_everyday() {
    local job round subject started native
    native=$(findmnt --noheadings --output FSTYPE --target "$work")
    local -A places=([rackfs]=$work/rackfs/mnt ["$native"]=$work/native)
    start_rackfs ${OPTIONS:+-o "$OPTIONS"}
    mkdir "$work/native"
    for subject in rackfs "$native"; do (cd "${places[$subject]}" && prepare_everyday); done
    for job in ${JOBS:-reread_large grep_tree git_status run_program stdio_write write_side_by_side read_those_cold copy_large copy_tree}; do
        for ((round = 0; round <= ROUNDS; round++)); do
            for subject in rackfs "$native"; do
                started=$EPOCHREALTIME
                (cd "${places[$subject]}" && "job_$job")
                ((round == 0)) || record "${job}_ms" "$subject" "$(since "$started")" 0.001
            done
        done
    done
    rm -rf "$work/native"
}
