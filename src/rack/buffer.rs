//! Buffers that disks can read from and into directly.
//!
//! Large ones are used again, which saves faulting in and clearing their pages. They lie in huge
//! pages, since a disk takes only so many scattered pieces in one request.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::Once;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::Mutex;

use super::pending::RUNTIME;

/// Direct I/O asks no more than this of any disk.
const ALIGNMENT: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const LARGE_BYTES: usize = 256 << 10;
/// Large buffers are cut from slabs of about this size, which the allocator maps one by one.
const SLAB_BYTES: usize = 16 << 20;
const MOST_SPARE_BYTES: usize = 192 << 20;
const KEPT_FOR: Duration = Duration::from_secs(3);

/// With the time at which each was given back, in that order.
static SPARES: Mutex<VecDeque<(Instant, BytesMut)>> = Mutex::new(VecDeque::new());

/// It starts on a block boundary, and grows only up to its capacity.
#[derive(Default)]
pub(crate) struct Buffer {
    memory: BytesMut,
    length: usize,
}

impl Buffer {
    pub fn with_capacity(capacity: usize) -> Self {
        let memory = match capacity {
            LARGE_BYTES.. => take_spare(capacity).unwrap_or_else(|| cut_slab(capacity)),
            _ => zeroed(capacity, ALIGNMENT),
        };
        Self { memory, length: 0 }
    }

    /// It holds whatever its last user left, so all of it must be written before any is read.
    pub fn to_overwrite(length: usize) -> Self {
        let mut buffer = Self::with_capacity(length);
        buffer.length = length;
        buffer
    }

    pub fn zeroed(length: usize) -> Self {
        let mut buffer = Self::with_capacity(length);
        buffer.pad_to(length);
        buffer
    }

    pub fn capacity(&self) -> usize {
        self.memory.len()
    }

    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.memory[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    /// Adds zeros, if it is shorter.
    pub fn pad_to(&mut self, length: usize) {
        let length = length.max(self.length);
        self.memory[self.length..length].fill(0);
        self.length = length;
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[..self.length]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.memory.len() >= LARGE_BYTES {
            give_back(std::mem::take(&mut self.memory));
        }
    }
}

fn zeroed(length: usize, alignment: usize) -> BytesMut {
    let mut memory = BytesMut::zeroed(length + alignment);
    memory.advance(memory.as_ptr().addr().wrapping_neg() % alignment);
    memory.truncate(length);
    memory
}

/// Sizes are rounded up by an eighth at the most, so that there are few of them.
fn rounded(capacity: usize) -> usize {
    capacity.next_multiple_of(capacity.next_power_of_two() / 16)
}

/// The latest, which is the likeliest to be in a cache, and lets the others grow old.
fn take_spare(capacity: usize) -> Option<BytesMut> {
    let mut spares = SPARES.lock();
    let index = spares.iter().rposition(|(_, spare)| spare.len() == rounded(capacity))?;
    spares.remove(index).map(|(_, spare)| spare)
}

/// Returns its first buffer, and leaves the others as spares.
fn cut_slab(capacity: usize) -> BytesMut {
    let size = rounded(capacity);
    let mut slab = zeroed(SLAB_BYTES.div_ceil(size) * size, HUGE_PAGE_BYTES);
    // SAFETY: the range is the slab's own, and the advice changes none of its bytes.
    unsafe { libc::madvise(slab.as_mut_ptr().cast(), slab.len(), libc::MADV_HUGEPAGE) };
    while slab.len() > size {
        give_back(slab.split_off(slab.len() - size));
    }
    slab
}

fn give_back(memory: BytesMut) {
    static SWEEPER: Once = Once::new();
    SWEEPER.call_once(|| drop(RUNTIME.spawn(free_old_spares())));
    let mut spares = SPARES.lock();
    spares.push_back((Instant::now(), memory));
    let mut bytes: usize = spares.iter().map(|(_, spare)| spare.len()).sum();
    while let Some((_, oldest)) = spares.pop_front_if(|_| bytes > MOST_SPARE_BYTES) {
        bytes -= oldest.len();
    }
}

async fn free_old_spares() {
    loop {
        tokio::time::sleep(KEPT_FOR).await;
        SPARES.lock().retain(|(since, _)| since.elapsed() < KEPT_FOR);
    }
}

#[test]
fn a_buffer_is_aligned_and_shows_nothing_of_its_last_user() {
    for length in [1, 5000, LARGE_BYTES, (1 << 20) + 4096, SLAB_BYTES + 1] {
        Buffer::to_overwrite(length).fill(7);
        let mut buffer = Buffer::with_capacity(length);
        buffer.extend_from_slice(&[1]);
        buffer.pad_to(length);
        let bytes = buffer.freeze();
        assert_eq!((bytes.len(), bytes.as_ptr().addr() % ALIGNMENT), (length, 0));
        assert_eq!(bytes.iter().map(|&byte| usize::from(byte)).sum::<usize>(), 1);
    }
}
