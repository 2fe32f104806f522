//! Coding speed on one thread, beside two plain Reed-Solomon libraries at 8+4.
//!
//!     cargo bench --bench coding [-- KERNEL]
//!
//! Naming a kernel, such as `avx2`, holds every library to that instruction set. All contestants
//! take turns on the same buffers, and a figure is the median of its turns.

mod coders;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use coders::{Coder, IsaL, Rackfs, RustyErasure};
use rackfs::code::{Family, Kernel, Shape};

const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(12);
/// Far more than any processor caches.
const MEMORY_BYTES: usize = 768 << 20;
const CACHE_LINE_BYTES: usize = 64;

struct Setting {
    name: &'static str,
    shard_bytes: usize,
    in_cache: bool,
    /// How far past a cache line the shards start. `malloc` gives 16.
    misalignment: usize,
}

const SETTINGS: [Setting; 5] = [
    Setting {
        name: "64 KiB shards in cache",
        shard_bytes: 64 << 10,
        in_cache: true,
        misalignment: 0,
    },
    Setting {
        name: "64 KiB shards in cache, unaligned",
        shard_bytes: 64 << 10,
        in_cache: true,
        misalignment: 16,
    },
    Setting {
        name: "64 KiB shards from memory",
        shard_bytes: 64 << 10,
        in_cache: false,
        misalignment: 0,
    },
    Setting {
        name: "1 MiB shards in cache",
        shard_bytes: 1 << 20,
        in_cache: true,
        misalignment: 0,
    },
    Setting {
        name: "1 MiB shards from memory",
        shard_bytes: 1 << 20,
        in_cache: false,
        misalignment: 0,
    },
];

/// Hands out stripes: the same one again and again, or each time one that has left the cache.
struct Arena {
    bytes: Vec<u8>,
    next: usize,
}

impl Arena {
    fn stripe(&mut self, setting: &Setting, coder: &dyn Coder) -> Vec<&mut [u8]> {
        let shard_bytes = setting.shard_bytes.div_ceil(coder.granule()) * coder.granule();
        let stripe_bytes = shard_bytes * coder.nodes();
        if setting.in_cache || self.next + stripe_bytes > MEMORY_BYTES {
            self.next = 0;
        }
        let start =
            self.bytes.as_ptr().align_offset(CACHE_LINE_BYTES) + setting.misalignment + self.next;
        self.next += stripe_bytes;
        self.bytes[start..][..stripe_bytes].chunks_mut(shard_bytes).collect()
    }
}

/// Does one piece of work on a stripe, and returns the bytes to credit for it.
type Task = fn(&mut dyn Coder, Vec<&mut [u8]>, usize) -> Result<usize>;

fn encode(coder: &mut dyn Coder, mut stripe: Vec<&mut [u8]>, _turn: usize) -> Result<usize> {
    let (data, parity) = stripe.split_at_mut(coder.data_nodes());
    let data: Vec<&[u8]> = data.iter().map(|shard| &**shard).collect();
    coder.encode(&data, parity)?;
    Ok(data.len() * data[0].len())
}

fn repair(coder: &mut dyn Coder, mut stripe: Vec<&mut [u8]>, turn: usize) -> Result<usize> {
    let lost = turn % stripe.len();
    let out = std::mem::take(&mut stripe[lost]);
    coder.repair(&stripe.iter().map(|shard| &**shard).collect::<Vec<_>>(), lost, out)?;
    Ok(out.len())
}

/// Each coder's median speed in GB/s.
fn race(
    coders: &mut [Box<dyn Coder>],
    arena: &mut Arena,
    setting: &Setting,
    task: Task,
) -> Result<Vec<f64>> {
    let mut speeds = vec![Vec::new(); coders.len()];
    for _ in 0..ROUNDS {
        for (coder, speeds) in coders.iter_mut().zip(&mut speeds) {
            let (start, mut bytes, mut turn) = (Instant::now(), 0, 0);
            while start.elapsed() < TURN || turn % coder.nodes() != 0 {
                let stripe = arena.stripe(setting, coder.as_ref());
                bytes += task(coder.as_mut(), stripe, turn)?;
                turn += 1;
            }
            speeds.push(bytes as f64 / start.elapsed().as_secs_f64() / 1e9);
        }
    }
    let median =
        |mut speeds: Vec<f64>| *speeds.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    Ok(speeds.into_iter().map(median).collect())
}

fn main() -> Result<()> {
    let named = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let kernel = match &named {
        None => Kernel::fastest(),
        Some(name) => {
            Kernel::supported().find(|kernel| kernel.name() == name).with_context(|| {
                format!(
                    "no kernel {name:?} on this CPU, which has {:?}",
                    Vec::from_iter(Kernel::supported())
                )
            })?
        }
    };
    let mut coders: Vec<Box<dyn Coder>> = vec![
        Box::new(IsaL::load(named.as_deref())?),
        Box::new(RustyErasure::new(named.as_deref())?),
    ];
    let peers = coders.len();
    let shapes = [
        (Family::LowAccess, 4, 3),
        (Family::OptimalUpdate, 4, 3),
        (Family::OptimalAccess, 6, 1),
        (Family::ScalarRs, 3, 3),
    ];
    for (family, racks, nodes_per_rack) in shapes {
        coders.push(Box::new(Rackfs::new(
            &Shape::uniform(family, racks, nodes_per_rack, None, None)?,
            kernel,
        )));
    }

    let mut arena = Arena { bytes: vec![0; MEMORY_BYTES + 2 * CACHE_LINE_BYTES], next: 0 };
    fastrand::Rng::with_seed(1).fill(&mut arena.bytes);
    println!(
        "Kernel {kernel:?}. GB/s of data encoded and of shard repaired, and the ratio to the faster peer."
    );
    for setting in &SETTINGS {
        let encoding = race(&mut coders, &mut arena, setting, encode)?;
        let repairing = race(&mut coders, &mut arena, setting, repair)?;
        println!("\n{:<36}{:>8}{:>17}", setting.name, "encode", "repair");
        for (i, coder) in coders.iter().enumerate() {
            let cell = |speeds: &[f64]| {
                let faster_peer = speeds[..peers].iter().copied().fold(0.0, f64::max);
                format!("{:>8.2} {:>6.2}×", speeds[i], speeds[i] / faster_peer)
            };
            println!("  {:<34}{} {}", coder.name(), cell(&encoding), cell(&repairing));
        }
    }
    Ok(())
}
