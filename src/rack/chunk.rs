//! A chunk is one node's part of one stripe. A shard file is a run of chunks, each laid out as
//!
//! ```text
//! payload    rows × width bytes, row after row
//! checksums  a little-endian u32 for each block of the payload
//! padding    zeros, to a multiple of 4096 bytes
//! ```
//!
//! A block is 4096 bytes of a row, or what is left of the row. Blocks never span rows, so a
//! repair can check the rows that it reads without the others. The padding keeps a torn write
//! from reaching the chunk before it.

use std::ops::Range;

use bytes::{BufMut, Bytes};

use super::crc::{crc32c, of_leading_blocks};
use super::{Buffer, PoolId, RackError, RackResult, Salt, SegmentId, ShardName, Tag};

pub(crate) const BLOCK_BYTES: usize = 4096;
pub(super) const CHECKSUM_BYTES: usize = 4;
const MAX_PAYLOAD_BYTES: usize = 64 << 20;

/// Ends a shard file once all its chunks are durable, so that its length alone shows it whole.
pub(crate) const SEAL: &[u8] = b"rackfs shard\n";

/// A stripe's place and size, which are the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stripe {
    pub segment: SegmentId,
    pub salt: Salt,
    pub index: u32,
    /// Where its chunk starts in each shard file.
    pub file_offset: u64,
    pub rows: usize,
    pub width: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Chunk {
    pub stripe: Stripe,
    pub shard: u16,
    /// That of the file that holds it.
    pub tag: Tag,
    /// If given, a read also checks the chunk's [`Contents::digest`]. Without a salt, that is all
    /// that tells it from a chunk of another history.
    pub digest: Option<u32>,
}

/// A chunk as it is stored: `payload`, then `trailer` with the checksums and padding.
#[derive(Clone)]
pub(crate) struct Contents {
    pub payload: Bytes,
    pub trailer: Bytes,
}

impl Contents {
    /// Stands for the whole chunk. The metadata keeps it, to check a rebuilt chunk against.
    pub fn digest(&self) -> u32 {
        crc32c(&self.trailer)
    }
}

impl Stripe {
    /// Refuses a geometry from a disk or the network that would overflow or exhaust memory.
    pub fn validate(&self) -> RackResult<()> {
        let payload = self.rows.saturating_mul(self.width);
        if (1..=MAX_PAYLOAD_BYTES).contains(&payload) && self.file_offset < 1 << 48 {
            return Ok(());
        }
        let Self { rows, width, file_offset, .. } = self;
        Err(RackError::Invalid(format!("a chunk of {rows} × {width} bytes at {file_offset}")))
    }

    /// A chunk in the file that it was first written to.
    pub fn chunk(self, shard: usize) -> Chunk {
        Chunk { stripe: self, shard: shard as u16, tag: Tag::NONE, digest: None }
    }

    pub fn payload_bytes(&self) -> usize {
        self.rows * self.width
    }

    /// Where the next stripe's chunk starts in each shard file.
    pub fn file_end(&self) -> u64 {
        self.file_offset + (self.payload_bytes() + self.trailer_bytes()) as u64
    }

    pub fn trailer_bytes(&self) -> usize {
        let payload = self.payload_bytes();
        (payload + self.checksum_offset(payload)).next_multiple_of(BLOCK_BYTES) - payload
    }

    /// Where in the trailer the checksum of the block that starts at `boundary` is.
    pub fn checksum_offset(&self, boundary: usize) -> usize {
        self.block_number(boundary) * CHECKSUM_BYTES
    }

    pub fn blocks_per_row(&self) -> usize {
        self.width.div_ceil(BLOCK_BYTES)
    }

    pub fn blocks(&self) -> usize {
        self.rows * self.blocks_per_row()
    }

    /// Which block holds an offset of the payload, counting row after row.
    pub fn block_number(&self, offset: usize) -> usize {
        offset / self.width * self.blocks_per_row() + offset % self.width / BLOCK_BYTES
    }

    /// Where in the payload the block of that number is.
    pub fn block(&self, number: usize) -> Range<usize> {
        let (row, column) = (number / self.blocks_per_row(), number % self.blocks_per_row());
        self.block_around(row * self.width + column * BLOCK_BYTES)
    }

    /// The whole blocks that cover a non-empty range of the payload.
    pub fn whole_blocks(&self, range: &Range<usize>) -> Range<usize> {
        self.block_around(range.start).start..self.block_around(range.end - 1).end
    }

    /// Whether `range` is a non-empty run of whole blocks of the payload.
    pub fn is_whole_blocks(&self, range: &Range<usize>) -> bool {
        !range.is_empty() && range.end <= self.payload_bytes() && self.whole_blocks(range) == *range
    }

    fn block_around(&self, offset: usize) -> Range<usize> {
        let column = offset % self.width;
        let start = offset - column % BLOCK_BYTES;
        start..(start + BLOCK_BYTES).min(offset - column + self.width)
    }
}

impl Chunk {
    pub fn shard_name(&self) -> ShardName {
        ShardName { segment: self.stripe.segment, salt: self.stripe.salt, tag: self.tag }
    }

    /// Adds checksums to a whole payload.
    pub fn protect(&self, pool: PoolId, payload: Bytes) -> Contents {
        let mut trailer = Buffer::with_capacity(self.stripe.trailer_bytes());
        for checksum in self.checksums(pool, 0, &payload) {
            trailer.extend_from_slice(&checksum.to_le_bytes());
        }
        trailer.pad_to(self.stripe.trailer_bytes());
        Contents { payload, trailer: trailer.freeze() }
    }

    /// Checks whole blocks, which start at `offset` of the payload, against their checksums.
    pub fn check(
        &self,
        pool: PoolId,
        offset: usize,
        blocks: &[u8],
        stored: &[u8],
    ) -> RackResult<()> {
        let checksums = stored.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes));
        if self.checksums(pool, offset, blocks).eq(checksums) {
            return Ok(());
        }
        // A shard that is being refilled has gaps, which were never written rather than spoilt.
        let is_gap = stored.iter().chain(blocks).all(|&byte| byte == 0);
        Err(if is_gap { RackError::Missing } else { RackError::Corrupt })
    }

    /// Each checksum is mixed with the block's place, so that a misplaced or foreign block fails
    /// like a rotten one.
    fn checksums(
        &self,
        pool: PoolId,
        offset: usize,
        mut blocks: &[u8],
    ) -> impl Iterator<Item = u32> {
        let mut place = [0; 30];
        let mut fields = &mut place[..];
        fields.put_u64_le(pool.0);
        fields.put_u64_le(self.stripe.segment.to_bits());
        fields.put_u32_le(self.stripe.index);
        fields.put_u16_le(self.shard);
        if self.stripe.salt != Salt::NONE {
            fields.put_u64_le(self.stripe.salt.0);
        }
        let unused = fields.len();
        let seed = crc32c(&place[..place.len() - unused]);
        let (stripe, mut offset) = (self.stripe, offset);
        let has_full_blocks = stripe.width.is_multiple_of(BLOCK_BYTES);
        let mut known = of_leading_blocks(if has_full_blocks { blocks } else { &[] }).into_iter();
        (stripe.checksum_offset(offset) / CHECKSUM_BYTES..).map_while(move |number| {
            let block = blocks.split_off(..stripe.block_around(offset).len())?;
            offset += block.len();
            Some(known.next().unwrap_or_else(|| crc32c(block)) ^ seed.wrapping_add(number as u32))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POOL: PoolId = PoolId(7);

    fn chunk(width: usize) -> Chunk {
        let segment = SegmentId::from_bits(9);
        Stripe { segment, salt: Salt(4), index: 2, file_offset: 0, rows: 3, width }.chunk(5)
    }

    #[test]
    fn blocks_stop_at_the_end_of_a_row() {
        let stripe = chunk(5000).stripe;
        assert_eq!(stripe.whole_blocks(&(4097..4098)), 4096..5000);
        assert_eq!(stripe.whole_blocks(&(4999..5001)), 4096..9096);
        assert_eq!(stripe.checksum_offset(15000), 6 * 4);
        assert_eq!(stripe.file_end(), 16384);
    }

    #[test]
    fn a_block_passes_only_in_its_own_place() {
        let (own, block) = (chunk(8192), [1; BLOCK_BYTES]);
        let trailer = own.protect(POOL, vec![1; 3 * 8192].into()).trailer;
        let checksum = &trailer[4..8];
        assert_eq!(own.check(POOL, 4096, &block, checksum), Ok(()));

        let mut elsewhere = [own; 4];
        elsewhere[0].shard += 1;
        elsewhere[1].stripe.index += 1;
        elsewhere[2].stripe.segment.number += 1;
        elsewhere[3].stripe.salt.0 += 1;
        for other in elsewhere {
            assert_eq!(other.check(POOL, 4096, &block, checksum), Err(RackError::Corrupt));
        }
        assert_eq!(own.check(PoolId(8), 4096, &block, checksum), Err(RackError::Corrupt));
        assert_eq!(own.check(POOL, 0, &block, checksum), Err(RackError::Corrupt));
        assert_eq!(own.check(POOL, 4096, &[2; BLOCK_BYTES], checksum), Err(RackError::Corrupt));
    }
}
