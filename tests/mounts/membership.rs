//! Nodes that are replaced, moved, swapped or not ours, and the config that lists them.

use std::fs;

use crate::support::*;

#[test]
fn replace_fills_a_blank_disk_in_the_same_place_or_in_another() {
    for is_mounted in [true, false] {
        let pool = Pool::local(Scratch::new(), "").filled();
        let before = pool.fingerprint("rack1/node2");
        if is_mounted {
            pool.mount("--heal off");
        }
        pool.wipe("rack1/node2");
        pool.sh("rackfs replace pool rack1/node2");
        assert_eq!(pool.fingerprint("rack1/node2"), before);

        pool.take_away("rack1/node2");
        pool.sh("mkdir 'new disk'; rackfs replace pool rack1/node2 'new disk'");
        assert_eq!(pool.fingerprint("../new disk"), before);
        assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
        if is_mounted {
            pool.unmount();
        }
        nodes()[8..].iter().for_each(|node| pool.take_away(node));
        pool.mount("");
        pool.check_sample();
    }
}

#[test]
fn replace_refuses_what_would_lose_data() {
    let pool = Pool::local(Scratch::new(), "").filled();
    pool.sh("mkdir used; touch used/file; cp pool/rackfs.toml before");
    for (arguments, cause) in [
        ("rack1/node2 used", "is not empty"),
        ("rack1/node2 pool/rack0/node0", "is rack0/node0 already"),
        ("rack9/node0", "has no rack9/node0"),
    ] {
        let outcome = pool.run(&format!("rackfs replace pool {arguments}"));
        assert!(outcome.code == Some(1) && outcome.stderr.contains(cause), "{outcome:?}");
    }
    assert_eq!(pool.sh("cmp before pool/rackfs.toml; rackfs status pool >&2; ls used"), "file\n");
}

#[test]
fn swapped_disks_are_recognised_with_a_warning_if_they_changed_racks() {
    let pool = Pool::with_sample();
    let swap = |a, b| pool.sh(&format!("cd pool; mv {a} spare; mv {b} {a}; mv spare {b}"));
    swap("rack0/node0", "rack0/node1");
    assert!(!pool.sh("rackfs status pool").contains("move it back"));
    swap("rack1/node0", "rack2/node2");
    pool.mount("");
    pool.check_sample();
    put(pool.at("file"), 1, MIB);
    assert_eq!(pool.sh("rackfs status pool").matches("move it back").count(), 2);
    eventually("the log warns", || pool.log().contains("until it is moved back"));
    assert_eq!(pool.json("rackfs scrub pool --json")["bad_bytes"], 0);
    assert_eq!(pool.stats()["repaired_bytes"], 0);
}

#[test]
fn another_pools_node_and_unknown_files_are_never_touched() {
    let (pool, other) = (Pool::with_sample(), Pool::with_sample());
    pool.sh(&format!(
        "rm -r pool/rack0/node0 pool/rack0/node1/*; cp -a {:?} pool/rack0/; echo mine >pool/rack0/node1/notes",
        other.node("rack0/node0")
    ));
    let contents = || pool.listing("pool/rack0/node[01]");
    let before = contents();
    pool.mount("");
    pool.check_sample();
    put(pool.at("file"), 1, MIB);
    for (command, code) in [("heal pool", 3), ("scrub pool", 3), ("replace pool rack0/node0", 1)] {
        assert_eq!(pool.run(&format!("rackfs {command}")).code, Some(code), "{command}");
    }
    assert_eq!([pool.state_of("rack0/node0"), pool.state_of("rack0/node1")], ["foreign"; 2]);
    pool.unmount();
    assert_eq!(contents(), before);
}

#[test]
fn a_pool_can_be_moved_as_a_whole() {
    let pool = Pool::local(Scratch::new(), "").filled();
    pool.sh("mv pool 'пул, moved'; rackfs mount 'пул, moved' mnt; rackfs status mnt");
    pool.check_sample();
    pool.unmount();
}

#[test]
fn a_lost_config_is_rebuilt_from_the_labels() {
    let pool = Pool::local(Scratch::new(), "--racks 5 --nodes-per-rack 2 --parity 4").filled();
    pool.sh("mv pool/rackfs.toml lost; rm -r pool/rack0");
    assert!(pool.refusal("rackfs mount pool mnt").contains("rackfs recover"));
    pool.sh("rackfs recover pool; cmp lost pool/rackfs.toml");
    assert!(pool.refusal("rackfs recover pool").contains("exists"));
    pool.mount("");
    pool.check_sample();
}

#[test]
fn one_node_is_enough_to_rebuild_a_lost_pool_directory() {
    let racks = "--rack 'a 1,a 2' --rack ディスク,b --rack c1,c2 --rack d1,d2";
    let pool = Pool::init(racks).filled();
    pool.sh("rm -r pool; rackfs recover pool c2; rackfs status pool");
    pool.mount("");
    pool.check_sample();
}

#[test]
fn a_config_saved_on_windows_works_and_a_mistake_names_its_line() {
    let pool = Pool::local(Scratch::new(), "").filled();
    let path = pool.path("pool/rackfs.toml");
    let text = fs::read_to_string(&path).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    fs::write(&path, windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    pool.sh("rackfs status pool; rackfs replace pool rack0/node0 elsewhere; rackfs status pool");

    fs::write(&path, format!("# A note.\nscrub_days = 7\n{text}")).unwrap();
    assert!(pool.refusal("rackfs mount pool mnt").contains("line 2: there is no setting"));
    fs::write(&path, text.replace("parity = 4", "parity = 5")).unwrap();
    assert!(pool.refusal("rackfs mount pool mnt").contains("so undo the edit"));
}
