//! Buffers that disks can read from directly.

use bytes::{Buf, BytesMut};

use super::BLOCK_BYTES;

/// An empty buffer that starts on a block boundary, as direct I/O requires, and stays there
/// while it grows to `capacity`.
pub(crate) fn aligned_buffer(capacity: usize) -> BytesMut {
    let mut buffer = BytesMut::with_capacity(capacity + BLOCK_BYTES);
    let skip = buffer.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
    buffer.resize(skip, 0);
    buffer.advance(skip);
    buffer
}
