//! Keeping the slowest node from setting the pace.

mod bench;
mod latencies;
mod timekeeper;
mod waiter;

pub(super) use bench::{Bench, Trials};
pub(super) use latencies::Latencies;
pub(super) use timekeeper::Timekeeper;
pub(super) use waiter::{Call, Waiter};
