//! Coding speed on one thread, beside two plain Reed-Solomon libraries with the same numbers of
//! data and parity shards.
//!
//!     cargo bench --bench coding [-- [KERNEL] [WORD]...]
//!
//! Naming a kernel, such as `avx2`, holds every library to that instruction set. Other words, such
//! as `5x3` or `memory`, keep only the lines that have them all. All contestants take turns on the
//! same buffers, and a figure is the median of its turns.

mod coders;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use coders::{Coder, IsaL, Rackfs, RustyErasure};
use rackfs::code::{Family, Kernel, Shape};

const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(12);
/// Far more than any processor caches.
const MEMORY_BYTES: usize = 768 << 20;
const CACHE_LINE_BYTES: usize = 64;

/// The family, racks, nodes in a rack and parity.
const SHAPES: [(Family, usize, usize, usize); 11] = [
    (Family::LowAccess, 4, 3, 4),
    (Family::LowAccess, 4, 3, 3),
    (Family::LowAccess, 5, 3, 4),
    (Family::LowAccess, 3, 3, 4),
    (Family::LowAccess, 4, 2, 3),
    (Family::LowAccess, 4, 4, 5),
    (Family::LowAccess, 4, 6, 7),
    (Family::LowAccess, 5, 1, 2),
    (Family::LowAccess, 6, 1, 2),
    (Family::OptimalUpdate, 4, 3, 4),
    (Family::ScalarRs, 3, 3, 4),
];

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
    fn stripe(&mut self, setting: &Setting, shape: &Shape) -> Vec<&mut [u8]> {
        let shard_bytes = setting.shard_bytes.next_multiple_of(shape.rows() * CACHE_LINE_BYTES);
        let stripe_bytes = shard_bytes * shape.nodes();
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
type Task = fn(&mut dyn Coder, &Shape, Vec<&mut [u8]>, usize) -> Result<usize>;

fn encode(
    coder: &mut dyn Coder,
    shape: &Shape,
    mut stripe: Vec<&mut [u8]>,
    _turn: usize,
) -> Result<usize> {
    let (data, parity) = stripe.split_at_mut(shape.data_nodes());
    let data: Vec<&[u8]> = data.iter().map(|shard| &**shard).collect();
    coder.encode(&data, parity)?;
    Ok(data.len() * data[0].len())
}

fn repair(
    coder: &mut dyn Coder,
    shape: &Shape,
    mut stripe: Vec<&mut [u8]>,
    turn: usize,
) -> Result<usize> {
    let lost = turn % shape.nodes();
    let out = std::mem::take(&mut stripe[lost]);
    coder.repair(&stripe.iter().map(|shard| &**shard).collect::<Vec<_>>(), lost, out)?;
    Ok(out.len())
}

/// Each coder's median speed in GB/s.
fn race(
    coders: &mut [Box<dyn Coder>],
    shape: &Shape,
    arena: &mut Arena,
    setting: &Setting,
    task: Task,
) -> Result<Vec<f64>> {
    let mut speeds = vec![Vec::new(); coders.len()];
    for _ in 0..ROUNDS {
        for (coder, speeds) in coders.iter_mut().zip(&mut speeds) {
            let (start, mut bytes, mut turn) = (Instant::now(), 0, 0);
            while start.elapsed() < TURN || turn % shape.nodes() != 0 {
                let stripe = arena.stripe(setting, shape);
                bytes += task(coder.as_mut(), shape, stripe, turn)?;
                turn += 1;
            }
            speeds.push(bytes as f64 / start.elapsed().as_secs_f64() / 1e9);
        }
    }
    let median =
        |mut speeds: Vec<f64>| *speeds.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    Ok(speeds.into_iter().map(median).collect())
}

/// Each coder's speed, and the ratio of the last to the faster of the others.
fn cells(speeds: &[f64]) -> String {
    let (own, peers) = speeds.split_last().expect("there are coders");
    let faster_peer = peers.iter().copied().fold(0.0, f64::max);
    let speeds: String = speeds.iter().map(|speed| format!("{speed:>7.2}")).collect();
    format!("{speeds}{:>6.2}×", own / faster_peer)
}

fn main() -> Result<()> {
    let mut words: Vec<_> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let named = Kernel::supported().find(|kernel| words.iter().any(|word| word == kernel.name()));
    let (kernel, held_to) = (named.unwrap_or_else(Kernel::fastest), named.map(Kernel::name));
    words.retain(|word| Some(word.as_str()) != held_to);

    let mut arena = Arena { bytes: vec![0; MEMORY_BYTES + 2 * CACHE_LINE_BYTES], next: 0 };
    fastrand::Rng::with_seed(1).fill(&mut arena.bytes);
    let mut started = false;
    for setting in &SETTINGS {
        for (family, racks, nodes_per_rack, parity) in SHAPES {
            let line =
                format!("{family} {racks}x{nodes_per_rack} parity {parity}, {}", setting.name);
            if !words.iter().all(|word| line.contains(word)) {
                continue;
            }
            let shape = Shape::uniform(family, racks, nodes_per_rack, Some(parity), None)?;
            let mut coders: [Box<dyn Coder>; 3] = [
                Box::new(IsaL::load(&shape, held_to)?),
                Box::new(RustyErasure::new(&shape, held_to)?),
                Box::new(Rackfs::new(&shape, kernel)),
            ];
            if !std::mem::replace(&mut started, true) {
                let names = coders.each_ref().map(|coder| coder.name()).join(", ");
                println!("GB/s of {names} {kernel:?}, and the ratio to the faster peer.");
                println!("{:>90}{:>30}", "data encoded", "shard repaired");
            }
            let encoding = race(&mut coders, &shape, &mut arena, setting, encode)?;
            let repairing = race(&mut coders, &shape, &mut arena, setting, repair)?;
            println!("{line:<62}{}  {}", cells(&encoding), cells(&repairing));
        }
    }
    let kernels = Vec::from_iter(Kernel::supported());
    ensure!(started, "no line has all of {words:?}, and this CPU's kernels are {kernels:?}");
    Ok(())
}
