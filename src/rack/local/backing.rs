//! Follows a path down through mounts, partitions, loop devices and volumes to the disks.
//! It reads only the kernel's tables and fstab, so no hung node can hold it up.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{io, iter};

use nix::sys::stat::makedev;
use parking_lot::Mutex;

use crate::mounts::{self, Mount};
use crate::rack::site::BOOT_ID;
use crate::rack::{Device, Site, crc32c};

const SYSTEM_DIRECTORIES: [&str; 3] = ["/", "/usr", "/var"];
/// A loop device's file may be named as in another mount namespace, and so seem to lie on itself.
const MAX_LAYERS: u8 = 16;

#[derive(Clone)]
pub(super) struct Backing {
    /// As in [`crate::rack::Space`].
    pub filesystem: u64,
    /// As in [`crate::rack::Probe`].
    pub mount_depth: Option<u16>,
    pub site: Arc<Site>,
}

/// What the last look at one slot found. It is looked at several times a second.
#[derive(Default)]
pub(super) struct Tracker(Mutex<Option<(Circumstances, Backing)>>);

#[derive(PartialEq)]
struct Circumstances {
    mount_changes: u64,
    nearest: PathBuf,
    absent: usize,
    device: u64,
}

impl Tracker {
    /// For a `path` whose last `absent` components do not exist, and whose others lead to the
    /// canonical `nearest`.
    pub fn backing(&self, path: &Path, nearest: &Path, absent: usize) -> io::Result<Backing> {
        let (mount_changes, device) = (mounts::changes()?, fs::metadata(nearest)?.dev());
        let now = Circumstances { mount_changes, nearest: nearest.to_owned(), absent, device };
        if let Some((_, known)) = self.0.lock().as_ref().filter(|(then, _)| *then == now) {
            return Ok(known.clone());
        }
        let machine = Machine {
            mounts: mounts::all()?,
            fstab: fs::read("/etc/fstab").unwrap_or_default(),
            sysfs: Path::new("/sys"),
        };
        let backing = machine.backing(path, &now);
        *self.0.lock() = Some((now, backing.clone()));
        Ok(backing)
    }
}

struct Machine<'a> {
    mounts: Vec<Mount>,
    fstab: Vec<u8>,
    sysfs: &'a Path,
}

impl Machine<'_> {
    fn backing(&self, path: &Path, at: &Circumstances) -> Backing {
        let present = path.components().count().saturating_sub(at.absent);
        let real: PathBuf =
            at.nearest.components().chain(path.components().skip(present)).collect();
        // The root of a chroot is in no mount that the table shows.
        let mount = mounts::holding(&self.mounts, &real);
        let point = mount.map_or(Path::new("/"), |mount| &mount.point);
        let below = real.strip_prefix(point).unwrap_or(&real);
        let device = mount.and_then(device_number).unwrap_or(at.device);
        let holds = |directory: &&str| {
            mounts::holding(&self.mounts, Path::new(directory)).map(|other| &other.device)
                == mount.map(|mount| &mount.device)
        };
        let unseen = || vec![Device::new(&device.to_le_bytes(), "the root filesystem".into())];
        let site = Site {
            path: path.to_owned(),
            path_in_filesystem: mount.map_or(point, |mount| &mount.root).join(below),
            lacks_parent: at.absent > 1,
            unmounted: mounts::listed_in(&self.fstab)
                .find(|listed| real.starts_with(listed) && !point.starts_with(listed)),
            is_on_system: SYSTEM_DIRECTORIES.iter().any(holds),
            is_in_memory: mount.is_some_and(|mount| matches!(&*mount.kind, "tmpfs" | "ramfs")),
            devices: mount.map_or_else(unseen, |mount| self.under_mount(mount, MAX_LAYERS)),
        };
        Backing {
            filesystem: u64::from(crc32c(&BOOT_ID)) << 32 ^ device,
            mount_depth: point.parent().map(|_| below.components().count() as u16),
            site: site.into(),
        }
    }

    fn under_mount(&self, mount: &Mount, layers: u8) -> Vec<Device> {
        let blocks = match &*mount.kind {
            mounts::RACKFS => return vec![Device::of_pool(&mount.source)],
            "zfs" => {
                let name =
                    format!("the ZFS pool {:?}", mount.source.iter().next().unwrap_or_default());
                return vec![Device::new(name.as_bytes(), name.clone())];
            }
            "btrfs" => self.btrfs_members(&mount.source),
            _ => vec![self.sysfs.join("dev/block").join(&mount.device)],
        };
        let mut devices: Vec<_> =
            blocks.iter().flat_map(|block| self.under_block(block, layers)).collect();
        devices.sort();
        devices.dedup();
        if devices.is_empty() {
            let name = format!("the {} at {:?}", mount.kind.escape_debug(), mount.point);
            devices.push(Device::new(mount.device.as_bytes(), name));
        }
        devices
    }

    /// `block` is a block device's directory in sysfs.
    fn under_block(&self, block: &Path, layers: u8) -> Vec<Device> {
        let (Ok(block), Some(layers)) = (block.canonicalize(), layers.checked_sub(1)) else {
            return Vec::new();
        };
        if block.join("partition").exists() {
            return self.under_block(&block.join(".."), layers);
        }
        let mut devices = match fs::read_to_string(block.join("loop/backing_file")) {
            Ok(file) => self.under_file(Path::new(file.trim_end_matches('\n')), layers),
            Err(_) => children(&block.join("slaves"))
                .flat_map(|slave| self.under_block(&slave, layers))
                .collect(),
        };
        if devices.is_empty() {
            let name = format!("/dev/{}", block.file_name().unwrap_or_default().display());
            devices.push(Device::new(name.as_bytes(), name.clone()));
        }
        devices
    }

    fn under_file(&self, file: &Path, layers: u8) -> Vec<Device> {
        match mounts::holding(&self.mounts, file) {
            Some(mount) if mount.kind == "devtmpfs" => self.under_block(&self.block(file), layers),
            Some(mount) => self.under_mount(mount, layers),
            None => Vec::new(),
        }
    }

    /// A btrfs has a device number of its own, and the table names only one of its disks.
    fn btrfs_members(&self, source: &Path) -> Vec<PathBuf> {
        let named = self.block(source);
        let has_it =
            |devices: &PathBuf| devices.join(named.file_name().unwrap_or_default()).exists();
        let lists = children(&self.sysfs.join("fs/btrfs")).map(|one| one.join("devices"));
        let members: Vec<_> = lists.filter(has_it).flat_map(|list| children(&list)).collect();
        iter::once(named).chain(members).collect()
    }

    /// The directory in sysfs of a file in `/dev`.
    fn block(&self, file: &Path) -> PathBuf {
        let file = file.canonicalize().unwrap_or_else(|_| file.to_owned());
        self.sysfs.join("class/block").join(file.file_name().unwrap_or("none".as_ref()))
    }
}

fn device_number(mount: &Mount) -> Option<u64> {
    let (major, minor) = mount.device.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The mount tests have real partitions, loop devices and subvolumes. A kernel may lack these.
#[test]
fn volumes_and_datasets_are_followed_to_what_they_share() {
    let sysfs = tempfile::tempdir().unwrap();
    let at = |name: &str| sysfs.path().join(name);
    for directory in ["dev/block", "sda/sda1/partition", "sdb", "dm-0/slaves", "md0/slaves"] {
        fs::create_dir_all(at(directory)).unwrap();
    }
    for (link, target) in [
        ("dev/block/253:0", "dm-0"),
        ("dm-0/slaves/md0", "md0"),
        ("md0/slaves/sda1", "sda/sda1"),
        ("md0/slaves/sdb", "sdb"),
    ] {
        std::os::unix::fs::symlink(at(target), at(link)).unwrap();
    }
    let mounts = mounts::parse_table(
        b"1 1 253:0 / / rw - ext4 /dev/mapper/root rw\n\
          2 1 0:40 / /a rw - zfs tank/a rw\n3 1 0:41 / /b rw - zfs tank/b/c rw",
    );
    let machine = Machine { mounts, fstab: Vec::new(), sysfs: sysfs.path() };
    let under = |index: usize| machine.under_mount(&machine.mounts[index], MAX_LAYERS);
    let mut names: Vec<_> = under(0).into_iter().map(|device| device.name).collect();
    names.sort();
    assert_eq!(names, ["/dev/sda", "/dev/sdb"]);
    assert_eq!(under(1), under(2));
}
