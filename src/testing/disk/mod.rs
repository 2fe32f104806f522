//! A disk in memory that keeps only what POSIX promises, and fails in the ways that it is told to.

mod calls;
mod file;
mod watch;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use calls::Connection;
use file::{File, PAGE_BYTES, SECTOR_BYTES};
use watch::Watch;
pub use watch::is_shard;

use crate::rack::Space;
use crate::rack::local::Disk;

type Shared<T> = Arc<Mutex<T>>;
/// Each path's file, or `None` for a directory.
type Names = BTreeMap<String, Option<Shared<File>>>;
/// A copy of everything on a disk.
pub type Image = BTreeMap<String, Option<Vec<u8>>>;
/// Sees the name and range of every read, and says whether it may go ahead.
pub type ReadGuard = Arc<dyn Fn(&str, Range<u64>) -> bool + Send + Sync>;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Sound,
    Dead,
    /// Hangs after this many changes. The one that it hangs in lands all the same.
    Stalling(u32),
    /// Every call times out.
    Hung,
    ReadOnly,
    /// Has room for this many more bytes, whatever is deleted.
    Filling(usize),
    /// Fails this share of its calls. A write that fails is torn, and a sync loses its pages.
    Failing(f32),
    /// Fails this share of its files' syncs, and nothing else.
    FailingSyncs(f32),
    /// Tears, drops, misdirects or rots this share of its writes, and reports success.
    Lying(f32),
    /// Each sync and each read of a shard takes this long, by the disk's own clock.
    Slow(Duration),
    /// Before each call, it goes away or comes back with this chance.
    Flapping(f32),
    /// Panics when a shard is written, as a bug would.
    Panicking,
}

/// One process's hold on the disks. Once it is cut, none of that process's calls gets through.
#[derive(Clone, Default)]
pub struct Lifeline(Arc<AtomicBool>);

#[derive(Clone)]
pub struct SimulatedDisk(Shared<State>);

pub struct State {
    pub condition: Condition,
    /// How many more changes it takes before it cuts the caller's lifeline.
    pub fuse: Option<u32>,
    /// Whether it cuts the lifeline of the next caller that would delete a shard.
    pub cuts_at_deletion: bool,
    pub read_guard: Option<ReadGuard>,
    pub watch: Watch,
    /// The room that others take on it.
    pub outside_bytes: u64,
    /// How far its clock is ahead.
    pub lost_time: Duration,
    has_flapped_away: bool,
    rng: Rng,
    space: Space,
    losses: u64,
    names: Names,
    durable_names: Names,
    /// Creations, renames and removals that no sync covers yet. Each is atomic.
    unsynced: Vec<Vec<(String, Option<Shared<File>>)>>,
}

impl Lifeline {
    pub fn cut(&self) {
        self.0.store(true, SeqCst);
    }

    pub fn is_cut(&self) -> bool {
        self.0.load(SeqCst)
    }
}

impl SimulatedDisk {
    pub fn new(seed: u64, total_bytes: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            condition: Condition::Sound,
            fuse: None,
            cuts_at_deletion: false,
            read_guard: None,
            watch: Watch::default(),
            outside_bytes: 0,
            lost_time: Duration::ZERO,
            has_flapped_away: false,
            rng: Rng::with_seed(seed),
            space: Space { filesystem: seed, total_bytes, free_bytes: total_bytes },
            losses: 0,
            names: Names::new(),
            durable_names: Names::new(),
            unsynced: Vec::new(),
        })))
    }

    pub fn connect(&self, lifeline: &Lifeline) -> Arc<dyn Disk> {
        Arc::new(Connection { disk: self.clone(), lifeline: lifeline.clone() })
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }
}

impl State {
    pub fn image(&self) -> Image {
        let copy = |file: &Shared<File>| file.lock().contents();
        self.names.iter().map(|(name, file)| (name.clone(), file.as_ref().map(copy))).collect()
    }

    /// Replaces everything, as someone who deletes the node and copies another in would.
    pub fn restore(&mut self, image: Image) {
        let file = |bytes| Arc::new(Mutex::new(File::holding(bytes)));
        self.names = image.into_iter().map(|(name, bytes)| (name, bytes.map(file))).collect();
        (self.durable_names, self.unsynced) = (self.names.clone(), Vec::new());
        self.losses += 1;
    }

    pub fn wipe(&mut self) {
        self.restore(Image::new());
    }

    /// Has someone else take every block that is free. Those freed later go to whoever asks.
    pub fn fill_from_outside(&mut self) {
        self.outside_bytes += self.free_bytes();
    }

    /// The name and length of each file.
    pub fn files(&self) -> impl Iterator<Item = (&str, usize)> {
        self.names
            .iter()
            .filter_map(|(name, file)| Some((&name[..], file.as_ref()?.lock().length())))
    }

    pub fn free_bytes(&self) -> u64 {
        if let Condition::Filling(room) = self.condition {
            return room as u64;
        }
        let used: usize = self.files().map(|(_, length)| length.next_multiple_of(PAGE_BYTES)).sum();
        self.space.total_bytes.saturating_sub(used as u64 + self.outside_bytes)
    }

    /// Flips a bit of any file, which the cache may go on hiding.
    pub fn rot(&mut self) {
        if let Some(file) = self.any_file() {
            let mut file = file.lock();
            file.rot(&mut self.rng);
            if self.rng.bool() {
                file.evict(0..usize::MAX);
            }
        }
    }

    /// Keeps any subset of what was not synced.
    pub fn lose_power(&mut self) {
        let kept_share = [0.0, 0.5, 1.0][self.rng.usize(..3)];
        for change in std::mem::take(&mut self.unsynced) {
            if self.rng.f32() < kept_share {
                apply(&mut self.durable_names, &change);
            }
        }
        self.names = self.durable_names.clone();
        self.names.values().flatten().for_each(|file| file.lock().lose_power(&mut self.rng));
    }

    fn any_file(&mut self) -> Option<Shared<File>> {
        self.rng.choice(self.names.values().flatten().collect::<Vec<_>>()).cloned()
    }

    fn file(&self, name: &str) -> io::Result<Shared<File>> {
        self.names.get(name).cloned().flatten().ok_or(ErrorKind::NotFound.into())
    }

    fn check_directory(&self, name: &str) -> io::Result<()> {
        let exists = name.is_empty() || matches!(self.names.get(name), Some(None));
        if exists { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }

    fn change_names(&mut self, change: Vec<(String, Option<Shared<File>>)>) {
        apply(&mut self.names, &change);
        self.unsynced.push(change);
    }

    /// Takes the room for a file to reach `end`, and returns by how many bytes it falls short.
    fn take_room(&mut self, file: &Shared<File>, end: usize) -> usize {
        let length = file.lock().length();
        if let Condition::Filling(room) = &mut self.condition {
            let growth = end.saturating_sub(length);
            return growth.saturating_sub(std::mem::replace(room, room.saturating_sub(growth)));
        }
        let free = self.free_bytes() as usize / PAGE_BYTES * PAGE_BYTES;
        end.saturating_sub(length.next_multiple_of(PAGE_BYTES) + free)
    }

    fn lag(&mut self) {
        if let Condition::Slow(lag) = self.condition {
            self.lost_time += lag;
        }
    }

    fn fails_now(&mut self) -> bool {
        matches!(self.condition, Condition::Failing(share) if self.rng.f32() < share)
    }

    fn write(&mut self, file: &Shared<File>, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let excess = self.take_room(file, offset + bytes.len()).min(bytes.len());
        if bytes.is_empty() {
            return Ok(());
        }
        let fails = self.fails_now();
        let (length, result) = match self.condition {
            Condition::Lying(share) if self.rng.f32() < share => {
                self.write_wrongly(file, offset, bytes);
                return Ok(());
            }
            _ if excess > 0 => (bytes.len() - excess, Err(ErrorKind::StorageFull.into())),
            _ if fails => (self.rng.usize(..=bytes.len()), Err(broken())),
            _ => (bytes.len(), Ok(())),
        };
        if length > 0 {
            file.lock().write(offset, &bytes[..length]);
        }
        result
    }

    fn write_wrongly(&mut self, file: &Shared<File>, offset: usize, bytes: &[u8]) {
        let length = file.lock().length().max(offset + bytes.len());
        file.lock().set_length(length);
        match self.rng.u8(..4) {
            0 => {}
            1 => file.lock().write(offset, &bytes[..self.rng.usize(..=bytes.len())]),
            2 => {
                let other = self.any_file().unwrap_or_else(|| Arc::clone(file));
                let mut other = other.lock();
                let sector = self.rng.usize(..=other.cached.len() / SECTOR_BYTES);
                let offset = if self.rng.bool() { offset } else { sector * SECTOR_BYTES };
                other.write(offset, bytes);
            }
            _ => {
                let mut rotten = bytes.to_vec();
                rotten[self.rng.usize(..bytes.len())] ^= 1 << self.rng.u8(..8);
                file.lock().write(offset, &rotten);
            }
        }
    }
}

fn apply(names: &mut Names, change: &[(String, Option<Shared<File>>)]) {
    for (name, file) in change.iter().cloned() {
        match file {
            Some(file) => names.insert(name, Some(file)),
            None => names.remove(&name),
        };
    }
}

fn broken() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}
