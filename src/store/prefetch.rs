//! Spans that are read before anybody asks for them. A span never changes its bytes, so they
//! cannot go out of date.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Catalog, Span, Store};
use crate::rack::{SegmentId, spawn};

const MOST_BYTES: u64 = 128 << 20;

/// All or part of a chunk, which serves all reads for as long as this lives.
pub(crate) struct Prefetch {
    span: Span,
    /// `None` if the read has failed, which is for the real one to report.
    bytes: OnceLock<Option<Bytes>>,
    shelf: Arc<Shelf>,
}

#[derive(Default)]
pub(super) struct Shelf(Mutex<Shelved>);

#[derive(Default)]
struct Shelved {
    /// By their segments and their ends.
    chunks: BTreeMap<(SegmentId, u64), (u64, Weak<Prefetch>)>,
    bytes: u64,
}

impl Shelf {
    /// The one that holds the start of a span.
    pub fn find(&self, span: Span) -> Option<Arc<Prefetch>> {
        let shelved = self.0.lock();
        let ((segment, _), (start, prefetch)) =
            shelved.chunks.range((span.segment, span.offset.saturating_add(1))..).next()?;
        (*segment == span.segment && *start <= span.offset).then(|| prefetch.upgrade())?
    }
}

impl Prefetch {
    /// Waits for as much of a span, which starts here, as there is.
    pub(super) fn read(&self, wanted: Span) -> Option<Bytes> {
        let [start, end] = [wanted.offset, wanted.end().min(self.span.end())];
        let bytes = self.bytes.wait().as_ref()?;
        Some(bytes.slice((start - self.span.offset) as usize..(end - self.span.offset) as usize))
    }
}

impl Drop for Prefetch {
    fn drop(&mut self) {
        let (mut shelved, key) = (self.shelf.0.lock(), (self.span.segment, self.span.end()));
        shelved.bytes -= self.span.length;
        // Another may have taken its place.
        if shelved.chunks.get(&key).is_some_and(|(_, known)| known.strong_count() == 0) {
            shelved.chunks.remove(&key);
        }
    }
}

/// Lets those who wait go on, even if the read panics.
struct Delivery(Arc<Prefetch>);

impl Drop for Delivery {
    fn drop(&mut self) {
        self.0.bytes.get_or_init(|| None);
    }
}

impl Store {
    /// Starts to read a span within one [chunk](Self::chunk_around), unless somebody has.
    /// `None` if there is no memory for it until another is dropped.
    pub fn prefetch(
        self: &Arc<Self>,
        span: Span,
        catalog: Arc<dyn Catalog + Send + Sync>,
    ) -> Option<Arc<Prefetch>> {
        let (mut shelved, key) = (self.shelf.0.lock(), (span.segment, span.end()));
        let known = shelved.chunks.get(&key).filter(|(start, _)| *start <= span.offset);
        if let Some(prefetch) = known.and_then(|(_, known)| known.upgrade()) {
            return Some(prefetch);
        }
        if shelved.bytes + span.length > MOST_BYTES {
            return None;
        }
        let shelf = Arc::clone(&self.shelf);
        let prefetch = Arc::new(Prefetch { span, bytes: OnceLock::new(), shelf });
        shelved.chunks.insert(key, (span.offset, Arc::downgrade(&prefetch)));
        shelved.bytes += span.length;
        drop(shelved);
        let (store, delivery) = (Arc::clone(self), Delivery(Arc::clone(&prefetch)));
        spawn(move || {
            let joined = |mut parts: Vec<Bytes>| match parts.len() {
                1 => parts.remove(0),
                _ => parts.concat().into(),
            };
            let bytes = store.read_piece(span, &*catalog).ok().map(joined);
            delivery.0.bytes.get_or_init(|| bytes.filter(|all| all.len() as u64 == span.length));
        });
        Some(prefetch)
    }
}
