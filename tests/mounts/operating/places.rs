//! What a node's path really lies on.

use super::*;

#[test]
fn all_nodes_on_one_filesystem_need_no_flag_and_are_not_called_safe() {
    let scratch = Scratch::new();
    assert_says(&scratch.sh("rackfs init pool"), "all 12 nodes share");
    assert_eq!(scratch.sh("mkdir mnt; rackfs mount pool mnt 2>&1; rackfs unmount mnt >&2"), "");
    let text = scratch.sh("rackfs replace pool rack0/node0 spare");
    assert_says(&text, "4 more nodes or 1 more rack, but no disk");
    assert_eq!(scratch.json("rackfs status pool --json")["tolerates_disks"], 0);
}

#[test]
#[ignore = "needs root, to mount disks"]
fn init_refuses_slips_and_warns_of_what_may_be_meant() {
    let scratch = four_disks();
    let _system = system_directory(&scratch);
    scratch.sh("mkdir twin tiny; mount --bind d/0 twin; mount -t tmpfs -o size=128k none tiny");
    let init = |last: &str| {
        format!("rackfs init pool --rack d/0/x --rack d/1/x --rack d/2/x --rack {last}")
    };
    for (last, cause) in [
        ("system/tpyo/x", "the only node on the system disk"),
        ("tiny", "too small"),
        ("twin/x --force", "the same directory"),
        ("twin --force", "one holds the other"),
    ] {
        assert_says(&scratch.refusal(&init(last)), cause);
    }
    for (last, caution) in [
        ("system/tpyo/x --force", "tpyo/x\" lies on the system disk"),
        ("system/meant", "meant\" lies on the system disk"),
        ("twin/y", "rack0/node0 and rack3/node0 share the tmpfs"),
    ] {
        assert_says(&scratch.sh(&init(last)), caution);
        let mount = "mkdir -p mnt; rackfs mount pool mnt 2>&1; rackfs unmount mnt";
        assert_says(&scratch.sh(mount), caution);
        scratch.sh("rm -r pool d/?/*");
    }
}

#[test]
#[ignore = "needs root, to mount disks"]
fn init_says_when_its_first_disk_was_taken_for_the_pools_directory() {
    assert_says(&four_disks().sh("rackfs init d/0 d/1 d/2 d/3"), "d/0\" holds only the config");
    assert!(!four_disks().sh("rackfs init pool d/1 d/2 d/3").contains("holds only the config"));
}

#[test]
#[ignore = "needs root, to mount disks"]
fn a_disk_that_fstab_lists_must_be_mounted() {
    let scratch = four_disks();
    scratch.sh(r#"mkdir 'd/4 th'; printf '#x %s/d/1/x\nLABEL=4 %s/d/4\\040th ext4 nofail\n' "$PWD" "$PWD" >fstab"#);
    // A container may have no /etc/fstab to mount over.
    let init = |first: &str| {
        format!(
            r#"unshare --mount sh -ec 'mount -t tmpfs none /etc; cp fstab /etc; {first}
            rackfs init pool --rack d/1/x --rack d/2/x --rack "d/4 th/x"'"#
        )
    };
    assert_says(&scratch.refusal(&init("")), "nothing is mounted there");
    scratch.sh(&init(r#"mount -t tmpfs none "d/4 th""#));
}

#[test]
#[ignore = "needs root, loop devices and btrfs-progs"]
fn partitions_images_and_subvolumes_of_one_disk_count_as_one() {
    let scratch = four_disks();
    scratch.mount_tmpfs("large", 512);
    // A loop device that is detached while in use goes with its last mount.
    scratch.sh(r#"
        truncate -s 40M d/0/disk; loop=$(losetup --find --show --partscan d/0/disk)
        trap "losetup --detach $loop" EXIT
        for part in 1 2; do
            addpart $loop $part $((part * 40000 - 38000)) 39000
            mknod d/3/p$part b $(tr : ' ' </sys/class/block/${loop#/dev/}p$part/dev)
            mkfs.ext4 -q d/3/p$part; mkdir part$part; mount d/3/p$part part$part
        done
        truncate -s 256M large/image; mkfs.btrfs -q large/image; mkdir btrfs; mount -o loop large/image btrfs
        for name in a b c d; do btrfs -q subvolume create btrfs/$name; done
    "#);
    let racks = "--rack part1 --rack part2 --rack btrfs/a --rack btrfs/b --rack d/1 --rack d/2";
    let said = scratch.sh(&format!("rackfs init mixed --parity 3 {racks}"));
    assert_says(&said, "rack0/node0 and rack1/node0 share the tmpfs");
    assert_says(&said, "rack2/node0 and rack3/node0 share the tmpfs");
    assert_says(&scratch.sh("rackfs status mixed"), "3 more racks, but only 1 disk");

    scratch.sh("rm -r btrfs/[ab]/*; rackfs init pool --parity 1 $(printf -- '--rack %s ' btrfs/?)");
    let usable = number(&scratch.json("rackfs status pool --json")["usable_bytes"]);
    assert!((64 * MIB..=192 * MIB).contains(&usable), "{usable}");
}

#[test]
#[ignore = "needs root, to mount disks"]
fn replace_keeps_a_sound_node_rather_than_take_an_unfit_place() {
    let pool = pool_on(four_disks());
    let _system = system_directory(&pool);
    pool.mount_tmpfs("small", 6);
    pool.mount_tmpfs("crowded", 64);
    pool.sh("fallocate -l 60M crowded/other; ln -s mnt link; mkdir alias; mount --bind d/1 alias");
    for (arguments, cause) in [
        ("system/spare", "lies on the system disk"),
        ("small", "too small"),
        ("crowded/spare", "make room"),
        ("mnt/spare --force", "inside the pool's own mount"),
        ("link/spare --force", "inside the pool's own mount"),
        ("alias/spare --force", "one holds the other"),
    ] {
        assert_refuses(&pool, &format!("rackfs replace pool rack0/node0 {arguments}"), cause);
    }
    assert_eq!(
        pool.sh("rackfs status pool >&2; find system/ small crowded mnt -mindepth 1"),
        "crowded/other\nmnt/file\n"
    );
    let forced = pool.sh("rackfs replace pool rack0/node0 system/spare --force 2>&1");
    assert_says(&forced, "warning: ");
    assert_says(&forced, "Rebuilt 8.0 MiB");
    pool.unmount();
}

#[test]
#[ignore = "needs root, to mount disks"]
fn a_node_moves_in_with_another_only_once_it_is_lost() {
    let pool =
        Pool::local(four_disks(), "--rack d/0/x --rack d/1/x --rack d/2/x --rack d/3/x --parity 2");
    let replace = "rackfs replace pool rack0/node0 d/1/y";
    assert_refuses(&pool, replace, "with rack1/node0, and would be lost with it");
    pool.sh("umount d/0");
    assert_says(&pool.sh(replace), "rack0/node0 and rack1/node0 share");
}

#[test]
#[ignore = "needs root, to mount disks"]
fn the_place_of_an_absent_disk_is_not_filled() {
    // The second is what a container sees, when the disk has failed to mount on its host.
    for absence in ["umount d/0", "umount d/0; mkdir d/bare; mount --bind d/bare d/0"] {
        let scratch = Scratch::new();
        scratch.mount_tmpfs("d", 64);
        (0..4).for_each(|disk| scratch.mount_tmpfs(&format!("d/{disk}"), 64));
        let pool = pool_on(scratch);
        pool.unmount();
        pool.sh(absence);
        assert_eq!(pool.run("rackfs heal pool").code, Some(3));
        assert_eq!(pool.state_of("rack0/node0"), "not-mounted");
        assert_refuses(&pool, "rackfs replace pool rack0/node0", "under its mount point");
        assert_eq!(pool.sh("ls -A d/0"), "");
        pool.mount_tmpfs("d/0", 64);
        pool.sh("rackfs replace pool rack0/node0");
    }
}

#[test]
#[ignore = "needs root, to mount disks"]
fn a_new_disk_may_be_mounted_higher_up_than_the_old() {
    let pool = Pool::local(four_disks(), RACKS);
    pool.mount_tmpfs("new", 64);
    pool.sh("sed -i s,/d/0,/new/node, pool/rackfs.toml; rackfs replace pool rack0/node0");
}

#[test]
#[ignore = "needs root, to mount disks"]
fn a_blank_disk_that_would_make_the_pool_full_is_left_empty() {
    let pool = pool_on(four_disks());
    pool.unmount();
    pool.mount_tmpfs("d/0", 6);
    pool.mount("");
    assert_says(&pool.run("rackfs heal pool").stdout, "left empty, since it is too small");
    put(pool.at("more"), 2, 4 * MIB);
    assert_eq!(pool.sh("ls -A d/0"), "");
    pool.mount_tmpfs("d/0", 64);
    pool.wait_until_healthy();
}

#[test]
#[ignore = "needs root, to mount disks"]
fn one_disk_in_two_slots_is_one_node() {
    let pool = pool_on(four_disks());
    pool.unmount();
    pool.sh("mount --bind d/2 d/1");
    pool.mount("");
    put(pool.at("more"), 2, MIB);
    assert_says(&pool.run("rackfs status pool").stdout, "one disk mounted twice");
    assert_eq!(pool.status()["tolerates_nodes"], 1);
    // Letting go of the second slot must not unlock the first.
    pool.sh("umount --lazy d/1");
    pool.wait_until_healthy();
    assert_ne!(pool.run("flock --nonblock d/2/*-node0 true").code, Some(0));
}

#[test]
#[ignore = "needs root, to mount disks"]
fn a_server_with_a_mistyped_path_names_it_and_so_does_status() {
    let scratch = Scratch::new();
    let _system = system_directory(&scratch);
    (0..4).for_each(|rack| scratch.mount_tmpfs(&format!("pool/rack{rack}/node0"), 64));
    let pool = Pool::served(scratch, "--racks 4 --nodes-per-rack 1 --parity 2");
    pool.servers().kill(1);
    let serve = |path: &str| {
        let mut server = pool.command("rackfs");
        server.args(["serve", "--keys", "keys", "--listen", &pool.servers().address(1), path]);
        server.stdout(std::process::Stdio::null());
        let server =
            server.stderr(std::fs::File::create(pool.path("said")).unwrap()).spawn().unwrap();
        pool.adopt(server.id());
        eventually("it answers", || pool.state_of("rack1/node0") != "dead");
        server
    };
    let mut server = serve("system/tpyo");
    assert_says(&pool.sh("cat said"), "tpyo\" does not exist");
    assert_says(&pool.run("rackfs status pool").stdout, "tpyo\" in place of");
    assert_refuses(&pool, "rackfs replace pool rack1/node0", "tpyo\" lies on the system disk");
    server.kill().and_then(|()| server.wait()).unwrap();

    pool.mount_tmpfs("spare", 64);
    let mut server = serve("spare/node");
    assert!(!pool.sh("rackfs replace pool rack1/node0").contains("in place of"));
    assert_says(&pool.sh("cat pool/rackfs.toml"), "spare/node");
    server.kill().and_then(|()| server.wait()).unwrap();
}

#[test]
fn a_link_does_not_lead_a_node_into_the_pools_own_mount() {
    let pool = Pool::local(Scratch::new(), "");
    pool.sh("rm -r pool/rack0/node0; ln -s $PWD/mnt pool/rack0/node0");
    assert_says(&pool.refusal("rackfs mount pool mnt"), "would hide part of the pool itself");

    // This one leads nowhere until the pool is mounted.
    pool.sh("ln -sfn $PWD/mnt/spare pool/rack0/node0");
    pool.mount("");
    assert_says(
        &pool.run("mkdir mnt/spare; rackfs heal pool").stdout,
        "inside the pool's own mount",
    );
    assert_eq!(pool.sh("ls -A mnt/spare"), "");
    pool.unmount();
}
