//! See [`crate::fuzz`].

use bytes::Bytes;

use super::frames::{Framing, Load, unpack};

/// The bytes are a load in three bytes and then a stripe's data. They are also packed themselves.
pub fn stripe(bytes: &[u8]) {
    let Some((&[low, middle, high], data)) = bytes.split_first_chunk() else { return };
    read(Load::from_bits(u32::from_le_bytes([low, middle, high, 0])), Bytes::copy_from_slice(data));
    let bytes = Bytes::copy_from_slice(bytes);
    let packed = Framing::new(false).pack((0, &bytes), true, None, 1 + usize::from(low)).unwrap();
    assert_eq!(read(packed.load, packed.data), Some(bytes));
}

fn read(load: Load, data: Bytes) -> Option<Bytes> {
    let framing = Some(Framing::new(false)).filter(|framing| framing.fits(load, data.len()))?;
    let index = data.slice(data.len() - framing.index_bytes(load)..);
    unpack(&Vec::from_iter(framing.frames(0..load.length as u64, &index)), &[data], None)
}
