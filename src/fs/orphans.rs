//! The end of an inode's life: it outlives its last name for as long as someone holds it.

use super::{Fs, FsResult, inode};
use crate::meta::{Ino, Kind, Map, Time};

/// Keeps the transaction that deletes a huge file from stalling everyone else.
const EXTENTS_PER_TRANSACTION: usize = 1024;

#[derive(Default)]
pub(super) struct Hold {
    count: u64,
    /// Spares the release of an ordinary inode a look at the metadata.
    may_be_orphan: bool,
}

impl Fs {
    /// Keeps an inode, even once it has no name, until it is released as often.
    pub fn hold(&self, ino: Ino) {
        self.holds.lock().entry(ino).or_default().count += 1;
    }

    pub(super) fn hold_orphan(&self, ino: Ino) {
        self.holds.lock().insert(ino, Hold { count: 1, may_be_orphan: true });
    }

    pub fn release(&self, ino: Ino, times: u64) {
        let mut holds = self.holds.lock();
        let Some(hold) = holds.get_mut(&ino) else { return };
        hold.count = hold.count.saturating_sub(times);
        if hold.count == 0 && holds.remove(&ino).is_some_and(|hold| hold.may_be_orphan) {
            drop(holds);
            // What is left over, or fails, stays listed for `purge_orphans`.
            self.meta.write(|map| self.purge(map, ino)).ok();
        }
    }

    /// Takes one name from an inode.
    pub(super) fn drop_link(&self, map: &mut dyn Map, ino: Ino) -> FsResult<()> {
        let mut inode = inode(map, ino)?;
        inode.links = if inode.kind == Kind::Directory { 0 } else { inode.links.saturating_sub(1) };
        inode.ctime = Time::now();
        map.put_inode(ino, &inode);
        if inode.links == 0 {
            map.set_orphan(ino, true);
            self.purge(map, ino)?;
        }
        Ok(())
    }

    /// Deletes every orphan that nobody holds, those that a crash left among them.
    pub fn purge_orphans(&self) -> FsResult<()> {
        for ino in self.meta.read(|map| map.orphans())? {
            while self.meta.write(|map| self.purge(map, ino))? {}
        }
        Ok(())
    }

    /// Deletes an orphan, or the next part of it, unless it is held. Returns whether there is more.
    fn purge(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool> {
        if let Some(hold) = self.holds.lock().get_mut(&ino) {
            hold.may_be_orphan = true;
            return Ok(false);
        }
        // The inode goes first, so that nobody can read a file that has lost some of its extents.
        match map.inode(ino)? {
            Some(inode) if inode.links > 0 => return Ok(false),
            Some(inode) => map.delete_inode(ino, &inode)?,
            None => {}
        }
        let extents = map.extents(ino, 0..u64::MAX, EXTENTS_PER_TRANSACTION)?;
        extents.iter().try_for_each(|&extent| map.remove_extent(ino, extent))?;
        let has_more = extents.len() == EXTENTS_PER_TRANSACTION;
        map.set_orphan(ino, has_more);
        Ok(has_more)
    }
}
