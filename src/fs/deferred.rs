//! Writes that the metadata has not been told of yet.
//!
//! In a shared pool every transaction is durable and visible at once, so it may name only bytes
//! that are on the nodes. Writes therefore queue here, and are published together after one flush:
//! when their file is closed, synced, unlocked or looked at, and otherwise within a second.
//! While too few nodes take them, reads are answered as if they had been published.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::inodes::{inode, regular_file};
use super::write::Write;
use super::{Fs, FsError, FsResult};
use crate::meta::{Draft, Ino, Map, MetaError, MetaResult};
use crate::rack::Epoch;

/// Bounds the transaction that publishes them.
const MAX_WRITES: usize = 1024;

#[derive(Default)]
pub(super) struct Deferred {
    queue: Mutex<Queue>,
    /// Held through each publication, so that those who wait for it share the next.
    publishing: Mutex<()>,
}

#[derive(Default)]
struct Queue {
    writes: VecDeque<(Arc<Write>, Instant)>,
    /// How many came before these.
    published: u64,
}

/// The queue at one moment.
struct Waiting {
    writes: Vec<Arc<Write>>,
    /// How many came before these.
    first: u64,
}

impl Queue {
    fn waiting(&self) -> Waiting {
        let writes = self.writes.iter().map(|(write, _)| Arc::clone(write)).collect();
        Waiting { writes, first: self.published }
    }
}

impl Waiting {
    fn apply(&self, map: &mut dyn Map, mount: Epoch, to: impl Fn(Ino) -> bool) -> MetaResult<()> {
        // A try that seemed to fail may have been applied, and an append must not be repeated.
        let applied = map.published(mount)?.saturating_sub(self.first);
        for write in self.writes.iter().skip(applied as usize).filter(|write| to(write.ino)) {
            // Other errors mean that the file is gone for good, or as long as can be.
            if let Err(FsError::Meta(error)) = write.apply(map) {
                return Err(error);
            }
        }
        Ok(())
    }
}

impl Fs {
    pub(super) fn defer(&self, write: Write) -> FsResult<()> {
        // Later there will be nobody to refuse. An open file is known to be a file.
        if !self.is_open(write.ino) {
            self.meta.read(|map| regular_file(inode(map, write.ino)?))?;
        }
        if self.deferred.queue.lock().writes.len() >= MAX_WRITES {
            self.publish()?;
        }
        self.unless_closed(|| {
            self.deferred.queue.lock().writes.push_back((Arc::new(write), Instant::now()));
            Ok(())
        })
    }

    /// The files that have deferred writes.
    fn unsettled(&self) -> Vec<Ino> {
        let mut files: Vec<_> =
            self.deferred.queue.lock().writes.iter().map(|(write, _)| write.ino).collect();
        files.dedup();
        files
    }

    /// Brings the metadata of a file up to date with this mount's writes.
    pub fn settle(&self, ino: Ino) -> FsResult<()> {
        if self.unsettled().contains(&ino) { self.publish() } else { Ok(()) }
    }

    /// Reads the metadata of a file, with this mount's writes in it.
    pub(super) fn read_file<T>(
        &self,
        ino: Ino,
        read: impl Fn(&dyn Map) -> FsResult<T>,
    ) -> FsResult<T> {
        if self.unsettled().contains(&ino) {
            self.read_after_publishing(read, |written| written == ino)
        } else {
            self.meta.read(read)
        }
    }

    /// For reads that learn only as they go which files they are `about`.
    pub(super) fn read_settled<T>(
        &self,
        read: impl Fn(&dyn Map) -> FsResult<T>,
        about: impl Fn(&T, Ino) -> bool,
    ) -> FsResult<T> {
        // Taken first, as writes may be published just after a read that missed them.
        let unsettled = self.unsettled();
        let found = self.meta.read(&read)?;
        if !unsettled.into_iter().any(|ino| about(&found, ino)) {
            return Ok(found);
        }
        self.read_after_publishing(read, |ino| about(&found, ino))
    }

    fn read_after_publishing<T>(
        &self,
        read: impl Fn(&dyn Map) -> FsResult<T>,
        is_about: impl Fn(Ino) -> bool,
    ) -> FsResult<T> {
        let lease = match (self.publish(), self.meta.lease()) {
            (Err(FsError::NotDurable(MetaError::Store(_))), Some(lease)) => lease,
            (published, _) => return published.and_then(|()| self.meta.read(read)),
        };
        let waiting = self.deferred.queue.lock().waiting();
        self.meta.read(|map| {
            let mut draft = Draft::of(map);
            waiting.apply(&mut draft, lease.epoch, &is_about)?;
            read(&draft)
        })
    }

    pub fn publish_older_than(&self, age: Duration) -> FsResult<()> {
        let oldest = self.deferred.queue.lock().writes.front().map(|(_, since)| since.elapsed());
        if oldest.is_some_and(|oldest| oldest >= age) { self.publish() } else { Ok(()) }
    }

    /// Applies the writes so far. If that fails they stay, for the next try.
    pub(super) fn publish(&self) -> FsResult<()> {
        let Some(lease) = self.meta.lease() else { return Ok(()) };
        let count = |queue: &Queue| queue.published + queue.writes.len() as u64;
        let wanted = count(&self.deferred.queue.lock());
        let is_done = || self.deferred.queue.lock().published >= wanted;
        if is_done() {
            return Ok(());
        }
        let _alone = self.take_turn(&self.deferred.publishing)?;
        if is_done() {
            return Ok(());
        }
        let waiting = self.deferred.queue.lock().waiting();
        let end = waiting.first + waiting.writes.len() as u64;
        let published = self.meta.write_after_data(|map| {
            waiting.apply(map, lease.epoch, |_| true)?;
            map.put_published(lease.epoch, Some(end));
            Ok(())
        });
        published.map_err(FsError::NotDurable)?;
        let mut queue = self.deferred.queue.lock();
        queue.writes.drain(..waiting.writes.len());
        queue.published = end;
        Ok(())
    }
}
