//! Other people's filesystem tests: on a healthy pool, with a rack dead, with the write-back cache,
//! on PostgreSQL, and compressed and encrypted.

use crate::support::*;

fn with_a_rack_dead() -> Pool {
    let pool = Pool::mounted("");
    nodes()[3..6].iter().for_each(|node| pool.take_away(node));
    assert_eq!(pool.state_of("rack1/node2"), "dead");
    pool
}

fn pjdfstest(pool: &Pool, flags: &str) {
    pool.remount(&format!("-o suid,dev {flags}"));
    run_pjdfstest(pool);
}

fn run_pjdfstest(pool: &Pool) {
    let report =
        pool.sh(r#"cd mnt; pjdfstest -c "$REPOSITORY/tests/mounts/pjdfstest.toml" -p "$PWD""#);
    let summary = report.lines().last().unwrap();
    println!("{summary}");
    let count = |what: &str| -> usize {
        let (before, _) = summary.split_once(what).unwrap();
        before.split_whitespace().last().unwrap().parse().unwrap()
    };
    assert!(count("failed") == 0 && count("passed") >= 380, "{report}");
}

/// `FSX_OPERATIONS` makes it longer. Pages are dropped all along, so that reads reach the daemon.
fn fsx(pool: &Pool) {
    let report = pool.sh(
        r#"touch mnt/file
        while [ ! -e over ]; do dd if=mnt/file iflag=nocache count=0 status=none; sleep 0.02; done &
        trap 'touch over; wait' EXIT
        fsx -f "$REPOSITORY/tests/mounts/fsx.toml" -S 1 -N "${FSX_OPERATIONS:-5000}" -P . mnt/file"#,
    );
    assert!(report.contains("All operations completed A-OK"), "{report}");
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_on_a_healthy_pool() {
    pjdfstest(&Pool::mounted(""), "");
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_with_a_rack_dead() {
    pjdfstest(&with_a_rack_dead(), "");
}

#[test]
#[ignore = "needs fsx"]
fn fsx_on_a_healthy_pool() {
    fsx(&Pool::mounted(""));
}

#[test]
#[ignore = "needs fsx"]
fn fsx_with_a_rack_dead() {
    fsx(&with_a_rack_dead());
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_with_the_write_back_cache() {
    pjdfstest(&Pool::mounted(""), "-o writeback_cache");
}

#[test]
#[ignore = "needs fsx"]
fn fsx_with_the_write_back_cache() {
    fsx(&Pool::mounted("-o writeback_cache"));
}

fn on_postgres() -> Cluster {
    let cluster = Cluster::new();
    cluster.mount("");
    cluster
}

#[test]
#[ignore = "needs root, pjdfstest and PostgreSQL"]
fn pjdfstest_on_postgres() {
    pjdfstest(&on_postgres(), "");
}

#[test]
#[ignore = "needs fsx and PostgreSQL"]
fn fsx_on_postgres() {
    fsx(&on_postgres());
}

/// Runs a suite beside snapshots and reshapes, one after another for as long as it takes.
fn with_every_layer(suite: impl Fn(&Pool)) {
    let pool = Pool::encrypted("--compress");
    pool.mount(&format!("-o suid,dev {KEY}"));
    let mut upheaval = pool.command("bash");
    upheaval.arg("-ec").arg(
        "until [ -e ended ]; do for code in optimal-update low-access; do
            rackfs snapshot create pool; rackfs reshape pool --code $code; [ -e ended ] || sleep 2
        done; done >upheaval",
    );
    let mut upheaval = upheaval.spawn().unwrap();
    pool.adopt(upheaval.id());
    suite(&pool);
    pool.sh("touch ended");
    assert!(upheaval.wait().unwrap().success());
    pool.sh("rackfs scrub pool");
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_compressed_and_encrypted() {
    with_every_layer(run_pjdfstest);
}

#[test]
#[ignore = "needs fsx"]
fn fsx_compressed_and_encrypted() {
    with_every_layer(fsx);
}
