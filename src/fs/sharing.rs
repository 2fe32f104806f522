//! Being one of a pool's mounts: open files, and what the others write.
//!
//! Opening a file writes nothing. Instead an orphan stays until every mount that serves files has
//! noted that it is done with it, or has died.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use super::inodes::inode;
use super::{Fs, FsError, FsResult};
use crate::meta::{Ino, Lease, Map, MetaError, MetaResult};
use crate::rack::{Epoch, SegmentId};

const ORPHANS_PER_TRANSACTION: usize = 32;

#[derive(Default)]
pub(super) struct Sharing {
    attends: AtomicBool,
    /// Held from deciding that an orphan is unused until that is committed.
    letting_go: Mutex<()>,
}

impl Fs {
    pub fn is_shared(&self) -> bool {
        self.meta.lease().is_some()
    }

    /// Tells the other mounts that this one may have files open.
    pub fn attend(&self) -> FsResult<()> {
        let Some(lease) = self.meta.lease().filter(|_| !self.sharing.attends.load(Relaxed)) else {
            return Ok(());
        };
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
        self.sharing.attends.store(true, Relaxed);
        Ok(())
    }

    /// Keeps a file until [`Self::close_file`], whichever mount unlinks it. One that another
    /// mount has unlinked already is [`FsError::Stale`], unless the caller will `insist`.
    pub fn open_file(&self, ino: Ino, insist: bool) -> FsResult<()> {
        let Some(lease) = self.meta.lease() else { return Ok(()) };
        self.attend()?;
        let is_own_orphan = self.count_open(ino);
        let opened = self.meta.read(|map| inode(map, ino)).and_then(|found| match found.links {
            0 if is_own_orphan => Ok(()),
            0 if insist => self.take_back(lease, ino),
            0 => Err(FsError::Stale),
            _ => Ok(()),
        });
        opened.inspect_err(|_| self.close_file(ino))
    }

    /// Withdraws this mount's word that it is done with an orphan.
    fn take_back(&self, lease: &Lease, ino: Ino) -> FsResult<()> {
        let _alone = self.take_turn(&self.sharing.letting_go)?;
        self.meta.write(|map| {
            inode(map, ino)?;
            if let Some(mut done) = map.done_with(ino)?.filter(|done| done.contains(&lease.epoch)) {
                done.retain(|mount| *mount != lease.epoch);
                map.put_done_with(ino, &done);
            }
            Ok(())
        })
    }

    /// Notes that this mount is done with an orphan. Returns whether all are.
    pub(super) fn let_go(&self, map: &mut dyn Map, ino: Ino) -> FsResult<bool> {
        let Some(lease) = self.meta.lease() else { return Ok(true) };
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
    pub(super) fn sweep_orphans(&self, lease: &Lease) -> FsResult<()> {
        let mut after = Ino(0);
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
                let _alone = self.take_turn(&self.sharing.letting_go)?;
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

    /// Whether a segment is of another mount that may still commit.
    pub fn is_anothers(&self, segment: SegmentId) -> bool {
        self.meta
            .lease()
            .is_some_and(|lease| segment.epoch != lease.epoch && lease.is_alive(segment.epoch))
    }

    /// Takes the pool's usage from the metadata, and forgets segments that other mounts have dropped.
    pub fn recount(&self) -> FsResult<()> {
        let (mut shard_bytes, mut listed) = (0, HashSet::new());
        self.for_each_segment_batch(|batch| {
            shard_bytes += batch.iter().map(|segment| segment.layout.shard_bytes()).sum::<u64>();
            listed.extend(batch.iter().map(|segment| segment.id));
            Ok(())
        })?;
        self.pool.usage.set_shard_bytes(shard_bytes);
        self.store.forget_all_but(&listed);
        Ok(())
    }

    /// Waits for a lock that is held across transactions, but no longer than for the database.
    pub(super) fn take_turn<'a>(&self, turn: &'a Mutex<()>) -> FsResult<MutexGuard<'a, ()>> {
        let waited =
            turn.try_lock().or_else(|| turn.try_lock_for(self.pool.config().metadata_timeout()));
        Ok(waited.ok_or(MetaError::Conflict)?)
    }
}

fn are_all_done(lease: &Lease, attendants: &[Epoch], done: &[Epoch]) -> bool {
    attendants.iter().all(|mount| done.contains(mount) || !lease.is_alive(*mount))
}
