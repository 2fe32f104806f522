//! A year in the life of 100 racks of 40 disks: `cargo bench --bench year`. No byte moves; the
//! placement, the planner of moves and the repair plans are the product's.
//!
//! It begins with 80 racks of 16 TB disks, 55% full, and is written to every day. On day 120 it gains
//! 20 racks of 24 TB disks, and is balanced. A disk that fails is replaced a week later.

mod pool;
mod traffic;

use fastrand::Rng;
use rackfs::code::{Family, Shape};

use pool::{Pool, SHARD_BYTES};
use traffic::{Scheme, Traffic};

const DISKS_PER_RACK: usize = 40;
const FAILURES_PER_DISK_AND_YEAR: f64 = 0.02;
const STRIPES_PER_DAY: usize = 80;
const DISK_BYTES_PER_SECOND: f64 = 200e6;
const UPLINK_BYTES_PER_SECOND: f64 = 10e9 / 8.0;
/// The default of `rebuild_after_seconds`.
const WAIT_SECONDS: f64 = 900.0;
const DAY_SECONDS: f64 = 86_400.0;

const SCHEMES: [(Scheme, &str); 3] = [
    (Scheme::Rackfs, "rackfs"),
    (Scheme::ReedSolomonWithSums, "RS, in-rack sums"),
    (Scheme::ReedSolomon, "Reed-Solomon"),
];

/// Sums over the year's failures. Rebuilds that overlap are taken not to slow each other.
#[derive(Clone, Copy, Default)]
struct Tally {
    inter_rack_bytes: f64,
    busiest_disk_bytes: f64,
    busiest_uplink_bytes: f64,
    rebuild_seconds: f64,
    /// The time in which any stripe lacked a shard, and when that last ended.
    degraded_seconds: f64,
    degraded_until: f64,
}

impl Tally {
    fn add(&mut self, failed_at: f64, traffic: &Traffic) {
        let (disk, uplink) = (traffic.busiest_disk_bytes(), traffic.busiest_uplink_bytes());
        let seconds = (disk / DISK_BYTES_PER_SECOND).max(uplink / UPLINK_BYTES_PER_SECOND);
        self.inter_rack_bytes += traffic.inter_rack_bytes();
        self.busiest_disk_bytes += disk;
        self.busiest_uplink_bytes += uplink;
        self.rebuild_seconds += seconds;
        let until = self.degraded_until.max(failed_at + WAIT_SECONDS + seconds);
        self.degraded_seconds += until - self.degraded_until.max(failed_at);
        self.degraded_until = until;
    }
}

fn show_fill(when: &str, pool: &Pool) {
    let [least, all, most] = pool.fill().map(|part| 100.0 * part);
    println!("{when:<28} {all:.1}% full, and each disk from {least:.1}% to {most:.1}%");
}

fn balance(pool: &mut Pool) {
    let (moved, least) = pool.balance();
    let [moved, least] = [moved, least].map(|shards| shards as f64 * SHARD_BYTES / 1e12);
    println!(
        "  balancing moves {moved:.0} TB, {:.2} times the least for an exact balance",
        moved / least
    );
    show_fill("  afterwards", pool);
}

fn main() {
    // `cargo test --all-targets` passes no `--bench`.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let shape = Shape::uniform(Family::LowAccess, 4, 3, None, None).expect("the default shape");
    let (mut pool, mut rng) = (Pool::new(shape.clone()), Rng::with_seed(0));
    (0..80).for_each(|_| pool.add_rack(DISKS_PER_RACK, 16e12));
    let shards: u64 = pool.disks.values().map(|disk| disk.size).sum();
    pool.write(shards as usize * 55 / 100 / shape.nodes(), &mut rng);
    show_fill("at the start", &pool);

    let (mut tallies, mut failures, mut rebuilt_bytes) = ([Tally::default(); 3], 0.0, 0.0);
    let mut replacements: Vec<(u32, u16, f64)> = Vec::new();
    for hour in 0..365 * 24 {
        if hour % 24 == 0 {
            pool.write(STRIPES_PER_DAY, &mut rng);
        }
        if hour == 120 * 24 {
            (0..20).for_each(|_| pool.add_rack(DISKS_PER_RACK, 24e12));
            show_fill("with 20 more racks", &pool);
            balance(&mut pool);
        }
        for (_, rack, bytes) in replacements.extract_if(.., |(due, ..)| *due == hour) {
            pool.add_disk(rack, bytes);
        }
        if rng.f64() < pool.disks.len() as f64 * FAILURES_PER_DISK_AND_YEAR / (365.0 * 24.0) {
            let (&lost, disk) = rng.choice(&pool.disks).expect("there are disks");
            replacements.push((hour + 7 * 24, lost.rack, disk.size as f64 * SHARD_BYTES));
            let rebuilt = pool.lose(lost);
            (failures, rebuilt_bytes) =
                (failures + 1.0, rebuilt_bytes + rebuilt.len() as f64 * SHARD_BYTES);
            for (tally, (scheme, _)) in tallies.iter_mut().zip(SCHEMES) {
                tally.add(f64::from(hour) * 3600.0, &Traffic::of(scheme, &shape, &rebuilt));
            }
        }
    }
    show_fill("at the end of the year", &pool);
    balance(&mut pool);

    println!(
        "\n{failures} disks failed, and {:.0} TB was rebuilt. The middle three columns are means for a failure.",
        rebuilt_bytes / 1e12
    );
    println!(
        "{:<18}{:>16}{:>16}{:>16}{:>10}{:>18}",
        "", "across racks", "busiest disk", "busiest uplink", "rebuild", "degraded a year"
    );
    for (tally, (_, name)) in tallies.iter().zip(SCHEMES) {
        println!(
            "{name:<18}{:>13.0} TB{:>13.2} TB{:>13.1} TB{:>8.1} h{:>13.1} days",
            tally.inter_rack_bytes / 1e12,
            tally.busiest_disk_bytes / failures / 1e12,
            tally.busiest_uplink_bytes / failures / 1e12,
            tally.rebuild_seconds / failures / 3600.0,
            tally.degraded_seconds / DAY_SECONDS,
        );
    }
}
