use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::crypto::{Keyring, Keys, Secret};

const COLUMN_BYTES: usize = 144;
const START: u64 = 12_345;

fn new_keys() -> Keys {
    Keyring::new(&Secret::new(b"secret").unwrap()).unwrap().1
}

/// Stretches that compress well, between stretches that do not.
fn mixed_bytes(rng: &mut Rng) -> Bytes {
    let stretch = |_| {
        let most = [1, 3, u8::MAX][rng.usize(..3)];
        let length = [rng.usize(1..50), rng.usize(1..90_000), 32 << 10][rng.usize(..3)];
        Vec::from_iter((0..length).map(|_| rng.u8(..=most)))
    };
    (0..3).flat_map(stretch).collect()
}

/// Reads it as the store does, in two parts.
fn read(framing: Framing, packed: &Packed, key: Option<&SegmentKey>) -> Option<Bytes> {
    let Packed { load, data } = packed;
    let index = &data[data.len() - framing.index_bytes(*load)..];
    let frames = Vec::from_iter(framing.frames(START..START + load.length as u64, index));
    unpack(&frames, &[data.slice(..data.len() / 3), data.slice(data.len() / 3..)], key)
}

#[test]
fn what_is_packed_comes_back_and_never_outgrows_its_stripe() {
    let (keys, mut rng) = (new_keys(), Rng::with_seed(1));
    for round in 0..200 {
        let (bytes, compresses, is_sealed) = (mixed_bytes(&mut rng), round & 1 > 0, round & 2 > 0);
        keys.with_segment_key((1, 2), |key| {
            let (framing, key) = (Framing::new(is_sealed), is_sealed.then_some(key));
            let packed = framing.pack((START, &bytes), compresses, key, COLUMN_BYTES).unwrap();
            assert_eq!(read(framing, &packed, key).unwrap(), bytes);
            assert!(framing.fits(packed.load, packed.data.len()));
            assert!(packed.data.len() < bytes.len() + framing.overhead(bytes.len()) + COLUMN_BYTES);
            assert_eq!(Load::from_bits(packed.load.to_bits()), packed.load);
        });
    }
}

#[test]
fn no_altered_byte_of_a_sealed_stripe_gives_wrong_bytes() {
    let bytes = Bytes::from([vec![7; 32 << 10], Vec::from_iter(0..u8::MAX)].concat());
    let (framing, keys) = (Framing::new(true), new_keys());
    let packed = keys.with_segment_key((1, 2), |key| {
        let packed = framing.pack((START, &bytes), true, Some(key), 1).unwrap();
        for position in 0..packed.data.len() {
            let mut data = packed.data.to_vec();
            data[position] ^= 1;
            assert_eq!(read(framing, &Packed { data: data.into(), ..packed }, Some(key)), None);
        }
        let elsewhere = framing.pack((START + 1, &bytes), true, Some(key), 1).unwrap();
        assert_eq!(read(framing, &elsewhere, Some(key)), None);
        packed
    });
    let read_as = |segment| keys.with_segment_key(segment, |key| read(framing, &packed, Some(key)));
    assert_eq!([(1, 2), (1, 3), (2, 2)].map(read_as), [Some(bytes), None, None]);
}

/// As two copies of a machine would, which have the same segment open.
#[test]
fn the_same_bytes_in_the_same_place_never_get_the_same_nonce() {
    let (framing, bytes) = (Framing::new(true), Bytes::from(vec![0; 64 << 10]));
    let nonces = |key: &SegmentKey| {
        let data = framing.pack((START, &bytes), false, Some(key), 1).unwrap().data;
        let frames = framing.frames(0..bytes.len() as u64, &[]);
        Vec::from_iter(frames.map(|frame| data[frame.stored][..NONCE_BYTES].to_vec()))
    };
    let keys = new_keys();
    let all = (0..100).flat_map(|_| keys.with_segment_key((1, 2), nonces));
    assert_eq!(BTreeSet::from_iter(all).len(), 200);
}

#[test]
fn a_frame_that_claims_a_huge_size_is_refused() {
    // A header that gives the size in eight bytes, and one last block that repeats a byte.
    let claiming = |size: u64| {
        let block = (100_u32 << 3 | 0b011).to_le_bytes();
        let body = [&b"\x28\xb5\x2f\xfd\xe0"[..], &size.to_le_bytes(), &block[..3], b"x"].concat();
        unpack(&[Frame { held: 0..100, stored: 0..body.len() }], &[body.into()], None)
    };
    assert_eq!(claiming(100).unwrap(), [b'x'; 100][..]);
    assert_eq!([99, 101, 1 << 40, u64::MAX - 2].map(claiming), [None, None, None, None]);
    let huge = Framing { frame_bytes: u32::MAX, is_sealed: false };
    let [small, large] = [100, 1 << 30].map(|length| Load { length, is_indexed: true });
    assert!(Framing::new(false).fits(small, 4096));
    assert!(!huge.fits(small, 4096) && !Framing::new(false).fits(large, 4096));
}
