//! Disks that fail in ways less tidy than `rm -rf`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt, symlink};
use std::thread;

use nix::sys::signal::Signal;

use crate::support::*;

/// A mounted pool with one file of exactly one stripe, and the nodes of its first data shard and
/// of a parity shard.
fn one_stripe(flags: &str) -> (Pool, String, String) {
    let pool = Pool::mounted("");
    put(pool.at("file"), 1, 8 * MIB);
    pool.remount(flags);
    let file = seeded(1, 8 * MIB);
    let role = |node: &String| {
        let shard = fs::read(&pool.shards(node)[0]).unwrap();
        file.chunks(MIB).position(|chunk| chunk[..64] == shard[..64])
    };
    let [data, parity] =
        [Some(0), None].map(|wanted| nodes().into_iter().find(|node| role(node) == wanted));
    (pool, data.unwrap(), parity.unwrap())
}

#[test]
fn delete_one_shard_and_flip_a_byte_in_a_helpers_shard() {
    let (pool, lost, _) = one_stripe("--heal read");
    let helper = nodes().into_iter().find(|node| node[..5] != lost[..5]).unwrap();
    let before = [pool.fingerprint(&lost), pool.fingerprint(&helper)];
    // In each row, since the repair reads only half of them.
    (0..16).for_each(|row| flip(&pool.shards(&helper)[0], row << 16));
    fs::remove_file(&pool.shards(&lost)[0]).unwrap();
    check(pool.at("file"), 1, 8 * MIB);
    assert_eq!([pool.fingerprint(&lost), pool.fingerprint(&helper)], before);
    assert!(per_repaired_byte(&pool.stats(), "inter_rack_bytes") > 1.5);
}

#[test]
fn flip_bytes_in_a_data_shard_a_parity_shard_and_a_label_and_truncate_a_shard() {
    let (pool, data, parity) = one_stripe("--heal read");
    let (data_before, parity_before) = (pool.fingerprint(&data), pool.fingerprint(&parity));
    let is_logged = |node: &str| {
        pool.stats();
        pool.repairs().iter().any(|line| line["node"] == node && line["cause"] == "corrupt")
    };

    flip(&pool.shards(&data)[0], 123_456);
    check(pool.at("file"), 1, 8 * MIB);
    assert_eq!(pool.fingerprint(&data), data_before);
    assert!(is_logged(&data));

    File::options().write(true).open(&pool.shards(&data)[0]).unwrap().set_len(1000).unwrap();
    check(pool.at("file"), 1, 8 * MIB);
    assert_eq!(pool.fingerprint(&data), data_before);

    flip(&pool.shards(&parity)[0], 654_321);
    let report = pool.json("rackfs scrub pool --json");
    assert!(report["repaired_bytes"] == MIB && report["state"] == "healthy", "{report}");
    assert_eq!(pool.fingerprint(&parity), parity_before);
    assert!(is_logged(&parity));

    let label = pool.node(&data).join("label");
    let label_before = fs::read(&label).unwrap();
    flip(&label, 20);
    check(pool.at("file"), 1, 8 * MIB);
    eventually("the label is rewritten", || fs::read(&label).unwrap() == label_before);
    eventually("the log says why", || pool.log().contains("is unlabelled"));
}

#[test]
#[ignore = "needs target/ on a block device"]
fn read_everything_then_scrub() {
    let pool = Pool::local(Scratch::on_disk(), "").filled();
    pool.mount("");
    pool.check_sample();
    pool.sh("cat pool/rack?/node?/*/*.shard >/dev/null");
    let before = pool.bytes_read_from_disks();
    let checked = number(&pool.json("rackfs scrub pool --json")["checked_bytes"]);
    assert!(checked >= 15 * MIB);
    assert!(pool.bytes_read_from_disks() - before >= checked);
}

#[test]
fn take_a_node_away_delete_and_overwrite_files_and_bring_it_back() {
    let pool = Pool::mounted("");
    put(pool.at("deleted"), 1, 4 * MIB);
    put(pool.at("overwritten"), 2, 4 * MIB);
    pool.remount("");
    let leftovers = pool.shards("rack1/node1");
    pool.take_away("rack1/node1");
    fs::remove_file(pool.at("deleted")).unwrap();
    put(pool.at("overwritten"), 3, MIB);
    eventually("the old segment is dropped", || pool.shards("rack0/node0").len() == 1);
    pool.bring_back("rack1/node1");
    eventually("its leftovers are gone", || leftovers.iter().all(|shard| !shard.exists()));
    pool.wait_until_healthy();
    pool.unmount();

    nodes()[8..].iter().for_each(|node| pool.take_away(node));
    pool.mount("");
    assert_eq!(pool.sh("ls mnt"), "overwritten\n");
    check(pool.at("overwritten"), 3, MIB);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn unmount_one_nodes_filesystem_leaving_the_empty_mount_point() {
    let scratch = Scratch::new();
    scratch.mount_tmpfs("disk", 256);
    let attach = "mkdir -p pool/rack2/node0; mount --bind disk pool/rack2/node0";
    scratch.sh(attach);
    let pool = Pool::init_in(scratch, "").filled();
    pool.mount("");
    pool.sh("umount --lazy pool/rack2/node0");
    for seed in 0..2 {
        put(pool.at("file"), seed, MIB);
        pool.check_sample();
        assert_eq!(pool.run("rackfs heal pool").code, Some(3));
        assert_eq!(pool.state_of("rack2/node0"), "not-mounted");
        pool.remount("");
    }
    assert_eq!(pool.sh("ls -A pool/rack2/node0"), "");
    pool.sh(attach);
    pool.wait_until_healthy();
}

#[test]
#[ignore = "needs root, to mount disks"]
fn fit_a_blank_disk_on_purpose_and_follow_the_refusals_advice() {
    let scratch = Scratch::new();
    scratch.mount_tmpfs("pool/rack0/node2", 256);
    let pool = Pool::local(scratch, "").filled();
    let before = pool.fingerprint("rack0/node2");
    pool.sh("umount pool/rack0/node2");
    let refusal = pool.run("rackfs heal pool").stdout;
    assert!(pool.shards("rack0/node2").is_empty());
    pool.sh(refusal.split('`').find(|part| part.starts_with("rackfs replace")).unwrap());
    assert_eq!(pool.fingerprint("rack0/node2"), before);
    pool.sh("rackfs status pool");
}

#[test]
fn a_node_hangs_on_a_fifo_in_place_of_a_shard() {
    let (pool, data, _) = one_stripe("--heal read");
    let (before, shard) = (pool.fingerprint(&data), pool.shards(&data).remove(0));
    pool.sh(&format!("mkfifo fifo; mv fifo {shard:?}"));
    check(pool.at("file"), 1, 8 * MIB);
    pool.sh("rackfs status pool");
    pool.unmount();
    assert!(shard.is_file());
    assert_eq!(pool.fingerprint(&data), before);
}

#[test]
fn a_node_hangs_on_a_stopped_fuse_daemon() {
    let (under, scratch) = (Pool::mounted(""), Scratch::new());
    scratch.sh("mkdir -p pool/rack1");
    symlink(under.at(""), scratch.path("pool/rack1/node0")).unwrap();
    let pool = Pool::init_in(scratch, "").filled();
    pool.configure("node_timeout_seconds = 3");
    pool.mount("");
    signal(under.daemon(), Signal::SIGSTOP);
    pool.check_sample();
    // With a deadline for each of these, the test would run into its own.
    (0..250).for_each(|seed| put(pool.at("file"), seed, 100));
    eventually("it is dead", || pool.state_of("rack1/node0") == "dead");
    pool.remount("");
    check(pool.at("file"), 249, 100);
    signal(under.daemon(), Signal::SIGCONT);
    pool.wait_until_healthy();
}

#[test]
fn a_disk_that_hangs_under_small_reads_keeps_neither_them_nor_the_daemon() {
    const LENGTH: usize = 8 * MIB;
    let (under, scratch) = (Pool::mounted(""), Scratch::new());
    // The first segment of the first mount has data on this node.
    scratch.sh("mkdir -p pool/rack2");
    symlink(under.at(""), scratch.path("pool/rack2/node0")).unwrap();
    let pool = Pool::init_in(scratch, "");
    pool.configure("node_timeout_seconds = 3");
    pool.mount("");
    put(pool.at("file"), 1, LENGTH);
    let (daemon, expected) = (pool.daemon(), seeded(1, LENGTH));
    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.at("file"));
    let file = file.unwrap();
    signal(under.daemon(), Signal::SIGSTOP);
    // More readers on each chunk than may go to the disk themselves.
    thread::scope(|scope| {
        for offset in (0..LENGTH).step_by(MIB / 8) {
            let (file, expected) = (&file, &expected[offset..][..4096]);
            scope.spawn(move || {
                let mut block = [0; 4096];
                file.read_exact_at(&mut block, offset as u64).unwrap();
                assert!(block == expected, "wrong bytes at {offset}");
            });
        }
    });
    drop(file);
    assert!(number(&pool.stats()["repaired_bytes"]) > 0, "no read needed the hung disk");
    eventually("it unmounts", || pool.run("umount -i mnt || fusermount3 -u mnt").code == Some(0));
    eventually("the daemon has finished", || pool.log().contains("everything is committed"));
    signal(under.daemon(), Signal::SIGCONT);
    wait_for_end(daemon);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn a_node_turns_read_only_or_fills_up_from_outside() {
    let disk = "pool/rack0/node0";
    for (fault, cure, state) in [
        (format!("mount -o remount,ro {disk}"), format!("mount -o remount,rw {disk}"), "read-only"),
        (format!("! cat /dev/zero >{disk}/filler"), format!("rm {disk}/filler"), "full"),
    ] {
        let pool = Pool::on_small_disks(|_| 64).filled();
        flip(&pool.shards("rack0/node0")[0], 0);
        pool.sh(&fault);
        pool.mount("");
        put(pool.at("new"), 1, 9 * MIB);
        // The bad block cannot be written back, or only where it takes no new room.
        pool.run("rackfs scrub pool");
        pool.check_sample();
        check(pool.at("new"), 1, 9 * MIB);
        assert_eq!(pool.state_of("rack0/node0"), state);

        // With four others gone, the last stripes can be read only with its help.
        nodes()[8..].iter().for_each(|node| drop(pool.sh(&format!("umount -l pool/{node}"))));
        check(pool.at(format!("sample/{}", 9 * MIB)), 9 * MIB as u64, 9 * MIB);
        pool.sh(&cure);
        eventually("it is online", || pool.state_of("rack0/node0") == "online");
    }
}

#[test]
#[ignore = "needs root, to mount disks"]
fn nodes_on_tmpfs_or_overlayfs_or_without_fallocate_and_o_direct() {
    let scratch = Scratch::new();
    scratch.mount_tmpfs("pool/rack0", 512);
    scratch.mount_tmpfs("layers", 512);
    scratch.sh("
        mkdir layers/{lower,upper,work} pool/rack{1,2}
        mount -t overlay -o lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work none pool/rack1
        # It has neither fallocate nor O_DIRECT, nor even a size.
        mount -t ramfs none pool/rack2
    ");
    let pool = Pool::init_in(scratch, "").filled();
    pool.mount("--heal read");
    for node in ["rack0/node0", "rack1/node0", "rack2/node0"] {
        let before = pool.fingerprint(node);
        pool.wipe(node);
        pool.check_sample();
        assert_eq!(pool.fingerprint(node), before, "{node}");
    }
    pool.sh("rackfs scrub pool");
}
