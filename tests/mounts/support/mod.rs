//! What the tests share.

mod browser;
mod calls;
mod cluster;
mod copies;
mod daemons;
mod data;
mod http;
mod nodes;
mod pool;
mod postgres;
mod relay;
mod sample;
mod scratch;
mod servers;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub use browser::*;
pub use calls::*;
pub use cluster::*;
pub use data::*;
pub use http::*;
pub use nodes::*;
pub use pool::*;
pub use postgres::*;
pub use relay::*;
pub use scratch::*;
pub use servers::*;

/// Generous, because the machine may be busy. A test that passes never waits it out.
const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `holds` does.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep((started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_secs(1)));
    }
}

/// Sets a flag when it is dropped, so that threads which watch it end also when the test fails.
pub struct Finish<'a>(pub &'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}
