//! The end of an inode's life: it outlives its last name for as long as someone holds it.

use super::inodes::inode;
use super::{Fs, FsResult};
use crate::meta::{Ino, Kind, Map, Time};

impl Fs {
    /// Keeps an inode, even once it has no name, until it is released as often.
    pub fn hold(&self, ino: Ino) {
        self.holds.hold(ino);
    }

    pub fn release(&self, ino: Ino, times: u64) {
        if self.holds.release(ino, times) {
            self.tenancy.orphan_released(ino);
        }
    }

    /// Takes one name from an inode.
    pub(super) fn drop_link(&self, map: &mut dyn Map, ino: Ino) -> FsResult<()> {
        let mut inode = inode(map, ino)?;
        inode.links = if inode.kind == Kind::Directory { 0 } else { inode.links.saturating_sub(1) };
        inode.ctime = Time::now();
        map.put_inode(ino, &inode);
        if inode.links == 0 {
            self.holds.mark_orphan(ino);
            map.set_orphan(ino, true);
            self.tenancy.purge(map, ino)?;
        }
        Ok(())
    }

    /// Deletes every orphan that nobody holds, those that a crash left among them.
    pub fn purge_orphans(&self) -> FsResult<()> {
        self.tenancy.purge_orphans()
    }
}
