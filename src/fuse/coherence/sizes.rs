//! How long the kernel takes files to be.
//!
//! `copy_file_range`, `sendfile` and `splice` end at that size without asking again, however stale
//! the kernel has been told that it is.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::meta::Ino;

/// More than a mount can describe in the second for which the kernel trusts a description.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

pub(super) struct Sizes(Mutex<LruCache<Ino, u64>>);

impl Sizes {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }

    pub fn set(&self, ino: Ino, size: u64) {
        self.0.lock().put(ino, size);
    }

    pub fn extend(&self, ino: Ino, end: u64) {
        if let Some(size) = self.0.lock().peek_mut(&ino) {
            *size = end.max(*size);
        }
    }

    pub fn get(&self, ino: Ino) -> Option<u64> {
        self.0.lock().peek(&ino).copied()
    }
}
