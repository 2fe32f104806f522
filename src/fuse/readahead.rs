//! Keeping the disks busy ahead of whoever reads a file in order.
//!
//! The kernel's own readahead is left small. Only root could widen it, and it would then read as
//! much around every page fault.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::handle::Handle;
use crate::fs::{Fs, Wanted};
use crate::meta::Ino;
use crate::store::Prefetch;

/// A reader is followed once it has come this far, which the reads around a page fault do not.
const SEQUENTIAL_BYTES: u64 = 256 << 10;
/// The kernel has several reads under way, which arrive in any order.
const DISORDER_BYTES: u64 = 1 << 20;
/// The window is so many times what has been read, up to two stripes of the default shape.
const GROWTH: u64 = 4;
const WIDEST_BYTES: u64 = 16 << 20;
/// The window moves a chunk at a time.
const STEP_BYTES: u64 = 1 << 20;
/// Threads may share a file, and each read a part of it.
const STREAMS_PER_HANDLE: usize = 4;
/// When memory is short, a stream gives its chunks up after this long without a read.
const IDLE: Duration = Duration::from_secs(2);

pub(super) struct Readahead {
    fs: Arc<Fs>,
    /// That of the roster, at the last open.
    fingerprint: AtomicU64,
    /// Of each handle, the one that was read last comes first.
    streams: Mutex<HashMap<Handle, VecDeque<Arc<Mutex<Stream>>>>>,
}

struct Stream {
    /// Where its reads have come to.
    position: u64,
    read_bytes: u64,
    last_read: Instant,
    window_end: u64,
    /// Before that, if the window has cut a chunk in two or memory was short.
    next_wanted: u64,
    /// With the place in the file where each is done with.
    chunks: Vec<(u64, Arc<Prefetch>)>,
}

impl Readahead {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self { fs, fingerprint: AtomicU64::new(0), streams: Mutex::default() }
    }

    /// Comes before a read.
    pub fn follow(&self, ino: Ino, handle: Handle, read: Range<u64>) {
        let stream = self.stream(handle, read.start);
        let Some(window) = stream.lock().advance(read) else { return };
        for wanted in self.fs.worth_reading_ahead(ino, window.clone()) {
            let is_whole = wanted.place.end < window.end;
            match is_whole.then(|| self.fetch(&wanted)).flatten() {
                Some(chunk) => stream.lock().chunks.push((wanted.place.end, chunk)),
                None => return stream.lock().next_wanted = wanted.place.start,
            }
        }
    }

    /// Comes before an open. What was read before a loss must not hide it from the new reader.
    pub fn note_nodes(&self, fingerprint: u64) {
        if self.fingerprint.swap(fingerprint, Relaxed) != fingerprint {
            self.streams.lock().clear();
        }
    }

    pub fn release(&self, handle: Handle) {
        let _streams = self.streams.lock().remove(&handle);
    }

    /// The one that a read belongs to.
    fn stream(&self, handle: Handle, offset: u64) -> Arc<Mutex<Stream>> {
        let mut streams = self.streams.lock();
        let own = streams.entry(handle).or_default();
        let near =
            own.iter().position(|one| one.lock().position.abs_diff(offset) <= DISORDER_BYTES);
        let stream = near.and_then(|index| own.remove(index));
        let stream = stream.unwrap_or_else(|| Arc::new(Mutex::new(Stream::new(offset))));
        own.truncate(STREAMS_PER_HANDLE - 1);
        own.push_front(Arc::clone(&stream));
        stream
    }

    fn fetch(&self, wanted: &Wanted) -> Option<Arc<Prefetch>> {
        self.fs.prefetch(wanted).or_else(|| {
            self.clear_idle();
            self.fs.prefetch(wanted)
        })
    }

    fn clear_idle(&self) {
        let is_busy = |stream: &Arc<Mutex<Stream>>| stream.lock().last_read.elapsed() < IDLE;
        self.streams.lock().values_mut().for_each(|own| own.retain(is_busy));
    }
}

impl Stream {
    fn new(position: u64) -> Self {
        Self {
            position,
            read_bytes: 0,
            last_read: Instant::now(),
            window_end: 0,
            next_wanted: 0,
            chunks: Vec::new(),
        }
    }

    /// Returns the part of the file to read ahead in, if the window has moved.
    fn advance(&mut self, read: Range<u64>) -> Option<Range<u64>> {
        // Going over the same place again is no progress.
        self.read_bytes += read.end.saturating_sub(self.position.max(read.start));
        (self.position, self.last_read) = (self.position.max(read.end), Instant::now());
        self.chunks.retain(|(end, _)| end.saturating_add(DISORDER_BYTES) > read.start);
        let width = self.read_bytes.saturating_mul(GROWTH).min(WIDEST_BYTES);
        let end = self.position.saturating_add(width);
        let has_moved = end >= self.window_end.saturating_add(STEP_BYTES);
        (self.read_bytes >= SEQUENTIAL_BYTES && has_moved).then(|| {
            self.window_end = end;
            std::mem::replace(&mut self.next_wanted, end).max(read.start)..end
        })
    }
}
