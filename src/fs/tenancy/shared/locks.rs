//! File locks that hold across mounts. A pool with one mount leaves them to the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::deferred::Deferred;
use super::turn::Turn;
use crate::fs::{FsError, FsResult};
use crate::meta::{Ino, Lease, Lock, Meta};
use crate::rack::Epoch;

/// Keeps a file's record of locks within what can be stored.
const MAX_LOCKS: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockKind {
    Shared,
    Exclusive,
    Unlock,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LockRequest {
    pub ino: Ino,
    /// The open file that it came through.
    pub handle: u64,
    pub owner: u64,
    pub pid: u32,
    pub first: u64,
    pub last: u64,
    pub kind: LockKind,
}

pub(crate) struct Locks {
    meta: Arc<Meta>,
    lease: Arc<Lease>,
    deferred: Arc<Deferred>,
    /// The owners that may hold locks on a file, and through which handles. It spares most
    /// closes a transaction.
    known: Mutex<BTreeMap<(Ino, u64), BTreeSet<u64>>>,
    /// Those that have closed their files while their locks could not be removed.
    departed: Mutex<BTreeSet<(Ino, u64)>>,
    clearing: Turn,
}

impl Locks {
    pub(super) fn new(
        meta: &Arc<Meta>,
        lease: &Arc<Lease>,
        deferred: &Arc<Deferred>,
        patience: Duration,
    ) -> Self {
        Self {
            meta: Arc::clone(meta),
            lease: Arc::clone(lease),
            deferred: Arc::clone(deferred),
            known: Mutex::default(),
            departed: Mutex::default(),
            clearing: Turn::new(patience),
        }
    }

    /// The lock that stands in the way of `request`, if any does.
    pub fn blocking(&self, request: LockRequest) -> FsResult<Option<Lock>> {
        let lease = &*self.lease;
        let mut locks = self.meta.read(|map| map.locks(request.ino))?.into_iter();
        let blocking =
            locks.find(|lock| lease.is_alive(lock.mount) && request.is_blocked_by(lease, lock));
        // Another machine's process id would mislead.
        Ok(blocking
            .map(|lock| Lock { pid: if lock.mount == lease.epoch { lock.pid } else { 0 }, ..lock }))
    }

    /// Takes, changes or gives up a lock, or fails with [`FsError::Locked`].
    pub fn set(&self, request: LockRequest) -> FsResult<()> {
        self.clear_departed()?;
        if request.kind != LockKind::Unlock {
            let mut known = self.known.lock();
            known.entry((request.ino, request.owner)).or_default().insert(request.handle);
        }
        self.change(request)
    }

    /// Removes the locks on a file of those for whom `is_leaving(owner, handles)`.
    pub fn give_up(
        &self,
        ino: Ino,
        is_leaving: impl Fn(u64, &BTreeSet<u64>) -> bool,
    ) -> FsResult<()> {
        let mut known = self.known.lock();
        let leaving = known.extract_if((ino, 0)..=(ino, u64::MAX), |(_, owner), handles| {
            is_leaving(*owner, handles)
        });
        let leaving: Vec<_> = leaving.map(|(locker, _)| locker).collect();
        if leaving.is_empty() {
            return Ok(());
        }
        self.departed.lock().extend(leaving);
        drop(known);
        self.clear_departed()
    }

    /// Returns once the locks of all who have closed their files are gone.
    pub fn clear_departed(&self) -> FsResult<()> {
        let next = || self.departed.lock().first().copied();
        while next().is_some() {
            let _alone = self.clearing.take()?;
            if let Some((ino, owner)) = next() {
                let kind = LockKind::Unlock;
                self.change(LockRequest {
                    ino,
                    handle: 0,
                    owner,
                    pid: 0,
                    first: 0,
                    last: u64::MAX,
                    kind,
                })?;
                self.departed.lock().remove(&(ino, owner));
            }
        }
        Ok(())
    }

    fn change(&self, request: LockRequest) -> FsResult<()> {
        let lease = &*self.lease;
        // Whoever gets the lock next must find what was written under it.
        self.deferred.settle(request.ino)?;
        self.meta.write(|map| {
            let before = map.locks(request.ino)?;
            let live = before.iter().copied().filter(|lock| lease.is_alive(lock.mount));
            if live.clone().any(|lock| request.is_blocked_by(lease, &lock)) {
                return Err(FsError::Locked);
            }
            let (own, mut locks): (Vec<_>, Vec<_>) =
                live.partition(|lock| request.owns(lease, lock));
            locks.extend(request.apply(lease.epoch, own));
            if locks.len() > MAX_LOCKS.max(before.len()) {
                return Err(FsError::TooManyLocks);
            }
            if locks != before {
                map.put_locks(request.ino, &locks);
            }
            Ok(())
        })
    }
}

impl LockRequest {
    fn owns(&self, lease: &Lease, lock: &Lock) -> bool {
        (lock.mount, lock.owner) == (lease.epoch, self.owner)
    }

    fn is_blocked_by(&self, lease: &Lease, lock: &Lock) -> bool {
        let overlaps = lock.first <= self.last && self.first <= lock.last;
        let clashes = self.kind == LockKind::Exclusive
            || (self.kind == LockKind::Shared && lock.is_exclusive);
        overlaps && clashes && !self.owns(lease, lock)
    }

    /// The owner's locks afterwards: the new one replaces what it covers, and joins its like.
    fn apply(self, mount: Epoch, own: Vec<Lock>) -> Vec<Lock> {
        let Self { owner, pid, first, last, kind, .. } = self;
        let mut new =
            Lock { mount, owner, pid, first, last, is_exclusive: kind == LockKind::Exclusive };
        let mut locks = Vec::new();
        for lock in own {
            let touches =
                lock.first <= last.saturating_add(1) && first <= lock.last.saturating_add(1);
            if touches && kind != LockKind::Unlock && lock.is_exclusive == new.is_exclusive {
                (new.first, new.last) = (new.first.min(lock.first), new.last.max(lock.last));
                continue;
            }
            locks.extend(
                (lock.first < first).then(|| Lock { last: lock.last.min(first - 1), ..lock }),
            );
            locks.extend(
                (lock.last > last).then(|| Lock { first: lock.first.max(last + 1), ..lock }),
            );
        }
        locks.extend((kind != LockKind::Unlock).then_some(new));
        locks
    }
}

#[test]
fn an_owners_locks_match_a_byte_by_byte_model() {
    let mut random = fastrand::Rng::with_seed(7);
    let (mut locks, mut bytes) = (Vec::new(), [LockKind::Unlock; 24]);
    for _ in 0..2000 {
        let (first, kind) = (
            random.u64(..24),
            [LockKind::Shared, LockKind::Exclusive, LockKind::Unlock][random.usize(..3)],
        );
        let last = random.u64(first..24.min(first + 6));
        let request =
            LockRequest { ino: Ino::ROOT, handle: 0, owner: 0, pid: 0, first, last, kind };
        locks = request.apply(Default::default(), locks);
        bytes[first as usize..=last as usize].fill(kind);
        let (mut runs, mut start) = (Vec::new(), 0);
        for run in bytes.chunk_by(|a, b| a == b) {
            let end = start + run.len() as u64;
            runs.extend((run[0] != LockKind::Unlock).then_some((
                start,
                end - 1,
                run[0] == LockKind::Exclusive,
            )));
            start = end;
        }
        let mut found: Vec<_> =
            locks.iter().map(|lock| (lock.first, lock.last, lock.is_exclusive)).collect();
        found.sort_unstable();
        assert_eq!(found, runs);
    }
}
