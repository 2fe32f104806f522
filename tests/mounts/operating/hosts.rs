//! Hosts that are not as they should be: read-only, full, or shared between a user and root.

use super::*;

#[test]
#[ignore = "needs root, to mount disks"]
fn a_pool_is_mounted_though_its_directory_takes_no_files() {
    for fault in ["mount -o remount,ro pool", "mount -o remount,nr_inodes=2 pool"] {
        let scratch = four_disks();
        scratch.mount_tmpfs("pool", 1);
        let pool = Pool::local(scratch, RACKS);
        let said =
            pool.sh(&format!("{fault}; rackfs mount pool mnt 2>&1; cp $(command -v rackfs) ."));
        assert_says(&said, "no log can be kept");
        put(pool.at("file"), 1, MIB);
        pool.sh("rm -r d/0/*; rackfs heal mnt");
        assert!(pool.status()["mount_point"].is_string());
        assert_says(&pool.run(&format!("{AS_NOBODY} ./rackfs scrub pool")).stderr, "another user");
        assert_refuses(&pool, "mkdir -p again; rackfs mount pool again", "already mounted");
        pool.unmount();

        pool.sh("for disk in d/?; do mount -o remount,ro $disk; done; rackfs mount pool mnt -o ro");
        check(pool.at("file"), 1, MIB);
        pool.unmount();
    }
}

#[test]
#[ignore = "needs root, to be two users"]
fn what_root_makes_in_a_users_pool_is_the_users() {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "cp $(command -v rackfs) .; mkdir home mnt; chown nobody home
        {AS_NOBODY} ./rackfs init home/pool; chmod 640 home/pool/rackfs.toml
        rackfs mount home/pool mnt"
    ));
    put(scratch.path("mnt/file"), 1, MIB);
    scratch.sh("rackfs replace mnt rack0/node0 home/spare");
    scratch.leave("mnt");
    scratch.sh("rm -r home/pool/rack1; rackfs scrub home/pool");
    assert_eq!(scratch.sh("find home ! -user nobody; stat -c %a home/pool/rackfs.toml"), "640\n");
    scratch.sh(&format!("{AS_NOBODY} ./rackfs scrub home/pool"));

    // The config is the user's to edit, so it must not gain them a directory that they cannot make.
    scratch.sh("rackfs replace home/pool rack0/node0 elsewhere");
    assert_eq!(scratch.sh("find elsewhere ! -user root"), "");
}

#[test]
#[ignore = "needs root, loop devices and xfsprogs"]
fn a_filesystem_that_has_shut_down_is_a_dead_node() {
    let scratch = four_disks();
    scratch.sh("truncate -s 64M image; mkfs.ext4 -q image; mount -o loop image d/0");
    let pool = pool_on(scratch);
    pool.sh(
        "test $(findmnt -no FSTYPE --mountpoint d/0 | tail -n 1) = ext4; xfs_io -xc shutdown d/0",
    );
    assert_eq!(pool.state_of("rack0/node0"), "dead");
    assert!(pool.status()["nodes"][0]["total_bytes"].is_null());
    check(pool.at("file"), 1, 16 * MIB);
}
