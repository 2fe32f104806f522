//! The end of an inode's life: it outlives its last name for as long as someone holds it.

use super::inodes::inode;
use super::{Fs, FsResult};
use crate::meta::{Ino, Kind, Map, Time};

/// Keeps the transaction that deletes a huge file from stalling everyone else.
const EXTENTS_PER_TRANSACTION: usize = 1024;

#[derive(Default)]
pub(super) struct Hold {
    count: u64,
    /// In a shared pool, only these keep a file that another mount has unlinked: a kernel may
    /// remember an inode for ever.
    opens: u64,
    /// Spares the release of an ordinary inode a look at the metadata.
    may_be_orphan: bool,
}

impl Fs {
    /// Keeps an inode, even once it has no name, until it is released as often.
    pub fn hold(&self, ino: Ino) {
        self.holds.lock().entry(ino).or_default().count += 1;
    }

    pub(super) fn hold_orphan(&self, ino: Ino) {
        self.holds.lock().insert(ino, Hold { count: 1, opens: 0, may_be_orphan: true });
    }

    /// Returns whether it is this mount that may have taken the file's last name.
    pub fn count_open(&self, ino: Ino) -> bool {
        let mut holds = self.holds.lock();
        let hold = holds.entry(ino).or_default();
        (hold.count, hold.opens) = (hold.count + 1, hold.opens + 1);
        hold.may_be_orphan
    }

    pub fn close_file(&self, ino: Ino) {
        self.holds.lock().entry(ino).and_modify(|hold| hold.opens = hold.opens.saturating_sub(1));
        self.release(ino, 1);
    }

    pub(super) fn is_open(&self, ino: Ino) -> bool {
        self.holds.lock().get(&ino).is_some_and(|hold| hold.opens > 0)
    }

    /// Whether an orphan must stay for this mount's sake.
    pub(super) fn is_in_use(&self, ino: Ino) -> bool {
        self.holds.lock().get_mut(&ino).is_some_and(|hold| {
            hold.may_be_orphan |= !self.is_shared();
            hold.may_be_orphan || hold.opens > 0
        })
    }

    pub fn release(&self, ino: Ino, times: u64) {
        let mut holds = self.holds.lock();
        let Some(hold) = holds.get_mut(&ino) else { return };
        hold.count = hold.count.saturating_sub(times);
        let is_due = hold.count == 0 && holds.remove(&ino).is_some_and(|hold| hold.may_be_orphan);
        // A shared pool's transactions cost more, so its orphans are deleted in batches.
        if is_due && !self.is_shared() {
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
            self.holds.lock().entry(ino).and_modify(|hold| hold.may_be_orphan = true);
            map.set_orphan(ino, true);
            self.purge(map, ino)?;
        }
        Ok(())
    }

    /// Deletes every orphan that nobody holds, those that a crash left among them.
    pub fn purge_orphans(&self) -> FsResult<()> {
        if let Some(lease) = self.meta.lease() {
            return self.sweep_orphans(lease);
        }
        for ino in self.meta.read(|map| map.orphans())? {
            while self.meta.write(|map| self.purge(map, ino))? {}
        }
        Ok(())
    }

    /// Deletes an orphan, or the next part of it, unless it is held. Returns whether there is more.
    pub(super) fn purge(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool> {
        // The inode goes first, so that nobody can read a file that has lost some of its extents.
        match map.inode(ino)? {
            Some(inode) if inode.links > 0 || self.is_in_use(ino) || !self.let_go(map, ino)? => {
                return Ok(false);
            }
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
