//! A pool on simulated disks: the one place where these tests make and reopen a filesystem.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tempfile::TempDir;

use super::disk::{Lifeline, SimulatedDisk};
use super::random_bytes;
use crate::code::{Family, Shape};
use crate::fs::{Caller, Fs, NewInode};
use crate::meta::{Ino, Kind};
use crate::pool::{Config, Options, Pool};
use crate::rack::local::LocalRack;
use crate::rack::{Rack, Racks};
use crate::store::Flush;

pub const ROOT_USER: Caller = Caller { uid: 0, gid: 0 };
/// Gives the smallest segments, so that a little data fills several.
pub const SMALL_DISK_BYTES: u64 = 2 << 20;

/// Only the simulated disks' own clocks can make them late, never a busy machine.
pub const GRACE: Duration = Duration::from_hours(1);
pub const WRITABLE: Options = Options { settle: Duration::ZERO, grace: GRACE, ..Options::WRITABLE };

pub struct Rig {
    pub config: Config,
    pub shape: Shape,
    pub options: Options,
    /// Without one, a call to a disk runs on the caller's thread, which is cheap and repeatable.
    pub deadline: Option<Duration>,
    /// In the order of their nodes' ids.
    pub disks: Vec<SimulatedDisk>,
    /// That of the latest mount.
    pub lifeline: Lifeline,
    directory: TempDir,
    _last_check: LastCheck,
}

/// Fails the test at its end if a disk has seen harm done, on whichever thread that was.
struct LastCheck(Vec<SimulatedDisk>);

impl Drop for LastCheck {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.iter().for_each(|disk| disk.lock().watch.check());
        }
    }
}

pub fn default_shape() -> Shape {
    Shape::new(Family::LowAccess, &[3; 4], None, None).unwrap()
}

/// Writes a file of random bytes, and ends its segment.
pub fn add_file(fs: &Fs, name: &str, rng: &mut Rng, length: usize) {
    let new = NewInode::new(Kind::File, 0o644, ROOT_USER);
    let (ino, _) = fs.make(Ino::ROOT, Some(name.as_bytes()), new).unwrap();
    fs.write(ino, 0, &random_bytes(rng, length), false).unwrap();
    fs.meta.commit(Flush::Segment).unwrap();
}

impl Rig {
    pub fn new(seed: u64, shape: Shape, disk_bytes: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let disks: Vec<_> =
            (0..shape.nodes()).map(|_| SimulatedDisk::new(rng.u64(..), disk_bytes)).collect();
        Self {
            config: Config::new(&shape, None),
            options: WRITABLE,
            deadline: None,
            _last_check: LastCheck(disks.clone()),
            disks,
            shape,
            lifeline: Lifeline::default(),
            directory: tempfile::tempdir().unwrap(),
        }
    }

    pub fn create(&mut self) -> Fs {
        let racks = self.connect();
        let pool = Pool::create_on(self.directory.path(), self.config.clone(), racks, self.options);
        Fs::create(pool.unwrap(), ROOT_USER).unwrap()
    }

    /// Mounts the pool as a new process would. An earlier mount runs on unless its lifeline is cut.
    pub fn open(&mut self) -> anyhow::Result<Fs> {
        Ok(Fs::open(self.open_pool()?)?)
    }

    pub fn open_pool(&mut self) -> anyhow::Result<Arc<Pool>> {
        let racks = self.connect();
        Pool::with_racks(self.directory.path(), self.config.clone(), racks, self.options)
    }

    pub fn remount(&mut self, fs: Fs) -> Fs {
        fs.close().unwrap();
        drop(fs);
        self.cut_power();
        self.open().unwrap()
    }

    pub fn cut_power(&self) {
        self.lifeline.cut();
        self.disks.iter().for_each(|disk| disk.lock().lose_power());
    }

    fn connect(&mut self) -> Racks {
        self.lifeline = Lifeline::default();
        let rack = |index: usize| -> Arc<dyn Rack> {
            let disks = self.disks[self.shape.nodes_of(index)].iter();
            let disks = disks.map(|disk| disk.connect(&self.lifeline)).collect();
            Arc::new(LocalRack::new(index as u16, disks, self.deadline.unwrap_or(Duration::MAX)))
        };
        (0..self.shape.rack_sizes().len()).map(rack).collect()
    }
}
