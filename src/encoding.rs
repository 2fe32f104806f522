//! The one binary encoding of stored values: bincode's little-endian, variable-length form.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Bounds what a damaged length can make the decoder allocate.
const MAX_VALUE_BYTES: usize = 1 << 20;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard())
        .expect("stored types have a bincode form")
}

/// Returns `None` unless `bytes` are exactly one `T`.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let config = bincode::config::standard().with_limit::<MAX_VALUE_BYTES>();
    let (value, used) = bincode::serde::decode_from_slice(bytes, config).ok()?;
    (used == bytes.len()).then_some(value)
}
