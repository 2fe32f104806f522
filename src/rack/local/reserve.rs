//! A node's reserve: a file of real blocks, which shrinks when a write that matters finds the disk
//! full. No arithmetic could keep room on a disk that others write to.

use std::io::{self, ErrorKind};

use super::{Access, Disk};

/// A draw frees at least this much, since a write needs blocks for the filesystem's own use too.
const SMALLEST_DRAW_BYTES: u64 = 64 << 10;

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
        if bytes > 0 { file.allocate(bytes) } else { Ok(()) }
    }

    /// Runs `write`, which needs about `bytes`, and again after each draw for as long as the disk
    /// is full: nodes that share a filesystem take the blocks that the others free.
    pub fn cover(
        &self,
        bytes: usize,
        floor: u64,
        mut write: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let is_full = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        };
        loop {
            match write() {
                Err(error) if is_full(&error) && self.draw(bytes as u64, floor).is_ok() => {}
                written => return written,
            }
        }
    }

    fn draw(&self, bytes: u64, floor: u64) -> io::Result<()> {
        let file = self.disk.open(&self.name, Access::Update)?;
        let length = file.length()?;
        match length.saturating_sub(bytes.max(SMALLEST_DRAW_BYTES)).max(floor) {
            // The disk may be out of inodes instead.
            0 => self.disk.remove(&self.name),
            left if left < length => file.set_length(left),
            _ => Err(ErrorKind::StorageFull.into()),
        }
    }
}
