//! Buffers that disks can read from directly.

use bytes::{Buf, BytesMut};

/// Direct I/O asks no more than this of any disk.
const ALIGNMENT: usize = 4096;

/// An empty buffer that starts on a block boundary, as direct I/O requires, and stays there
/// while it grows to `capacity`.
pub(crate) fn aligned_buffer(capacity: usize) -> BytesMut {
    let mut buffer = BytesMut::with_capacity(capacity + ALIGNMENT);
    let skip = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    buffer.resize(skip, 0);
    buffer.advance(skip);
    buffer
}
