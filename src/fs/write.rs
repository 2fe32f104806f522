//! One write, between the store and the metadata.

use super::FsResult;
use super::inodes::{checked_end, drop_privileges, inode, regular_file};
use crate::meta::{Extent, Ino, Map, Time};
use crate::store::Placed;

/// Bytes that are in the store, and have yet to become part of their file.
pub(super) struct Write {
    pub ino: Ino,
    /// `None` for the end of the file, wherever that is by then.
    pub offset: Option<u64>,
    pub placed: Placed,
    pub drop_setid: bool,
    pub time: Time,
}

impl Write {
    /// Changes nothing if it fails for a reason other than the metadata's.
    pub fn apply(&self, map: &mut dyn Map) -> FsResult<()> {
        let mut inode = regular_file(inode(map, self.ino)?)?;
        let mut start = self.offset.unwrap_or(inode.size);
        let end = checked_end(start, self.placed.spans.iter().map(|span| span.length).sum())?;
        for &span in &self.placed.spans {
            let replaced = map.write_extent(self.ino, Extent { start, span })?;
            inode.stored_bytes += span.length.saturating_sub(replaced);
            start += span.length;
        }
        inode.size = inode.size.max(end);
        (inode.mtime, inode.ctime) = (self.time, self.time);
        drop_privileges(map, self.ino, &mut inode, self.drop_setid);
        map.put_inode(self.ino, &inode);
        Ok(())
    }
}
