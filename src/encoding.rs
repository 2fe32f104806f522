//! The one binary encoding of stored values: bincode's little-endian, variable-length form.
//!
//! bincode is no longer maintained. It stays because released pools hold its bytes, and it is
//! small and finished. The test below pins them, for whatever may have to replace it.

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

#[test]
fn the_bytes_are_those_that_the_format_page_gives() {
    #[track_caller]
    fn pin<T: Serialize + DeserializeOwned + PartialEq>(value: T, bytes: &[u8]) {
        assert_eq!(encode(&value), bytes);
        assert!(decode(bytes) == Some(value) && decode::<T>(&[bytes, &[0]].concat()).is_none());
    }
    pin((250_u64, 251_u64, 255_u8), &[250, 251, 251, 0, 255]);
    pin((1_u32 << 16, 1_u64 << 32), &[252, 0, 0, 1, 0, 253, 0, 0, 0, 0, 1, 0, 0, 0]);
    pin((1_i64, -1_i64, -126_i64), &[2, 1, 251, 251, 0]);
    pin((true, None::<u16>, Some(7_u16), Err::<u8, u8>(9)), &[1, 0, 1, 7, 1, 9]);
    pin((vec![1_u16, 300], String::from("é"), [5_u8; 2]), &[2, 1, 251, 44, 1, 2, 0xc3, 0xa9, 5, 5]);
    pin(std::collections::BTreeMap::from([(1_u32, 2_u32)]), &[1, 1, 2]);
}
