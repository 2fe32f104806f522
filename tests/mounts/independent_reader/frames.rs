//! From a stripe's data to the bytes that it holds.

use std::ops::Range;

use bytes::Buf;
use ring::aead::{Aad, LessSafeKey, Nonce};

use super::{number, runs};

pub struct Framing {
    frame_bytes: usize,
    is_sealed: bool,
    loads: Vec<usize>,
}

impl Framing {
    pub fn parse(layout: &mut &[u8]) -> Self {
        let frame_bytes = number(layout) as usize;
        Self { frame_bytes, is_sealed: number(layout) == 1, loads: runs(layout) }
    }

    /// Appends them to the segment's bytes so far.
    pub fn unpack(
        &self,
        stripe: usize,
        mut data: &[u8],
        cipher: Option<&LessSafeKey>,
        bytes: &mut Vec<u8>,
    ) {
        assert_eq!(self.is_sealed, cipher.is_some());
        let (length, has_index) = (self.loads[stripe] / 2, self.loads[stripe] % 2);
        let mut index = &data[data.len() - has_index * 2 * length.div_ceil(self.frame_bytes)..];
        let end = bytes.len() + length;
        while bytes.len() < end {
            let held = bytes.len()..end.min(bytes.len() + self.frame_bytes);
            let compressed = index.try_get_u16_le().ok().filter(|&length| length > 0);
            let body_bytes = compressed.map_or(held.len(), usize::from);
            let stored = data.split_off(..body_bytes + cipher.map_or(0, |_| 28)).unwrap();
            let body = cipher.map_or(stored.into(), |cipher| open(cipher, held.clone(), stored));
            match compressed {
                Some(_) => bytes.extend(zstd::bulk::decompress(&body, held.len()).unwrap()),
                None => bytes.extend(body),
            }
        }
    }
}

pub fn open(cipher: &LessSafeKey, held: Range<usize>, sealed: &[u8]) -> Vec<u8> {
    let place = [held.start, held.end].map(|offset| (offset as u64).to_le_bytes()).concat();
    let nonce = Nonce::try_assume_unique_for_key(&sealed[..12]).unwrap();
    cipher.open_in_place(nonce, Aad::from(place), &mut sealed[12..].to_vec()).unwrap().to_vec()
}
