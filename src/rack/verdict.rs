//! What a node makes of a whole chunk, given the digest that it must have.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::chunk::CHECKSUM_BYTES;
use super::fold::fold;
use super::{Chunk, PoolId, Salt, crc32c};

/// Each one doubles the trailers to try, and the chance that a wrong one has the digest.
const MAX_DOUBTED_CHECKSUMS: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// With the chunk's [`fold`].
    Sound(Bytes),
    Rotten(Rot),
    /// It is not the chunk that the digest stands for, or nothing shows that it is.
    Foreign,
}

/// The damage in a chunk whose other blocks can be used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rot {
    /// The numbers of the blocks that cannot be read, or fail their checksums.
    pub bad_blocks: BTreeSet<usize>,
    /// Whether only the trailer is at fault, so that the chunk can be repaired from itself.
    pub is_payload_whole: bool,
}

/// A chunk as its disk gave it, with zeros in place of what that could not read.
pub(super) struct Reading {
    pub payload: Bytes,
    pub unreadable_blocks: Vec<usize>,
    pub trailer: Vec<u8>,
    pub is_trailer_readable: bool,
}

impl Reading {
    pub fn judge(&self, pool: PoolId, chunk: Chunk, digest: u32) -> Verdict {
        let computed = chunk.protect(pool, self.payload.clone()).trailer;
        let is_payload_whole = self.unreadable_blocks.is_empty() && crc32c(&computed) == digest;
        if is_payload_whole && self.is_trailer_readable && computed == self.trailer {
            return Verdict::Sound(fold(chunk.stripe, &self.payload).into());
        }
        let fails = |&block: &usize| checksum(&computed, block) != checksum(&self.trailer, block);
        let failing: Vec<usize> = (0..chunk.stripe.blocks()).filter(fails).collect();
        // Where rot explains a wrong digest, a salt vouches for the other blocks, as in a read.
        let is_own = is_payload_whole
            || crc32c(&self.trailer) == digest
            || (chunk.stripe.salt != Salt::NONE && !failing.is_empty())
            || self.has_digest_in_parts(&computed, &failing, digest);
        if !is_own {
            return Verdict::Foreign;
        }
        let bad_blocks = failing.iter().chain(&self.unreadable_blocks).copied().collect();
        Verdict::Rotten(Rot { bad_blocks, is_payload_whole })
    }

    /// A block fails because of its payload or its checksum, and then the other is right. So some
    /// choice between the stored checksums and the computed ones gives the original trailer.
    fn has_digest_in_parts(&self, computed: &[u8], failing: &[usize], digest: u32) -> bool {
        let has_digest = |choice: usize| {
            let mut trailer = computed.to_vec();
            for (_, &block) in failing.iter().enumerate().filter(|(bit, _)| choice >> bit & 1 == 1)
            {
                trailer[block * CHECKSUM_BYTES..][..CHECKSUM_BYTES]
                    .copy_from_slice(checksum(&self.trailer, block));
            }
            crc32c(&trailer) == digest
        };
        failing.len() <= MAX_DOUBTED_CHECKSUMS && (0..1 << failing.len()).any(has_digest)
    }
}

fn checksum(trailer: &[u8], block: usize) -> &[u8] {
    &trailer[block * CHECKSUM_BYTES..][..CHECKSUM_BYTES]
}
