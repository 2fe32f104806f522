//! Tests of the whole stack below FUSE, on simulated disks. `docs/testing.md` says how to run them.

mod campaign;
mod chance;
mod contents;
mod damaged_input;
mod deferred;
mod differences;
mod disk;
mod growth;
mod handover;
mod large;
mod model;
mod node;
mod operation;
#[path = "../../tests/mounts/support/postgres.rs"]
mod postgres;
mod random_operations;
mod repair;
mod rig;
mod scenarios;
mod scrub;
mod side_by_side;
mod slowness;
mod snapshots;
mod two_mounts;
mod unfinished;
mod upgrade;
mod workload;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `test` with each seed of `quick`, or of the range in `RACKFS_SEEDS`, and names those that fail.
fn for_each_seed(quick: Range<u64>, test: impl Fn(u64)) {
    const MAX_FAILURES: usize = 5;
    env_logger::builder().is_test(true).try_init().ok();
    crate::daemon::tune_process();
    let seeds = std::env::var("RACKFS_SEEDS").map_or(quick, |text| {
        parse_seeds(&text).expect("RACKFS_SEEDS is one seed, such as 7, or a range, such as 0..100")
    });
    let fails = |&seed: &u64| {
        fastrand::seed(seed);
        let has_failed = catch_unwind(AssertUnwindSafe(|| test(seed))).is_err();
        if has_failed {
            eprintln!("that was seed {seed}");
        }
        has_failed
    };
    let failed: Vec<u64> = seeds.filter(fails).take(MAX_FAILURES).collect();
    assert!(failed.is_empty(), "seeds {failed:?} failed; replay one with RACKFS_SEEDS=N");
}

fn parse_seeds(text: &str) -> Option<Range<u64>> {
    let seeds = match text.split_once("..") {
        Some((start, end)) => start.parse().ok()?..end.parse().ok()?,
        None => text.parse().ok().map(|seed| seed..seed + 1)?,
    };
    (!seeds.is_empty()).then_some(seeds)
}

fn random_bytes(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}
