//! Files that stay for as long as any mount has them open.
//!
//! Opening a file writes nothing. Instead an orphan stays until every mount that serves files has
//! noted that it is done with it, or has died.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::locks::Locks;
use super::turn::Turn;
use crate::fs::frozen::any_inode;
use crate::fs::holds::Holds;
use crate::fs::inodes::{inode, regular_file};
use crate::fs::purge::purge;
use crate::fs::{FsError, FsResult};
use crate::meta::{Ino, Inode, Lease, Map, Meta, MetaResult};
use crate::rack::Epoch;

const ORPHANS_PER_TRANSACTION: usize = 32;

pub(crate) struct OpenFiles {
    pub locks: Locks,
    meta: Arc<Meta>,
    lease: Arc<Lease>,
    holds: Arc<Holds>,
    attends: AtomicBool,
    /// Held from deciding that an orphan is unused until that is committed.
    letting_go: Turn,
}

impl OpenFiles {
    pub(super) fn new(
        meta: &Arc<Meta>,
        lease: &Arc<Lease>,
        holds: &Arc<Holds>,
        locks: Locks,
        patience: Duration,
    ) -> Self {
        Self {
            locks,
            meta: Arc::clone(meta),
            lease: Arc::clone(lease),
            holds: Arc::clone(holds),
            attends: AtomicBool::new(false),
            letting_go: Turn::new(patience),
        }
    }

    /// Tells the other mounts that this one may have files open.
    pub(super) fn attend(&self) -> FsResult<()> {
        if self.attends.load(Relaxed) {
            return Ok(());
        }
        let lease = &*self.lease;
        self.meta.write(|map| -> MetaResult<()> {
            let mut mounts = map.attendants()?;
            for dead in mounts.extract_if(.., |mount| !lease.is_alive(*mount)) {
                map.put_published(dead, None);
            }
            if !mounts.contains(&lease.epoch) {
                mounts.push(lease.epoch);
            }
            map.put_attendants(&mounts);
            Ok(())
        })?;
        self.attends.store(true, Relaxed);
        Ok(())
    }

    /// Keeps a file until [`Self::close`], whichever mount unlinks it. One that another
    /// mount has unlinked already is [`FsError::Stale`], unless the caller will `insist`.
    pub fn open(&self, ino: Ino, insist: bool) -> FsResult<Inode> {
        self.attend()?;
        let is_own_orphan = self.holds.open(ino);
        let opened =
            self.meta.read(|map| any_inode(map, ino)).and_then(|found| match found.links {
                0 if is_own_orphan => Ok(found),
                0 if insist => self.take_back(ino).map(|()| found),
                0 => Err(FsError::Stale),
                _ => Ok(found),
            });
        opened.inspect_err(|_| self.close(ino))
    }

    /// The same for a file that this mount has just made.
    pub fn open_new(&self, ino: Ino) {
        self.holds.open(ino);
    }

    pub fn close(&self, ino: Ino) {
        self.holds.close(ino);
    }

    /// Asks the metadata only about what is not open.
    pub(super) fn check_is_file(&self, ino: Ino) -> FsResult<()> {
        if !self.holds.is_open(ino) {
            self.meta.read(|map| regular_file(inode(map, ino)?))?;
        }
        Ok(())
    }

    /// Withdraws this mount's word that it is done with an orphan.
    fn take_back(&self, ino: Ino) -> FsResult<()> {
        let lease = &*self.lease;
        let _alone = self.letting_go.take()?;
        self.meta.write(|map| {
            inode(map, ino)?;
            if let Some(mut done) = map.done_with(ino)?.filter(|done| done.contains(&lease.epoch)) {
                done.retain(|mount| *mount != lease.epoch);
                map.put_done_with(ino, &done);
            }
            Ok(())
        })
    }

    /// Whether an orphan must stay for this mount's sake. One that another mount has unlinked
    /// stays only if it is open, since a kernel may remember an inode for ever.
    fn is_in_use(&self, ino: Ino) -> bool {
        self.holds.is_open_or_marked(ino)
    }

    pub(super) fn purge(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool> {
        purge(map, ino, |map| Ok(!self.is_in_use(ino) && self.let_go(map, ino)?))
    }

    /// Notes that this mount is done with an orphan. Returns whether all are.
    fn let_go(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool> {
        let lease = &*self.lease;
        let Some(mut done) = map.done_with(ino)? else { return Ok(false) };
        let is_news = !done.contains(&lease.epoch);
        done.extend(is_news.then_some(lease.epoch));
        let all_are = are_all_done(lease, &map.attendants()?, &done);
        if all_are {
            map.put_locks(ino, &[]);
        } else if is_news {
            map.put_done_with(ino, &done);
        }
        Ok(all_are)
    }

    /// Lets go of the orphans that are not in use here, and deletes those that no mount uses.
    pub(super) fn purge_orphans(&self) -> FsResult<()> {
        let (lease, mut after) = (&*self.lease, Ino(0));
        loop {
            let (batch, attendants) = self.meta.read(|map| -> MetaResult<_> {
                Ok((map.orphans_after(after, ORPHANS_PER_TRANSACTION)?, map.attendants()?))
            })?;
            let Some((last, _)) = batch.last() else { return Ok(()) };
            after = *last;
            let is_due = |done: &[Epoch]| {
                !done.contains(&lease.epoch) || are_all_done(lease, &attendants, done)
            };
            let mut due: Vec<Ino> = batch
                .iter()
                .filter(|(ino, done)| is_due(done) && !self.is_in_use(*ino))
                .map(|(ino, _)| *ino)
                .collect();
            while !due.is_empty() {
                let _alone = self.letting_go.take()?;
                due = self.meta.write(|map| -> FsResult<_> {
                    map.prefetch_orphans(&due)?;
                    for (index, &ino) in due.iter().enumerate() {
                        if self.purge(map, ino)? {
                            return Ok(due[index..].to_vec());
                        }
                    }
                    Ok(Vec::new())
                })?;
            }
        }
    }
}

fn are_all_done(lease: &Lease, attendants: &[Epoch], done: &[Epoch]) -> bool {
    attendants.iter().all(|mount| done.contains(mount) || !lease.is_alive(*mount))
}
