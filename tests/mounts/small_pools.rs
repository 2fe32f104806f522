//! What `plan` and `init` promise, held against real pools; and `docs/small-pools.md` as it stands.

use std::fs;

use nix::sys::signal::Signal::SIGKILL;
use nix::sys::statvfs::statvfs;

use crate::support::*;

const MANUAL: &str = include_str!("../../docs/small-pools.md");
const MOUNT: &str = "rackfs mount srv/pool srv/data";

/// Checks what an example says that `plan` prints, and returns its other blocks of commands.
fn example(scratch: &Scratch, heading: &str) -> Vec<String> {
    let section = MANUAL.split_once(&format!("## {heading}\n")).unwrap().1.split("\n#").next();
    let mut blocks = section
        .unwrap()
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.split_once('\n').unwrap().1.replace(" /srv/", " $PWD/srv/"));
    let (printed, expected) = (scratch.sh(&blocks.next().unwrap()), blocks.next().unwrap());
    assert!(printed.contains(&expected), "{printed}");
    scratch.sh("mkdir srv");
    blocks.collect()
}

fn lose(scratch: &Scratch, disk: &str) {
    scratch.leave("srv/data");
    scratch.sh(&format!("rm -r srv/disks/{disk}; touch srv/disks/{disk}; {MOUNT}"));
}

#[test]
fn three_disks_take_writes_without_one() {
    let scratch = Scratch::new();
    scratch.sh(&example(&scratch, "Three disks")[0]);
    put(scratch.path("srv/data/before"), 1, MIB);
    lose(&scratch, "a");
    put(scratch.path("srv/data/after"), 2, MIB);
    scratch.leave("srv/data");
    scratch.sh(MOUNT);
    check(scratch.path("srv/data/before"), 1, MIB);
    check(scratch.path("srv/data/after"), 2, MIB);
}

#[test]
fn five_disks_take_writes_without_one_and_are_read_without_two() {
    let scratch = Scratch::new();
    scratch.sh(&example(&scratch, "Five disks")[0]);
    lose(&scratch, "a");
    put(scratch.path("srv/data/file"), 1, MIB);
    lose(&scratch, "c");
    check(scratch.path("srv/data/file"), 1, MIB);
    assert!(fs::write(scratch.path("srv/data/late"), "text").is_err());
}

#[test]
fn three_machines_take_writes_without_one() {
    let scratch = Scratch::new();
    let [keys, serve, init] = &example(&scratch, "Three machines with two disks each")[..] else {
        panic!("the manual has changed")
    };
    scratch.sh(keys);
    let network = format!("127.{}.{}.", fastrand::u8(1..255), fastrand::u8(1..255));
    let start = |machine: u8| {
        let serve = serve.replace("10.0.0.1", &format!("{network}{machine}"));
        let serve = serve.trim().replace("/disks/", &format!("/disks{machine}/"));
        let server = scratch.sh(&format!("{serve} >said{machine} 2>log{machine} & echo $!"));
        let server = server.trim().parse().unwrap();
        scratch.adopt(server);
        let said = || fs::read_to_string(scratch.path(format!("said{machine}")));
        eventually("the server listens", || said().is_ok_and(|said| said.contains(&network)));
        server
    };
    let servers = [1, 2, 3].map(start);
    scratch.sh(&init.replace("10.0.0.", &network));
    put(scratch.path("srv/data/before"), 1, MIB);
    signal(servers[0], SIGKILL);
    put(scratch.path("srv/data/after"), 2, MIB);
    scratch.leave("srv/data");
    scratch.sh(MOUNT);
    check(scratch.path("srv/data/before"), 1, MIB);
    check(scratch.path("srv/data/after"), 2, MIB);
}

#[test]
fn writes_stop_exactly_where_plan_and_init_say() {
    for (flags, said) in [
        ("--racks 2 --nodes-per-rack 1", "a third disk"),
        ("--racks 3 --nodes-per-rack 1", "need every node; with 1 out the pool is read-only"),
        ("--racks 2 --nodes-per-rack 2", "with 1 node out, but not a whole rack; with 2 out"),
        ("--racks 3 --nodes-per-rack 2 --parity 2", "`write_quorum = 4`"),
    ] {
        let scratch = Scratch::new();
        for command in ["plan", "init pool"] {
            let printed = scratch.sh(&format!("rackfs {command} {flags}"));
            assert!(printed.contains(said), "{printed}");
        }
        let plan = scratch.json(&format!("rackfs plan --json {flags}"));
        let spare = number(&plan["writable_without_nodes"]);
        for (out, node) in scratch.sh("mkdir mnt; ls -d pool/rack*/node*").lines().enumerate() {
            scratch.sh(&format!("rm -r {node}; touch {node}; rackfs mount pool mnt"));
            let is_writable = scratch.run("echo >mnt/file; sync mnt/file").code == Some(0);
            scratch.sh("rackfs unmount mnt");
            assert_eq!(is_writable, out < spare, "{flags}, without {node}");
            if !is_writable {
                break;
            }
        }
    }
}

#[test]
#[ignore = "needs root, to mount disks"]
fn the_room_that_plan_and_init_give_is_what_df_shows() {
    let scratch = Scratch::new();
    for (disk, mebibytes) in [("a", 64), ("b", 64), ("c", 96), ("d", 128)] {
        scratch.mount_tmpfs(disk, mebibytes);
    }
    let plan = scratch.json("rackfs plan --json 64MiB 64MiB 96MiB 128MiB");
    let made = scratch.sh("rackfs init pool a b c d; mkdir mnt; rackfs mount pool mnt");
    let df = statvfs(&scratch.path("mnt")).unwrap();
    let available = (df.blocks_available() * df.fragment_size()) as usize;
    assert!(number(&plan["usable_bytes"]).abs_diff(available) < MIB / 16, "{plan} {available}");
    assert_eq!(number(&plan["stranded_bytes"]), 96 * MIB);
    let room = made.lines().find_map(|line| line.strip_prefix("Room")).unwrap().trim();
    let (usable, rest) = room.split_once(' ').unwrap();
    assert!((usable.parse::<f64>().unwrap() - available as f64 / MIB as f64).abs() < 0.2, "{made}");
    assert!(rest.starts_with("MiB usable of 352.0 MiB; 96.0 MiB is stranded"), "{made}");
}
