//! A node's reserve: a file of real blocks, which shrinks when a write that matters finds the disk
//! full. No arithmetic could keep room on a disk that others write to. A few empty files beside it
//! do the same for inodes.

use std::io::{self, ErrorKind};

use super::{Access, Disk};

/// A draw frees at least this much, since a write needs blocks for the filesystem's own use too.
const SMALLEST_DRAW_BYTES: u64 = 64 << 10;

/// For a staged journal, a staged small file, a shard of accepted writes and one of compaction's.
const SPARE_INODES: usize = 4;

pub(super) struct Reserve<'a> {
    disk: &'a dyn Disk,
    name: String,
}

impl<'a> Reserve<'a> {
    pub fn new(disk: &'a dyn Disk, directory: &str) -> Self {
        Self { disk, name: format!("{directory}/reserve") }
    }

    pub fn held_bytes(&self) -> u64 {
        let file = self.disk.open(&self.name, Access::Read);
        file.and_then(|file| Ok(file.length()?.min(file.allocated()?))).unwrap_or(0)
    }

    pub fn resize(&self, bytes: u64) -> io::Result<()> {
        let file = self.disk.open(&self.name, Access::Create)?;
        if file.length()? > bytes {
            file.set_length(bytes)?;
        }
        self.restore_inodes()?;
        if bytes > 0 { file.allocate(bytes) } else { Ok(()) }
    }

    pub fn restore_inodes(&self) -> io::Result<()> {
        self.spares().try_for_each(|name| self.disk.open(&name, Access::Create).map(drop))
    }

    fn spares(&self) -> impl Iterator<Item = String> {
        (1..=SPARE_INODES).map(|number| format!("{}.{number}", self.name))
    }

    /// Runs `write`, which needs about `bytes` for the file `name`, and again after each draw for as
    /// long as the disk is full: nodes that share a filesystem take the blocks that the others free.
    pub fn cover(
        &self,
        name: &str,
        bytes: usize,
        floor: u64,
        mut write: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let is_full = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        };
        let draw = || self.draw_inode(name) || self.draw_blocks(bytes as u64, floor).is_ok();
        loop {
            match write() {
                Err(error) if is_full(&error) && draw() => {}
                written => return written,
            }
        }
    }

    /// A spare becomes the file, if that could not be made. One that was deleted instead might go to
    /// another node of the filesystem.
    fn draw_inode(&self, name: &str) -> bool {
        self.spares().any(|spare| self.disk.rename_to_new(&spare, name).is_ok())
    }

    fn draw_blocks(&self, bytes: u64, floor: u64) -> io::Result<()> {
        let file = self.disk.open(&self.name, Access::Update)?;
        let length = file.length()?;
        match length.saturating_sub(bytes.max(SMALLEST_DRAW_BYTES)).max(floor) {
            left if left < length => file.set_length(left),
            _ => Err(ErrorKind::StorageFull.into()),
        }
    }
}
