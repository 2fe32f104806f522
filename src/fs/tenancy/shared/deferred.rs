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

use super::turn::Turn;
use crate::fs::write::Write;
use crate::fs::{FsError, FsResult};
use crate::meta::{Draft, Ino, Map, Meta, MetaError, MetaResult};
use crate::rack::Epoch;

/// Bounds the transaction that publishes them.
const MAX_WRITES: usize = 1024;

pub(super) struct Deferred {
    meta: Arc<Meta>,
    mount: Epoch,
    queue: Mutex<Queue>,
    /// Held through each publication, so that those who wait for it share the next.
    publishing: Turn,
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

impl Deferred {
    pub fn new(meta: &Arc<Meta>, mount: Epoch, patience: Duration) -> Self {
        Self {
            meta: Arc::clone(meta),
            mount,
            queue: Mutex::default(),
            publishing: Turn::new(patience),
        }
    }

    /// Publishes a queue that is full.
    pub fn make_room(&self) -> FsResult<()> {
        let is_full = self.queue.lock().writes.len() >= MAX_WRITES;
        if is_full { self.publish() } else { Ok(()) }
    }

    pub fn push(&self, write: Write) {
        self.queue.lock().writes.push_back((Arc::new(write), Instant::now()));
    }

    /// The files that have deferred writes.
    pub fn unsettled(&self) -> Vec<Ino> {
        let mut files: Vec<_> =
            self.queue.lock().writes.iter().map(|(write, _)| write.ino).collect();
        files.dedup();
        files
    }

    /// Brings the metadata of a file up to date with this mount's writes.
    pub fn settle(&self, ino: Ino) -> FsResult<()> {
        if self.unsettled().contains(&ino) { self.publish() } else { Ok(()) }
    }

    pub fn read_after_publishing<T>(
        &self,
        is_about: impl Fn(Ino) -> bool,
        mut read: impl FnMut(&dyn Map) -> FsResult<T>,
    ) -> FsResult<T> {
        match self.publish() {
            Err(FsError::NotDurable(MetaError::Store(_))) => {}
            published => return published.and_then(|()| self.meta.read(read)),
        }
        let waiting = self.queue.lock().waiting();
        self.meta.read(|map| {
            let mut draft = Draft::of(map);
            waiting.apply(&mut draft, self.mount, &is_about)?;
            read(&draft)
        })
    }

    pub fn publish_older_than(&self, age: Duration) -> FsResult<()> {
        let oldest = self.queue.lock().writes.front().map(|(_, since)| since.elapsed());
        if oldest.is_some_and(|oldest| oldest >= age) { self.publish() } else { Ok(()) }
    }

    /// Applies the writes so far. If that fails they stay, for the next try.
    fn publish(&self) -> FsResult<()> {
        let count = |queue: &Queue| queue.published + queue.writes.len() as u64;
        let wanted = count(&self.queue.lock());
        let is_done = || self.queue.lock().published >= wanted;
        if is_done() {
            return Ok(());
        }
        let _alone = self.publishing.take()?;
        if is_done() {
            return Ok(());
        }
        let waiting = self.queue.lock().waiting();
        let end = waiting.first + waiting.writes.len() as u64;
        let published = self.meta.write_after_data(|map| {
            waiting.apply(map, self.mount, |_| true)?;
            map.put_published(self.mount, Some(end));
            Ok(())
        });
        published.map_err(FsError::NotDurable)?;
        let mut queue = self.queue.lock();
        queue.writes.drain(..waiting.writes.len());
        queue.published = end;
        Ok(())
    }
}
