//! How a stripe holds bytes that are compressed, encrypted or both. Nothing here does I/O.
//!
//! The bytes are cut into frames, each of which can be read alone. The stripe's data is the stored
//! frames, zeros and, if any frame is compressed, an index with two bytes for each: the length
//! that it was compressed to, or 0. A sealed frame is a nonce, the ciphertext and a tag.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

use crate::crypto::{KeyResult, NONCE_BYTES, SEAL_BYTES, SegmentKey, TAG_BYTES};
use crate::rack::{BLOCK_BYTES, Buffer};

/// Larger frames compress better, and make small reads dearer.
const FRAME_BYTES: u32 = 32 << 10;
const ZSTD_LEVEL: i32 = 1;
const ENTRY_BYTES: usize = 2;
/// After frames that would not shrink, up to so many are not even tried.
const MOST_SKIPPED: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Framing {
    frame_bytes: u32,
    pub(super) is_sealed: bool,
}

/// What one stripe holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Load {
    /// Before any compression.
    pub length: usize,
    pub is_indexed: bool,
}

/// A stripe's data, ready to be encoded.
#[derive(Clone)]
pub(super) struct Packed {
    pub load: Load,
    pub data: Bytes,
}

#[derive(Clone)]
pub(super) struct Frame {
    /// What it holds of its segment.
    pub held: Range<u64>,
    /// Where it is in its stripe's data.
    pub stored: Range<usize>,
}

impl Load {
    pub fn from_bits(bits: u32) -> Self {
        Self { length: (bits >> 1) as usize, is_indexed: bits & 1 == 1 }
    }

    pub fn to_bits(self) -> u32 {
        (self.length as u32) << 1 | u32::from(self.is_indexed)
    }
}

impl Framing {
    pub(super) fn new(is_sealed: bool) -> Self {
        Self { frame_bytes: FRAME_BYTES, is_sealed }
    }

    fn frame_bytes(self) -> usize {
        self.frame_bytes as usize
    }

    /// What `length` bytes grow by if none of them is compressed.
    fn overhead(self, length: usize) -> usize {
        if self.is_sealed { length.div_ceil(self.frame_bytes()) * SEAL_BYTES } else { 0 }
    }

    /// How many bytes are sure to fit in a stripe with so much data.
    pub(super) fn capacity(self, data_bytes: usize) -> usize {
        let rounded = self.overhead(data_bytes).next_multiple_of(BLOCK_BYTES);
        data_bytes - rounded.min(data_bytes / 2)
    }

    pub(super) fn index_bytes(self, load: Load) -> usize {
        if load.is_indexed { load.length.div_ceil(self.frame_bytes()) * ENTRY_BYTES } else { 0 }
    }

    /// Whether a stripe with so much data can hold this load.
    pub(super) fn fits(self, load: Load, data_bytes: usize) -> bool {
        let least = || if load.is_indexed { self.index_bytes(load) } else { load.length };
        (BLOCK_BYTES..=1 << 16).contains(&self.frame_bytes())
            && load.length > 0
            && least() + self.overhead(load.length) <= data_bytes
    }

    /// The frames of a stripe that holds `held` of its segment. `index` is empty if it has none.
    pub(super) fn frames(self, held: Range<u64>, index: &[u8]) -> impl Iterator<Item = Frame> {
        let mut entries = index.as_chunks().0.iter().map(|entry| u16::from_le_bytes(*entry));
        let (mut position, last) = (0, held.end);
        held.step_by(self.frame_bytes()).map(move |start| {
            let held = start..last.min(start + u64::from(self.frame_bytes));
            let length = (held.end - start) as usize;
            let body = entries.next().filter(|&entry| entry > 0).map_or(length, usize::from);
            let stored = position..position + body + self.overhead(length);
            position = stored.end;
            Frame { held, stored }
        })
    }

    /// Makes the data of a stripe, in whole columns, from the bytes at `start` of its segment.
    pub(super) fn pack(
        self,
        (start, bytes): (u64, &Bytes),
        compresses: bool,
        key: Option<&SegmentKey>,
        column_bytes: usize,
    ) -> KeyResult<Packed> {
        let compressed = if compresses { self.compress(bytes) } else { Vec::new() };
        let entry = |body: &Vec<u8>| (body.len() as u16).to_le_bytes();
        let index: Vec<u8> = compressed.iter().flat_map(entry).collect();
        let load = Load { length: bytes.len(), is_indexed: !index.is_empty() };
        let frames = Vec::from_iter(self.frames(start..start + bytes.len() as u64, &index));
        let needed = frames.last().map_or(0, |last| last.stored.end) + index.len();
        let data_bytes = width_for(needed.div_ceil(column_bytes)) * column_bytes;
        if key.is_none() && !load.is_indexed && data_bytes == bytes.len() {
            return Ok(Packed { load, data: bytes.clone() });
        }
        let mut data = Buffer::with_capacity(data_bytes);
        for (number, (frame, raw)) in
            frames.iter().zip(bytes.chunks(self.frame_bytes())).enumerate()
        {
            let body = compressed.get(number).filter(|body| !body.is_empty());
            frame.store(body.map_or(raw, |body| body), key, &mut data)?;
        }
        data.pad_to(data_bytes - index.len());
        data.extend_from_slice(&index);
        Ok(Packed { load, data: data.freeze() })
    }

    /// Each frame compressed, or empty if that saves under an eighth. There are none at all if
    /// they would not pay for their index.
    fn compress(self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let Ok(mut compressor) = Compressor::new(ZSTD_LEVEL) else { return Vec::new() };
        let mut scratch = vec![0; self.frame_bytes()];
        let (mut saved, mut to_skip, mut next_skip) = (0, 0, 0);
        let mut compress = |raw: &[u8]| {
            if to_skip > 0 {
                to_skip -= 1;
                return Vec::new();
            }
            match compressor.compress_to_buffer(raw, &mut scratch[..]) {
                Ok(length) if length < raw.len() - raw.len() / 8 => {
                    (saved, next_skip) = (saved + raw.len() - length, 0);
                    scratch[..length].to_vec()
                }
                _ => {
                    (to_skip, next_skip) = (next_skip, MOST_SKIPPED.min(2 * next_skip + 1));
                    Vec::new()
                }
            }
        };
        let bodies: Vec<_> = bytes.chunks(self.frame_bytes()).map(&mut compress).collect();
        if saved > bodies.len() * ENTRY_BYTES { bodies } else { Vec::new() }
    }
}

/// Rows of whole blocks can bypass the page cache, which is worth a little padding.
fn width_for(columns: usize) -> usize {
    let aligned = columns.next_multiple_of(BLOCK_BYTES);
    if (aligned - columns) * 256 <= columns { aligned } else { columns }
}

impl Frame {
    /// The sealed frame that a tail is.
    pub fn alone(held: Range<u64>) -> Self {
        Self { stored: 0..(held.end - held.start) as usize + SEAL_BYTES, held }
    }

    fn length(&self) -> usize {
        (self.held.end - self.held.start) as usize
    }

    /// What its tag vouches for, beside its bytes.
    fn place(&self) -> [u8; 16] {
        (u128::from(self.held.end) << 64 | u128::from(self.held.start)).to_le_bytes()
    }

    /// Appends it to `data`, which must end where it starts.
    pub fn store(&self, body: &[u8], key: Option<&SegmentKey>, data: &mut Buffer) -> KeyResult<()> {
        data.pad_to(self.stored.start + key.map_or(0, |_| NONCE_BYTES));
        data.extend_from_slice(body);
        data.pad_to(self.stored.end);
        key.map_or(Ok(()), |key| key.seal(self.place(), &mut data[self.stored.clone()]))
    }

    fn fetch(&self, from: &mut Parts<'_>, key: Option<&SegmentKey>, body: &mut [u8]) -> Option<()> {
        let Some(key) = key else { return from.fill(body) };
        let (mut nonce, mut tag) = ([0; NONCE_BYTES], [0; TAG_BYTES]);
        [&mut nonce[..], &mut *body, &mut tag].into_iter().try_for_each(|part| from.fill(part))?;
        key.open(self.place(), (nonce, tag), body)
    }
}

/// The bytes of some frames that follow each other, from what is stored of them. `None` if that
/// is not what was written. No length in it decides how much is allocated.
pub(super) fn unpack(
    frames: &[Frame],
    stored: &[Bytes],
    key: Option<&SegmentKey>,
) -> Option<Bytes> {
    let mut bytes = Buffer::to_overwrite(frames.iter().map(Frame::length).sum());
    let (mut rest, mut from) = (&mut bytes[..], Parts { first: &[], others: stored });
    let (mut decompressor, mut scratch) = (None, Vec::new());
    for frame in frames {
        let raw = rest.split_off_mut(..frame.length())?;
        let body_bytes = frame.stored.len() - key.map_or(0, |_| SEAL_BYTES);
        if body_bytes == raw.len() {
            frame.fetch(&mut from, key, raw)?;
            continue;
        }
        scratch.resize(body_bytes, 0);
        frame.fetch(&mut from, key, &mut scratch)?;
        let decompressor = decompressor.get_or_insert_with(Decompressor::new).as_mut().ok()?;
        (decompressor.decompress_to_buffer(&scratch, raw).ok()? == raw.len()).then_some(())?;
    }
    Some(bytes.freeze())
}

/// Bytes that have come from several chunks, read as one without joining them.
struct Parts<'a> {
    first: &'a [u8],
    others: &'a [Bytes],
}

impl Parts<'_> {
    fn fill(&mut self, mut target: &mut [u8]) -> Option<()> {
        while !target.is_empty() {
            if self.first.is_empty() {
                self.first = self.others.split_off_first()?;
            }
            let part = ..self.first.len().min(target.len());
            target.split_off_mut(part)?.copy_from_slice(self.first.split_off(part)?);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests;
