//! Looking into a pool's nodes, and doing to them what disks and people do.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, PosixFadviseAdvice, RenameFlags, posix_fadvise, renameat2};
use nix::sys::signal::Signal;

use super::{MIB, Pool, Scratch, eventually, seeded, signal};

/// The nodes of the default shape.
pub fn nodes() -> Vec<String> {
    (0..12).map(|index| format!("rack{}/node{}", index / 3, index % 3)).collect()
}

impl Pool {
    /// The default shape, with each node a tmpfs of its own.
    pub fn on_small_disks(mebibytes: impl Fn(usize) -> usize) -> Self {
        let scratch = Scratch::new();
        for (index, node) in nodes().iter().enumerate() {
            scratch.mount_tmpfs(&format!("pool/{node}"), mebibytes(index));
        }
        Self::init_in(scratch, "")
    }

    /// Puts a regular file in a node's place, and keeps the node for [`Self::bring_back`].
    pub fn take_away(&self, node: &str) {
        File::create_new(self.node(node).with_extension("away")).unwrap();
        self.exchange(node);
    }

    pub fn bring_back(&self, node: &str) {
        self.exchange(node);
        fs::remove_file(self.node(node).with_extension("away")).unwrap();
    }

    /// In one step, because a daemon that saw nothing there would start a new node.
    fn exchange(&self, node: &str) {
        let (path, away) = (self.node(node), self.node(node).with_extension("away"));
        renameat2(AT_FDCWD, &path, AT_FDCWD, &away, RenameFlags::RENAME_EXCHANGE).unwrap();
    }

    /// Writes a mebibyte of seed 1, and takes the first four nodes away before it is committed.
    pub fn strand_a_write(&self, mut file: &File) {
        let (daemon, lost) = (self.daemon(), &nodes()[..4]);
        // A busy machine can let the commit come first.
        eventually("a write is caught before its commit", || {
            let is_taken = file.write_all(&seeded(1, MIB)).is_ok();
            // No command may run meanwhile: its exec would close the file, and wait for the daemon.
            signal(daemon, Signal::SIGSTOP);
            lost.iter().for_each(|node| self.take_away(node));
            signal(daemon, Signal::SIGCONT);
            let is_caught = is_taken && file.sync_all().is_err();
            if !is_caught {
                lost.iter().for_each(|node| self.bring_back(node));
                self.wait_until_healthy();
            }
            is_caught
        });
    }

    /// The directory, inside a node, of its journal and shards.
    #[track_caller]
    pub fn inner_directory(&self, node: &str) -> PathBuf {
        children(&self.node(node)).into_iter().find(|path| path.is_dir()).expect("a blank node")
    }

    /// A node's shard files, the oldest first.
    pub fn shards(&self, node: &str) -> Vec<PathBuf> {
        let files = children(&self.node(node)).into_iter().flat_map(|inner| children(&inner));
        files.filter(|path| path.extension().is_some_and(|suffix| suffix == "shard")).collect()
    }

    /// The length and checksum of each of a node's shard files.
    pub fn fingerprint(&self, node: &str) -> BTreeMap<OsString, (usize, u32)> {
        let entry = |path: PathBuf| {
            let bytes = fs::read(&path).ok()?;
            Some((path.file_name()?.to_owned(), (bytes.len(), crc_fast::crc32_iscsi(&bytes))))
        };
        self.shards(node).into_iter().filter_map(entry).collect()
    }

    /// The room that all nodes take on their disks, apart from their reserves.
    pub fn disk_bytes(&self) -> usize {
        // Files may vanish under `du`, which then fails but still counts.
        let total =
            self.run("du -scB1 --exclude reserve pool/rack?/ | tail -n 1 | cut -f 1").stdout;
        total.trim().parse().unwrap()
    }

    /// Makes the next read of any file in the mount come from the daemon.
    pub fn evict_files(&self) {
        self.sh("find mnt -type f -exec dd if={} iflag=nocache count=0 status=none ';'");
    }

    /// Makes the next read of any shard come from the disk.
    pub fn evict_shards(&self) {
        for path in nodes().iter().flat_map(|node| self.shards(node)) {
            let file = File::open(path).unwrap();
            file.sync_all().unwrap();
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
        }
    }

    /// A node's state, as `status` gives it.
    #[track_caller]
    pub fn state_of(&self, node: &str) -> String {
        let status = self.status();
        let entry = status["nodes"].as_array().unwrap().iter().find(|entry| entry["name"] == node);
        entry.unwrap()["state"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) {
        eventually("the pool is healthy", || self.status()["state"] == "healthy");
    }
}

fn children(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Inverts one byte of a file.
#[track_caller]
pub fn flip(path: impl AsRef<Path>, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}
