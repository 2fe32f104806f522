//! A pool on simulated disks: the one place where these tests make and reopen a filesystem.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tempfile::TempDir;

use super::disk::{Image, Lifeline, SimulatedDisk};
use super::random_bytes;
use crate::code::{Family, Shape};
use crate::crypto::Secret;
use crate::fs::{Caller, Fs, NewInode};
use crate::meta::{Ino, Kind};
use crate::pool::{CONFIG_FILE, Compression, Config, Disks, Options, Pool, RackConfig};
use crate::rack::NodeId;
use crate::rack::local::Disk;
use crate::store::Flush;
use crate::upkeep::{Health, Pace, Status, heal};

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
    /// In the order of their nodes' ids, and then any spares.
    pub disks: Vec<SimulatedDisk>,
    /// That of each disk, within the pool's directory.
    pub paths: Vec<PathBuf>,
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

/// An empty pool of the default shape.
pub fn new_pool(disk_bytes: u64) -> (Rig, Fs) {
    let mut rig = Rig::new(0, default_shape(), disk_bytes);
    let fs = rig.create();
    (rig, fs)
}

pub fn heal_fully(fs: &Fs) {
    heal(fs, &Pace::full_speed("heal")).unwrap();
    assert_eq!(Status::of(fs, false).unwrap().state, Health::Healthy);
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
        let racks: Vec<_> = shape.rack_sizes().iter().map(|&size| vec![disk_bytes; size]).collect();
        Self::with_sizes(seed, shape, &racks, &[])
    }

    /// Racks of disks of these sizes, and spares that are no part of the pool yet.
    pub fn with_sizes(seed: u64, shape: Shape, racks: &[Vec<u64>], spares: &[u64]) -> Self {
        let mut rng = Rng::with_seed(seed);
        let sizes = racks.iter().flatten().chain(spares);
        let disks: Vec<_> = sizes.map(|&bytes| SimulatedDisk::new(rng.u64(..), bytes)).collect();
        let racks = RackConfig::inside(&Vec::from_iter(racks.iter().map(Vec::len)));
        let spares = (0..spares.len()).map(|spare| format!("spare{spare}").into());
        Self {
            paths: racks.iter().flat_map(|rack| rack.nodes.clone()).chain(spares).collect(),
            config: Config::new(&shape, Some(racks)),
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
        let (disks, config) = (self.connect(), self.config.clone());
        let pool = Pool::create_on(self.directory.path(), config, disks, self.options, false);
        Fs::create(with_key(pool.unwrap()), ROOT_USER).unwrap()
    }

    /// Has some seeds compress, encrypt or do both.
    pub fn choose_layers(&mut self, seed: u64) {
        let choice = seed % 11;
        self.config.compression = matches!(choice, 1..=4).then_some(Compression::Zstd);
        self.config.encrypted = matches!(choice, 2..=5);
    }

    /// From now on the config is a file, which follows the pool's changes.
    pub fn save_config(&self) {
        self.config.save(self.directory.path()).unwrap();
    }

    pub fn latest_config(&self) -> Config {
        let is_saved = self.directory.path().join(CONFIG_FILE).exists();
        if is_saved { Config::load(self.directory.path()).unwrap() } else { self.config.clone() }
    }

    pub fn absolute_path(&self, disk: usize) -> PathBuf {
        self.directory.path().join(&self.paths[disk])
    }

    /// Which of the disks a node is on.
    pub fn disk_of(&self, node: NodeId) -> usize {
        let config = self.latest_config();
        self.paths.iter().position(|path| path == config.path(node.home())).unwrap()
    }

    /// Mounts the pool as a new process would. An earlier mount runs on unless its lifeline is cut.
    pub fn open(&mut self) -> anyhow::Result<Fs> {
        Ok(Fs::open(self.open_pool()?)?)
    }

    pub fn open_pool(&mut self) -> anyhow::Result<Arc<Pool>> {
        let disks = self.connect();
        Pool::with_disks(self.directory.path(), self.latest_config(), disks, self.options)
            .map(with_key)
    }

    pub fn remount(&mut self, fs: Fs) -> Fs {
        fs.close().unwrap();
        drop(fs);
        self.cut_power();
        self.open().unwrap()
    }

    pub fn images(&self) -> Vec<Image> {
        self.disks.iter().map(|disk| disk.lock().image()).collect()
    }

    pub fn restore(&self, images: &[Image]) {
        self.disks.iter().zip(images).for_each(|(disk, image)| disk.lock().restore(image.clone()));
    }

    pub fn cut_power(&self) {
        self.lifeline.cut();
        self.disks.iter().for_each(|disk| disk.lock().lose_power());
    }

    /// Runs `work` and cuts the power. Its promises stay, and its commits only on the disks `reached`.
    pub fn crash_during(&mut self, reached: &[usize], work: impl FnOnce(&mut Self)) {
        let mut images = self.images();
        work(self);
        self.cut_power();
        for (disk, (image, after)) in images.iter_mut().zip(self.images()).enumerate() {
            let stays = |name: &str| {
                name.ends_with("/epoch") || (name.ends_with("/journal") && reached.contains(&disk))
            };
            image.extend(after.into_iter().filter(|(name, _)| stays(name)));
        }
        self.restore(&images);
    }

    fn connect(&mut self) -> Box<Wiring> {
        self.lifeline = Lifeline::default();
        let disks = self
            .paths
            .iter()
            .cloned()
            .zip(self.disks.iter().map(|disk| disk.connect(&self.lifeline)));
        Box::new(Wiring {
            disks: disks.collect(),
            deadline: self.deadline.unwrap_or(Duration::MAX),
        })
    }
}

fn with_key(pool: Arc<Pool>) -> Arc<Pool> {
    pool.vault.offer(pool.config().encrypted.then(|| Secret::new(b"the rig's").unwrap()));
    pool
}

struct Wiring {
    disks: HashMap<PathBuf, Arc<dyn Disk>>,
    deadline: Duration,
}

impl Disks for Wiring {
    fn at(&self, path: &Path) -> Arc<dyn Disk> {
        Arc::clone(&self.disks[path])
    }

    fn deadline(&self, _: &Config) -> Duration {
        self.deadline
    }
}
