//! A disk in memory that keeps only what POSIX promises, and fails in the ways that it is told to.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::file::{File, SECTOR_BYTES};
use crate::rack::Space;
use crate::rack::local::{Access, Disk, DiskFile, Volume};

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
    /// Has room for this many more bytes.
    Filling(usize),
    /// Fails this share of its calls. A write that fails is torn, and a sync loses its pages.
    Failing(f32),
    /// Tears, drops, misdirects or rots this share of its writes, and reports success.
    Lying(f32),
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
    pub read_guard: Option<ReadGuard>,
    rng: Rng,
    space: Space,
    losses: u64,
    names: Names,
    durable_names: Names,
    /// Creations, renames and removals that no sync covers yet. Each is atomic.
    unsynced: Vec<Vec<(String, Option<Shared<File>>)>>,
}

#[derive(Clone)]
struct Connection {
    disk: SimulatedDisk,
    lifeline: Lifeline,
}

struct OpenFile {
    connection: Connection,
    name: String,
    file: Shared<File>,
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
            read_guard: None,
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
        let copy = |file: &Shared<File>| file.lock().cached.clone();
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

    fn free_bytes(&self) -> u64 {
        let used: usize = self.names.values().flatten().map(|file| file.lock().cached.len()).sum();
        match self.condition {
            Condition::Filling(room) => room as u64,
            _ => self.space.total_bytes.saturating_sub(used as u64),
        }
    }

    fn fails_now(&mut self) -> bool {
        matches!(self.condition, Condition::Failing(share) if self.rng.f32() < share)
    }

    fn write(&mut self, file: &Shared<File>, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let growth = (offset + bytes.len()).saturating_sub(file.lock().cached.len());
        let excess = growth.saturating_sub(self.free_bytes() as usize).min(bytes.len());
        if let Condition::Filling(room) = &mut self.condition {
            *room = room.saturating_sub(growth);
        }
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
        let length = file.lock().cached.len().max(offset + bytes.len());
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

fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn broken() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl Connection {
    fn reach(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.lock();
        match state.condition {
            _ if self.lifeline.is_cut() => Err(broken()),
            Condition::Dead => Err(broken()),
            Condition::Hung => Err(ErrorKind::TimedOut.into()),
            _ => Ok(state),
        }
    }

    fn reach_to_read(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.reach()?;
        if state.fails_now() { Err(broken()) } else { Ok(state) }
    }

    /// Runs a call that changes the disk.
    fn change(&self, work: impl FnOnce(&mut State) -> io::Result<()>) -> io::Result<()> {
        let mut state = self.reach()?;
        if state.fuse.take_if(|left| std::mem::replace(left, left.saturating_sub(1)) == 0).is_some()
        {
            self.lifeline.cut();
            return Err(broken());
        }
        match state.condition {
            Condition::ReadOnly => Err(ErrorKind::ReadOnlyFilesystem.into()),
            Condition::Stalling(0) => {
                work(&mut state).ok();
                state.condition = Condition::Hung;
                Err(ErrorKind::TimedOut.into())
            }
            Condition::Stalling(left) => {
                state.condition = Condition::Stalling(left - 1);
                work(&mut state)
            }
            _ => work(&mut state),
        }
    }

    /// The same for a call that a failing disk refuses whole.
    fn change_names(&self, work: impl FnOnce(&mut State) -> io::Result<()>) -> io::Result<()> {
        self.change(|state| if state.fails_now() { Err(broken()) } else { work(state) })
    }
}

impl Disk for Connection {
    fn volume(&self) -> io::Result<Volume> {
        let state = self.reach()?;
        let space = Space { free_bytes: state.free_bytes(), ..state.space };
        Ok(Volume { space, read_only: state.condition == Condition::ReadOnly, mount_depth: None })
    }

    fn claim(&self, _: Option<&str>) -> io::Result<()> {
        Ok(())
    }

    fn losses(&self) -> u64 {
        self.disk.lock().losses
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        let state = self.reach_to_read()?;
        state.check_directory(directory)?;
        let inside = state.names.keys().filter(|name| parent(name) == directory);
        Ok(inside.map(|name| name[directory.len()..].trim_start_matches('/').into()).collect())
    }

    fn create_directory(&self, directory: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.names.insert(directory.into(), None);
            state.durable_names.insert(directory.into(), None);
            Ok(())
        })
    }

    fn sync_directory(&self, directory: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.check_directory(directory)?;
            let synced = state.unsynced.extract_if(.., |change| parent(&change[0].0) == directory);
            synced.for_each(|change| apply(&mut state.durable_names, &change));
            Ok(())
        })
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>> {
        if access == Access::Create {
            self.change_names(|state| {
                state.check_directory(parent(name))?;
                if state.file(name).is_err() {
                    state.change_names(vec![(name.into(), Some(Arc::default()))]);
                }
                Ok(())
            })?;
        }
        let file = self.reach_to_read()?.file(name)?;
        Ok(Box::new(OpenFile { connection: self.clone(), name: name.into(), file }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.change_names(vec![(to.into(), Some(state.file(from)?)), (from.into(), None)]);
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change_names(|state| {
            state.file(name)?;
            state.change_names(vec![(name.into(), None)]);
            Ok(())
        })
    }
}

impl DiskFile for OpenFile {
    fn length(&self) -> io::Result<u64> {
        self.connection.reach().map(|_state| self.file.lock().cached.len() as u64)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.connection.change(|_| {
            self.file.lock().set_length(length as usize);
            Ok(())
        })
    }

    fn allocated(&self) -> io::Result<u64> {
        self.length()
    }

    fn allocate(&self, length: u64) -> io::Result<()> {
        let start = self.length()?;
        self.write_at(start, &[&vec![0; length.saturating_sub(start) as usize]])
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let guard = self.connection.reach_to_read()?.read_guard.clone();
        if guard.is_some_and(|allows| !allows(&self.name, offset..offset + buffer.len() as u64)) {
            return Err(broken());
        }
        let file = self.file.lock();
        let bytes = file.cached.get(offset as usize..).unwrap_or_default();
        buffer.copy_from_slice(bytes.get(..buffer.len()).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.connection.change(|state| state.write(&self.file, offset as usize, &parts.concat()))
    }

    fn sync(&self) -> io::Result<()> {
        self.connection.change(|state| {
            if state.fails_now() {
                self.file.lock().fail_sync();
                return Err(broken());
            }
            self.file.lock().sync();
            Ok(())
        })
    }

    fn prefetch(&self, _: Range<u64>) {}

    fn evict(&self, range: Range<u64>) {
        self.file.lock().evict(range.start as usize..range.end as usize);
    }
}
