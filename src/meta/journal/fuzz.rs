//! See [`crate::fuzz`].

use bytes::Bytes;

use super::frame::{Frame, HEADER_BYTES};
use crate::rack::{PoolId, crc32c};

/// The bytes are a frame without its lengths and its checksum.
pub fn frame(bytes: &[u8]) {
    let length = ((bytes.len() + 4).saturating_sub(HEADER_BYTES) as u32).to_le_bytes();
    let mut whole = [&length, bytes, &length].concat();
    whole.extend((crc32c(&whole) ^ crc32c(&[0; 8])).to_le_bytes());
    for stored in [whole.into(), Bytes::copy_from_slice(bytes)] {
        let Ok(frame) = Frame::decode(PoolId(0), &stored) else { continue };
        assert!(!frame.follows(Some(&frame)));
        frame.for_each_change(|_| {}).ok();
        assert_eq!(Frame::decode(PoolId(0), &frame.encode(PoolId(0))), Ok(frame));
    }
}
