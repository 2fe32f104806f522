//! A journal copy is the frames of one snapshot, then those of each commit since.
//!
//! ```text
//! body length     u32     integers are little-endian
//! version         u8
//! flags           u8      1: ends its snapshot or commit; 2: belongs to a snapshot
//! epoch           u32
//! sequence        u64     counts commits; a snapshot has that of the commit before it
//! part            u32     counts the frames of one snapshot or commit
//! claimant        u64     whom the epoch was promised to; the body starts here
//! payload                 changes, each the bincode of (key: bytes, value: Option<bytes>)
//! body length     u32     again, so that the last frame can be found from the end
//! checksum        u32     CRC32C of all the above, XOR the CRC32C of the pool id
//! ```

use bytes::{Buf, BufMut, Bytes};

use crate::format1;
use crate::rack::{Epoch, FORMAT_VERSION, PoolId, crc32c};

pub(super) const HEADER_BYTES: usize = 22;
pub(super) const TRAILER_BYTES: usize = 8;
/// A payload ends with the change that takes it past this size.
const FULL_PAYLOAD_BYTES: usize = 1 << 20;
const MAX_PAYLOAD_BYTES: usize = 3 << 20;
const VERSION: u8 = FORMAT_VERSION as u8;
const LAST: u8 = 1;
const SNAPSHOT: u8 = 2;

/// Names a commit. Of two copies, the one with the greater head is the newer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Head {
    pub epoch: Epoch,
    pub sequence: u64,
    /// Keeps apart the commits of two histories that have counted alike.
    pub claimant: u64,
}

pub(super) type Change<'a> = (&'a [u8], Option<&'a [u8]>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Frame {
    pub head: Head,
    pub part: u32,
    pub is_last: bool,
    pub is_snapshot: bool,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unreadable {
    Damaged,
    /// The node failed to read it, so nothing is known of how far it goes.
    Failed,
    NewerFormat(u8),
}

/// Changes, gathered into payloads.
#[derive(Default)]
pub(super) struct Payloads {
    full: Vec<Vec<u8>>,
    last: Vec<u8>,
}

impl Payloads {
    pub fn add(&mut self, change: Change<'_>) {
        if self.is_full() {
            self.full.push(std::mem::take(&mut self.last));
        }
        bincode::encode_into_std_write(change, &mut self.last, bincode::config::standard())
            .expect("a Vec takes any write");
    }

    pub fn is_full(&self) -> bool {
        self.last.len() >= FULL_PAYLOAD_BYTES
    }

    pub fn is_empty(&self) -> bool {
        self.last.is_empty()
    }

    /// At least one payload, even for no changes.
    pub fn finish(mut self) -> Vec<Bytes> {
        self.full.push(self.last);
        self.full.into_iter().map(Bytes::from).collect()
    }
}

/// The size of the frame whose header or trailer starts `bytes`, if a frame can have it.
pub(super) fn frame_bytes(mut bytes: &[u8]) -> Option<usize> {
    let payload = bytes.try_get_u32_le().ok()? as usize;
    (payload <= MAX_PAYLOAD_BYTES).then_some(HEADER_BYTES + payload + TRAILER_BYTES)
}

fn checksum(pool: PoolId, covered: &[u8]) -> u32 {
    crc32c(covered) ^ crc32c(&pool.0.to_le_bytes())
}

impl Frame {
    pub fn encode(&self, pool: PoolId) -> Bytes {
        let body_bytes = size_of::<u64>() + self.payload.len();
        let mut bytes = Vec::with_capacity(HEADER_BYTES + body_bytes + TRAILER_BYTES);
        bytes.put_u32_le(body_bytes as u32);
        bytes.put_u8(VERSION);
        bytes.put_u8((u8::from(self.is_last) * LAST) | (u8::from(self.is_snapshot) * SNAPSHOT));
        bytes.put_u32_le(self.head.epoch.0);
        bytes.put_u64_le(self.head.sequence);
        bytes.put_u32_le(self.part);
        bytes.put_u64_le(self.head.claimant);
        bytes.put_slice(&self.payload);
        bytes.put_u32_le(body_bytes as u32);
        bytes.put_u32_le(checksum(pool, &bytes));
        bytes.into()
    }

    /// Decodes bytes that are exactly one frame.
    pub fn decode(pool: PoolId, bytes: &Bytes) -> Result<Self, Unreadable> {
        let (mut fields, _) = (bytes.split_last_chunk())
            .filter(|_| frame_bytes(bytes) == Some(bytes.len()))
            .filter(|(covered, stored)| checksum(pool, covered).to_le_bytes() == **stored)
            .ok_or(Unreadable::Damaged)?;
        let (length, version, flags) =
            (fields.get_u32_le() as usize, fields.get_u8(), fields.get_u8());
        if version > VERSION {
            return Err(Unreadable::NewerFormat(version));
        }
        let mut body =
            format1::frame_body(version, bytes.slice(HEADER_BYTES..HEADER_BYTES + length));
        let head = Head {
            epoch: Epoch(fields.get_u32_le()),
            sequence: fields.get_u64_le(),
            claimant: body.try_get_u64_le().map_err(|_| Unreadable::Damaged)?,
        };
        // No pool lives to make so many commits, and counting on from there could overflow.
        if head.sequence > u64::MAX / 2 {
            return Err(Unreadable::Damaged);
        }
        Ok(Self {
            head,
            part: fields.get_u32_le(),
            is_last: flags & LAST != 0,
            is_snapshot: flags & SNAPSHOT != 0,
            payload: body,
        })
    }

    pub fn ends_commit(&self) -> bool {
        self.is_last && !self.is_snapshot
    }

    /// Whether this is the frame to expect after `before`, or at the start of a copy.
    pub fn follows(&self, before: Option<&Self>) -> bool {
        match before {
            None => self.is_snapshot && self.part == 0,
            Some(before) if before.is_last => {
                !self.is_snapshot
                    && self.part == 0
                    && self.head.epoch >= before.head.epoch
                    && Some(self.head.sequence) == before.head.sequence.checked_add(1)
            }
            Some(before) => {
                (self.head, self.is_snapshot) == (before.head, before.is_snapshot)
                    && Some(self.part) == before.part.checked_add(1)
            }
        }
    }

    pub fn for_each_change(&self, mut visit: impl FnMut(Change<'_>)) -> Result<(), Unreadable> {
        let mut rest = &self.payload[..];
        while !rest.is_empty() {
            let decoded = bincode::borrow_decode_from_slice::<Change<'_>, _>(
                rest,
                bincode::config::standard(),
            );
            let (change, used) = decoded
                .ok()
                .filter(|((key, _), _)| u16::try_from(key.len()).is_ok())
                .ok_or(Unreadable::Damaged)?;
            visit(change);
            rest = &rest[used..];
        }
        Ok(())
    }
}
