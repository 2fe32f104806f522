//! Pools that are wider than their stripes, and that change while they are mounted.

mod changes;
mod healing;
mod room;
mod servers;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use serde_json::Value;

use crate::support::*;

fn nodes_of(status: &Value) -> &[Value] {
    status["nodes"].as_array().unwrap()
}

/// What the metadata places on a node.
fn held(status: &Value, node: &str) -> usize {
    number(&nodes_of(status).iter().find(|one| one["name"] == node).unwrap()["shard_bytes"])
}

/// Writes files, each in a segment of its own.
fn put_segments(pool: &Pool, count: usize, length: usize) {
    for file in 0..count {
        pool.mount("");
        put(pool.at(format!("file{file}")), file as u64, length);
        pool.unmount();
    }
}

fn check_segments(pool: &Pool, point: &str, count: usize, length: usize) {
    for file in 0..count {
        check(pool.path(format!("{point}/file{file}")), file as u64, length);
    }
}

/// Runs `work` while another thread rewrites, syncs and checks files in the mount.
fn under_load(pool: &Pool, point: &str, work: impl FnOnce()) {
    let (is_over, path) =
        (AtomicBool::new(false), |round: u64| pool.path(format!("{point}/live{}", round % 8)));
    let length = |round: u64| 1 + (round as usize * 77_777) % 400_000;
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|&round| round < 16 || !is_over.load(Relaxed)) {
                put(path(round), round, length(round));
                let oldest = round.saturating_sub(7);
                check(path(oldest), oldest, length(oldest));
                thread::sleep(std::time::Duration::from_millis(20));
            }
        });
        let _finish = Finish(&is_over);
        work();
    });
}

/// Every repair of one node so far has sent exactly what its shape's bound allows.
fn assert_at_the_bound(pool: &Pool) {
    let stats = pool.stats();
    assert!(number(&stats["repaired_bytes"]) > 0, "{stats}");
    assert_eq!(stats["inter_rack_bytes"], stats["bound_bytes"], "{:?}", pool.repairs());
}
