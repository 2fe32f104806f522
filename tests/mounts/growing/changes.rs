//! `add`, `remove`, `balance` and `reshape`.

use nix::sys::signal::Signal;

use super::*;
use crate::fixtures::check_contents;
use crate::independent_reader::read_file;

#[test]
fn a_pool_of_the_first_release_grows_is_reshaped_and_loses_every_disk_that_it_had() {
    let pool = Pool::fixture(1, "low-access");
    put_segments(&pool, 10, MIB);
    pool.mount("");
    under_load(&pool, "mnt", || {
        pool.sh("rackfs add pool --rack pool/rack4/node0,pool/rack4/node1,pool/rack4/node2");
        pool.sh("rackfs add mnt --to rack0 pool/rack0/node3");
        pool.sh("rackfs balance pool");
        let status = pool.status();
        assert!(held(&status, "rack4/node0") > 0 && held(&status, "rack0/node3") > 0, "{status}");
        assert_eq!(pool.stats()["repaired_bytes"], 0, "moves are no repairs");
        assert!(
            (0..10)
                .all(|file| read_file(&pool.path("pool"), &format!("file{file}"))
                    == seeded(file, MIB))
        );

        pool.sh(
            "rm -f pool/rack0/node1/*/*.shard; rackfs heal pool; rackfs remove pool rack0/node1",
        );
        assert_eq!(per_repaired_byte(&pool.stats(), "inter_rack_bytes"), 1.5);
        pool.sh("rackfs reshape pool --stripe 5x3");
        let status = pool.status();
        assert!(
            status["shape"].as_str().unwrap().contains("5 racks × 3")
                && status["unreshaped_bytes"] == 0
        );

        for node in nodes().iter().filter(|node| *node != "rack0/node1") {
            let (rack, name) = node.split_once('/').unwrap();
            if name == "node2" {
                pool.sh(&format!("rm -f pool/{node}/*/*.shard; rackfs heal pool"));
            }
            pool.sh(&format!("rackfs add pool --to {rack} new/{node}; rackfs remove pool {node}"));
        }
    });
    assert_at_the_bound(&pool);
    assert_eq!(pool.sh("find pool/rack[1-3]/node? pool/rack0/node[0-2] -mindepth 1"), "");
    pool.unmount();
    pool.sh("rm -r pool/rack[1-3] pool/rack0/node[0-2] pool/rackfs.toml; rackfs recover pool new/rack2/node0");
    pool.sh("rm -r new/rack1 pool/rack4/node0");
    pool.mount("");
    check_segments(&pool, "mnt", 10, MIB);
    pool.sh("rm mnt/file? mnt/live?");
    check_contents(&pool);
    assert_eq!(pool.json("rackfs heal pool >&2; rackfs scrub pool --json")["state"], "healthy");
}

#[test]
fn a_removal_that_is_killed_goes_on_by_itself_and_one_that_is_cancelled_does_not() {
    let pool = Pool::init("--nodes-per-rack 4 --stripe 4x3");
    put_segments(&pool, 20, 8 * MIB);
    pool.configure("upkeep_mib_per_second = 1");
    pool.mount("");
    let node = (0..4)
        .map(|position| format!("rack1/node{position}"))
        .max_by_key(|node| held(&pool.status(), node))
        .unwrap();
    let begin = || {
        let before = held(&pool.status(), &node);
        let mut command = pool.command("rackfs").args(["remove", "pool", &node]).spawn().unwrap();
        eventually("a shard has moved", || held(&pool.status(), &node) < before);
        command.kill().and_then(|()| command.wait()).unwrap();
    };
    begin();
    assert!(pool.sh("rackfs status pool").contains("leaving"));
    pool.sh(&format!("rackfs remove pool {node} --cancel"));
    assert!(!pool.sh("rackfs status pool").contains("leaving") && held(&pool.status(), &node) > 0);

    begin();
    pool.kill(Signal::SIGKILL);
    pool.sh("sed -i /^upkeep/d pool/rackfs.toml");
    pool.mount("");
    eventually("the node is gone", || nodes_of(&pool.status()).len() == 15);
    assert_eq!(pool.sh(&format!("ls -A pool/{node}")), "");
    assert!(pool.sh(&format!("rackfs remove pool {node}")).contains("already"));
    let status = pool.status();
    assert!(status["state"] == "healthy" && status["unclaimed_bytes"] == 0, "{status}");
    check_segments(&pool, "mnt", 20, 8 * MIB);
}

#[test]
fn slips_are_refused_and_dry_runs_change_nothing() {
    let pool = Pool::local(Scratch::new(), "").filled();
    pool.sh("mkdir full; touch full/letter; rackfs init other");
    let state = || pool.sh("cat pool/rackfs.toml; find . -name label -o -name '*.shard' | sort");
    let before = state();
    for (command, reason) in [
        ("add pool full", "is not empty"),
        ("add pool other/rack0/node0", "is not empty"),
        ("add pool --to rack0 pool/rack1/node1", "is rack1/node1 already"),
        ("add pool --to rack0 pool/rack1/node1/inner", "one holds the other"),
        ("add pool --to rack0 twice twice", "the same directory"),
        ("add pool --to rack0 fine full", "is not empty"),
        ("add pool --to rack7 new", "has no rack7"),
        ("add pool --rack localhost:7420", "are directories"),
        ("add pool a,b", "has a comma"),
        ("remove pool rack0/node0", "the racks would have 2+3+3+3; first add a disk"),
        ("remove pool rack0/node3", "has no rack0/node3"),
        ("remove pool pool/rack0/node0", "and not a path"),
        ("reshape pool --stripe 5x3", "the racks would have 3+3+3+3"),
        ("reshape pool --parity 3", "give --parity 4"),
        ("reshape pool --parity 40", "--code low-access --stripe 4x3 --parity 9"),
        ("reshape pool --stripe 5", "such as 4x3"),
        ("init new --racks 3 --stripe 4x3", "the racks would have 3+3+3"),
        ("init new --racks 99999999 --stripe 4x3", "10000 nodes"),
    ] {
        let outcome = pool.run(&format!("rackfs {command}"));
        assert!(
            outcome.code > Some(0) && outcome.stderr.contains(reason),
            "{command}: {outcome:?}"
        );
    }
    assert_eq!(state(), before);

    pool.sh("rackfs add pool --rack e1,e2,e3");
    let before = pool.listing("pool/rack*/ e? pool/rackfs.toml");
    for command in ["remove pool rack2", "balance pool", "reshape pool --stripe 5x3"] {
        assert!(pool.sh(&format!("rackfs {command} --dry-run")).contains("Would "));
    }
    assert_eq!(pool.listing("pool/rack*/ e? pool/rackfs.toml"), before);
    pool.sh("cp pool/rackfs.toml saved; sed -i 's/e3\"/e3\", \"extra\"/' pool/rackfs.toml");
    assert!(pool.refusal("rackfs status pool").contains("undo the edit"));
    pool.sh("cp saved pool/rackfs.toml; rackfs remove pool rack2; rackfs add pool --rack pool/rack2/node0,x,y");
    pool.mount("");
    pool.check_sample();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn other_mounts_follow_changes_to_a_pool_on_postgres() {
    let database = Postgres::start();
    let pool = Pool::local(Scratch::new(), &format!("--metadata {}", database.url));
    put_segments(&pool, 6, MIB);
    pool.sh("rackfs metadata backup pool; mkdir second-mnt");
    pool.second_config("second");
    pool.mount("");
    pool.sh("rackfs mount second second-mnt");
    check_segments(&pool, "second-mnt", 6, MIB);
    under_load(&pool, "second-mnt", || {
        for node in nodes().iter().step_by(2) {
            let (rack, _) = node.split_once('/').unwrap();
            pool.sh(&format!(
                "rackfs add pool --to {rack} $PWD/new/{node}; rackfs remove pool {node}"
            ));
        }
        pool.sh("rackfs reshape pool --parity 5");
    });
    check_segments(&pool, "second-mnt", 6, MIB);
    for config in ["pool", "second"] {
        let status =
            pool.json(&format!("rackfs scrub {config} >&2 || true; rackfs status {config} --json"));
        assert!(status["state"] == "healthy" && status["tolerates_nodes"] == 5, "{status}");
    }
    pool.leave("second-mnt");
    pool.unmount();
    pool.sh("rackfs metadata move pool journal");
    pool.mount("");
    check_segments(&pool, "mnt", 6, MIB);
}

#[test]
fn the_example_grows_a_pool_and_leaves_nothing() {
    let scratch = Scratch::new();
    let output =
        scratch.sh(r#"mkdir tmp; TMPDIR=$PWD/tmp "$REPOSITORY/examples/grow-a-pool.sh" 16"#);
    assert!(output.contains("5 racks × 3 nodes") && output.ends_with("All files are identical.\n"));
    assert_eq!(scratch.sh("ls -A tmp"), "");
}
