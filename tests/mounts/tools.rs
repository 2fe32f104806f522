//! Ordinary programs, and the ways they stop.

use std::fs::{self, File};
use std::io::Write;
use std::thread;

use crate::support::*;

/// Runs a script that calls `lose_a_node` in the middle of its work, which goes on meanwhile.
#[track_caller]
fn run_while_a_node_is_deleted(pool: &Pool, script: &str) {
    thread::scope(|scope| {
        let work = scope.spawn(|| {
            pool.sh(&format!(
                "lose_a_node() {{ sync $SCRATCH/mnt; touch $SCRATCH/now; }}\n{script}"
            ))
        });
        eventually("it is time", || pool.path("now").exists() || work.is_finished());
        pool.wipe("rack2/node1");
    });
    pool.wait_until_healthy();
    eventually("the daemon has missed the node", || pool.log().contains("rack2/node1"));
    pool.remount("");
}

#[test]
#[ignore = "needs git"]
fn git_clones_collects_and_checks() {
    let pool = Pool::mounted("");
    pool.make_tree();
    let script = "
        export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test
        git -C tree init -q; git -C tree add .; git -C tree commit -qm first
        git clone -q --no-local tree mnt/clone; cd mnt/clone
        lose_a_node
        for n in 1 2 3 4 5; do echo $n | tee -a src/*.rs; git commit -qam $n; done
        git gc -q --aggressive --prune=now; git fsck --full --strict";
    run_while_a_node_is_deleted(&pool, script);
    assert_eq!(pool.sh("cd mnt/clone; git fsck --full --strict; git status --porcelain"), "");
}

#[test]
#[ignore = "needs sqlite3"]
fn sqlite_in_wal_mode_with_mmap_and_two_writers_while_a_node_dies() {
    let pool = Pool::mounted("");
    let script = "
        insert() {
            { echo 'pragma mmap_size = 100000000;'
              for _ in {1..100}; do echo 'insert into t values (randomblob(9000));'; done
            } | sqlite3 -bail -cmd '.timeout 300000' mnt/db
        }
        sqlite3 mnt/db 'pragma journal_mode = wal; create table t (b)'
        insert
        insert & first=$!
        insert & second=$!
        lose_a_node
        wait $first; wait $second";
    run_while_a_node_is_deleted(&pool, script);
    let query = "pragma journal_mode; pragma integrity_check; select count(*) from t";
    assert_eq!(pool.sh(&format!("sqlite3 mnt/db '{query}'")), "wal\nok\n300\n");
}

#[test]
#[ignore = "needs root, rsync, attr and acl"]
fn a_second_rsync_after_a_remount_finds_nothing() {
    let pool = Pool::mounted("");
    pool.make_tree();
    let script = "
        setfattr -n user.note -v text tree/hard; setfacl -m u:daemon:rw tree/hard
        setfacl -dm g:daemon:rx tree/docs; chown nobody: tree/empty; chmod 3775 tree/empty
        mkfifo tree/fifo; mknod tree/device c 1 3
        # Without -@-1, rsync leaves a time alone if it is right to the second.
        rsync -aHAX -@-1 tree/ mnt/first; lose_a_node; rsync -aHAX -@-1 mnt/first/ mnt/second";
    run_while_a_node_is_deleted(&pool, script);
    assert_eq!(pool.sh("rsync -aHAX --checksum -@-1 --delete -i tree/ mnt/second"), "");
}

#[test]
fn tar_packs_and_unpacks() {
    let pool = Pool::mounted("");
    pool.make_tree();
    let script = "tar --posix -cf mnt/tree.tar tree; lose_a_node; tar -C mnt -xpf mnt/tree.tar";
    run_while_a_node_is_deleted(&pool, script);
    pool.sh("tar -C mnt --compare -f mnt/tree.tar; diff -r tree mnt/tree");
}

#[test]
#[ignore = "needs cc and make"]
fn a_c_program_builds_and_runs() {
    let pool = Pool::mounted("");
    let script = r#"
        cd mnt
        for n in {1..12}; do echo "int f$((n-1))(void); int f$n(void) { return $n + f$((n-1))(); }" >f$n.c; done
        echo 'int f12(void); int f0(void) { return 0; } int main(void) { return f12(); }' >main.c
        echo main: main.o f{1..12}.o >Makefile
        make -s f1.o; lose_a_node; make -sj4"#;
    run_while_a_node_is_deleted(&pool, script);
    assert_eq!(pool.run("make -qC mnt && mnt/main").code, Some(78));
}

#[test]
fn write_x_part_rename_it_while_open_close_and_remount() {
    let (pool, bytes) = (Pool::mounted(""), seeded(1, 3 * MIB));
    let mut file = File::create(pool.at("x.part")).unwrap();
    file.write_all(&bytes[..MIB]).unwrap();
    fs::rename(pool.at("x.part"), pool.at("x")).unwrap();
    file.write_all(&bytes[MIB..]).unwrap();
    drop(file);
    pool.remount("");
    assert_eq!(pool.sh("ls mnt"), "x\n");
    check(pool.at("x"), 1, 3 * MIB);
}

#[test]
fn a_failed_write_out_reaches_fsync_close_and_unmount() {
    let pool = Pool::mounted("");
    let file = File::create(pool.at("file")).unwrap();
    pool.strand_a_write(&file);
    assert_eq!(errno(file.sync_all()), libc::EIO);
    assert_eq!(errno(nix::unistd::close(file)), libc::EIO);
    assert!(pool.run("rackfs unmount mnt").stderr.contains("stays mounted"));
    nodes()[..4].iter().for_each(|node| pool.bring_back(node));
    pool.wait_until_healthy();
    pool.remount("");
    assert!(read_afresh(pool.at("file")).unwrap().ends_with(&seeded(1, MIB)));
}

#[test]
fn stop_by_umount_lazy_unmount_sigint_or_sigterm_with_dirty_data() {
    let pool = Pool::mounted("");
    let stops = [
        "until umount mnt || fusermount3 -u mnt; do sleep 0.1; done",
        "umount -l mnt || fusermount3 -uz mnt",
        "kill -INT $daemon",
        "kill -TERM $daemon",
    ];
    for (seed, stop) in (0..).zip(stops) {
        let daemon = pool.daemon();
        fs::write(pool.at("file"), seeded(seed, 3 * MIB)).unwrap();
        pool.sh(&format!("daemon={daemon}; {stop}"));
        wait_for_end(daemon);
        assert_eq!(pool.sh("ls -A mnt"), "", "after `{stop}`");
        pool.mount("");
        check(pool.at("file"), seed, 3 * MIB);
    }
}

#[test]
#[ignore = "needs root and strace"]
fn unpack_50_000_small_files() {
    // Tracing the mount would slow its every request, so the syncs are counted at a server.
    let pool = Pool::served(Scratch::new(), "");
    pool.mount("");
    let syncs = pool.sh(&format!(
        "mkdir files; seq 1000000 | split -a 4 -l 20 - files/
         strace -f -e trace=fsync,fdatasync,syncfs,sync_file_range -o calls -p {} 2>said &
         until grep -qs attached said; do kill -0 $!; sleep 0.05; done
         tar -c files | tar -C mnt -x
         rackfs unmount mnt; kill $!; wait $! || true
         grep -cE 'sync[a-z_]*\\(' calls",
        pool.servers().process(0)
    ));
    let syncs_a_node = syncs.trim().parse::<usize>().unwrap() / 3;
    let files_a_node = pool.shards("rack0/node0").len();
    println!("{syncs_a_node} syncs and {files_a_node} shard files on each node");
    assert!((1..2000).contains(&syncs_a_node) && files_a_node < 20);
    pool.mount("");
    assert_eq!(fs::read_dir(pool.at("files")).unwrap().count(), 50_000);
    pool.sh("cmp <(cat files/aaa? files/cu??) <(cat mnt/files/aaa? mnt/files/cu??)");
}
