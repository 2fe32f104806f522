//! What a slot's path really lies on.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Keeps the device numbers and names of different machines apart.
pub(super) static BOOT_ID: LazyLock<Vec<u8>> =
    LazyLock::new(|| fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default());

/// It is known whether or not the slot's directory exists. Paths are those of the slot's machine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Site {
    /// The slot's path, as it was given.
    pub path: PathBuf,
    /// The same from the root of its filesystem, so that neither links nor bind mounts disguise it.
    pub path_in_filesystem: PathBuf,
    /// Whether even the directory above it is absent, as after a typing mistake.
    pub lacks_parent: bool,
    /// A mount point on the way to it that fstab lists, and where nothing is mounted.
    pub unmounted: Option<PathBuf>,
    /// Whether its filesystem is one that the operating system lives on.
    pub is_on_system: bool,
    pub is_in_memory: bool,
    /// It is lost with any of these.
    pub devices: Vec<Device>,
}

/// What is at the bottom of a filesystem: a whole disk or, where none can be seen, the filesystem.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Device {
    /// Equal for one device, whichever process on its machine looks.
    pub id: u64,
    pub name: String,
}

impl Device {
    pub(super) fn new(key: &[u8], name: String) -> Self {
        Self { id: crc_fast::crc64_nvme(&[&BOOT_ID, key].concat()), name }
    }

    /// The mounts, on this machine, of the pool in `directory`.
    pub(super) fn of_pool(directory: &Path) -> Self {
        let key = [b"pool ", directory.as_os_str().as_bytes()].concat();
        Self::new(&key, format!("the pool {directory:?}"))
    }
}

impl Site {
    pub fn lies_on(&self, device: &Device) -> bool {
        self.devices.iter().any(|own| own.id == device.id)
    }

    /// Whether it lies inside a mount of the pool in this machine's `directory`.
    pub fn lies_in_pool(&self, directory: &Path) -> bool {
        self.lies_on(&Device::of_pool(directory))
    }
}
