//! Histograms of how long things take. Adding to one takes no lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// In microseconds: from a cached answer to a node's deadline.
const BOUNDS: [u64; 12] =
    [30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000];

#[derive(Default)]
pub(crate) struct Histogram {
    /// The last is for what is beyond all bounds.
    counts: [AtomicU64; BOUNDS.len() + 1],
    nanoseconds: AtomicU64,
}

/// Adds its age to a histogram when it is dropped.
pub(crate) struct Timer(Arc<Histogram>, Instant);

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Total {
    pub count: u64,
    pub seconds: f64,
}

impl Histogram {
    pub fn add(&self, took: Duration) {
        let bucket = BOUNDS.partition_point(|&bound| Duration::from_micros(bound) < took);
        self.counts[bucket].fetch_add(1, Relaxed);
        self.nanoseconds.fetch_add(took.as_nanos() as u64, Relaxed);
    }

    pub fn start(self: &Arc<Self>) -> Timer {
        Timer(Arc::clone(self), Instant::now())
    }

    /// Each bound in seconds, up to infinity, and how many took no longer.
    pub fn buckets(&self) -> impl Iterator<Item = (f64, u64)> {
        let bounds = BOUNDS.into_iter().map(|bound| bound as f64 / 1e6).chain([f64::INFINITY]);
        bounds.zip(self.counts.iter().scan(0, |sum, count| {
            *sum += count.load(Relaxed);
            Some(*sum)
        }))
    }

    pub fn total(&self) -> Total {
        Total {
            count: self.counts.iter().map(|count| count.load(Relaxed)).sum(),
            seconds: self.nanoseconds.load(Relaxed) as f64 / 1e9,
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.0.add(self.1.elapsed());
    }
}

impl Total {
    /// The mean seconds of those that have been added since, if any have.
    pub fn mean_since(self, earlier: Self) -> Option<f64> {
        let count = self.count.checked_sub(earlier.count).filter(|&count| count > 0)?;
        Some((self.seconds - earlier.seconds) / count as f64)
    }
}

#[test]
fn a_bucket_counts_all_up_to_its_bound() {
    let histogram = Histogram::default();
    [30, 31, 100, 60_000_000]
        .map(Duration::from_micros)
        .into_iter()
        .for_each(|it| histogram.add(it));
    let buckets = Vec::from_iter(histogram.buckets());
    assert_eq!(buckets[..3], [(0.00003, 1), (0.0001, 3), (0.0003, 3)]);
    assert_eq!(buckets[11..], [(10.0, 3), (f64::INFINITY, 4)]);
    assert_eq!(histogram.total().mean_since(Total::default()), Some(60.000161 / 4.0));
}
