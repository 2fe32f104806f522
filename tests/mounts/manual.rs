//! The commands of `docs/operations.md`, as they stand there.

use crate::support::*;

const MANUAL: &str = include_str!("../../docs/operations.md");

/// The blocks of commands under a heading, with `/srv` in the scratch directory.
fn commands(heading: &str) -> Vec<String> {
    let section = MANUAL.split_once(&format!("# {heading}\n")).unwrap().1.split("\n#").next();
    let blocks = section.unwrap().split("```sh\n").skip(1);
    let block = |block: &str| block.split("```").next().unwrap().replace(" /srv/", " $PWD/srv/");
    // What the manual's line in fstab amounts to.
    let mount = r#"mount() { rackfs mount srv/pool "$1"; }"#;
    blocks.map(|text| format!("{mount}\n{}", block(text).replace(">/srv/", ">srv/"))).collect()
}

fn pool_in_srv(flags: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "mkdir -p srv/{{data,backup}}
        rackfs init srv/pool {flags} $(for r in a b c d; do echo --rack srv/disks/${{r}}1,srv/disks/${{r}}2,srv/disks/${{r}}3; done)
        rackfs mount srv/pool srv/data"
    ));
    put(scratch.path("srv/data/early"), 1, MIB);
    scratch
}

#[test]
#[ignore = "needs rsync"]
fn the_disks_are_backed_up_restored_and_copied() {
    let scratch = pool_in_srv("");
    let [back_up, restore] = &commands("The disks")[..] else { panic!("the manual has changed") };
    scratch.sh(back_up);
    put(scratch.path("srv/data/late"), 2, MIB);
    scratch.sh(restore);
    assert_eq!(scratch.sh("rackfs scrub srv/data >&2; ls srv/data"), "early\n");

    scratch.sh(&commands("A copy to run beside the original")[0]);
    put(scratch.path("srv/copy/data/early"), 3, MIB);
    scratch.sh("rackfs scrub srv/data; rackfs scrub srv/copy/data");
    check(scratch.path("srv/data/early"), 1, MIB);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_database_is_backed_up_and_restored() {
    let database = Postgres::start();
    let scratch = pool_in_srv(&format!("--metadata {}", database.url));
    let [back_up, restore] = &commands("The database")[..] else {
        panic!("the manual has changed")
    };
    let run = |block: &str| {
        scratch.sh(&block.replace("postgres://rackfs@db.example/files", &database.url));
    };
    run(back_up);
    put(scratch.path("srv/data/late"), 2, MIB);
    run(restore);
    scratch.adopt_daemons_of("srv/pool");
    assert_eq!(scratch.sh("ls srv/data"), "early\n");
    check(scratch.path("srv/data/early"), 1, MIB);
}
