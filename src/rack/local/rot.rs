//! Chunks that may be bad in places: finding out where, and repairing them there.

use std::io;
use std::ops::Range;

use super::node::Node;
use super::{Access, DiskFile};
use crate::rack::verdict::Reading;
use crate::rack::{
    Address, Buffer, Chunk, ChunkWrite, Durability, Patch, RackError, RackResult, Stripe, Verdict,
};

const SECTOR_BYTES: usize = 512;

impl Node {
    pub fn examine_chunk(&self, at: Address, chunk: Chunk, digest: u32) -> RackResult<Verdict> {
        let reading = read_whole(&*self.open_to_check(at, chunk)?, chunk.stripe)?;
        // A shard that is being refilled has gaps, which were never written rather than spoilt.
        let is_gap = reading.is_trailer_readable
            && reading.trailer.iter().chain(&reading.payload).all(|&byte| byte == 0);
        match reading.judge(at.pool, chunk, digest) {
            Verdict::Rotten(_) | Verdict::Foreign if is_gap => Err(RackError::Missing),
            verdict => Ok(verdict),
        }
    }

    pub fn patch_chunk(&self, at: Address, patch: &Patch) -> RackResult<()> {
        let (chunk, stripe) = (patch.chunk, patch.chunk.stripe);
        stripe.validate()?;
        let file = self.open_shard(at, chunk.shard_name(), Access::Read).map_err(RackError::from);
        // Whatever is still wrong after the patch, the digest shows.
        let mut payload = file
            .and_then(|file| read_payload(&*file, stripe))
            .map_or_else(|_| Buffer::zeroed(stripe.payload_bytes()), |(payload, _)| payload);
        for (offset, bytes) in &patch.parts {
            let part = payload.get_mut(*offset..).and_then(|rest| rest.get_mut(..bytes.len()));
            part.ok_or_else(|| RackError::Invalid("the patch does not fit the chunk".into()))?
                .copy_from_slice(bytes);
        }
        let contents = chunk.protect(at.pool, payload.freeze());
        if contents.digest() != patch.digest {
            return Err(RackError::Corrupt);
        }
        let durability = Durability::Now;
        self.write_chunk(at, &ChunkWrite { chunk, contents, reserve_floor: None, durability })
    }
}

/// In one request, unless that fails.
fn read_whole(file: &dyn DiskFile, stripe: Stripe) -> RackResult<Reading> {
    let (size, trailer_bytes) = (stripe.payload_bytes(), stripe.trailer_bytes());
    if let Some(mut payload) = file.read_direct(stripe.file_offset, size + trailer_bytes) {
        let (trailer, unreadable_blocks) = (payload.split_off(size).into(), Vec::new());
        return Ok(Reading { payload, unreadable_blocks, trailer, is_trailer_readable: true });
    }
    let (payload, unreadable_blocks) = read_payload(file, stripe)?;
    let mut trailer = vec![0; trailer_bytes];
    let sectors = (0..trailer_bytes).step_by(SECTOR_BYTES);
    let sectors = sectors.map(|start| start..trailer_bytes.min(start + SECTOR_BYTES));
    let offset = stripe.file_offset + size as u64;
    let is_trailer_readable = read_parts(file, offset, &mut trailer, sectors)?.is_empty();
    file.evict(stripe.file_offset..stripe.file_end());
    Ok(Reading { payload: payload.freeze(), unreadable_blocks, trailer, is_trailer_readable })
}

/// The payload, and the blocks of it that cannot be read.
fn read_payload(file: &dyn DiskFile, stripe: Stripe) -> RackResult<(Buffer, Vec<usize>)> {
    let mut payload = Buffer::zeroed(stripe.payload_bytes());
    let blocks = (0..stripe.blocks()).map(|number| stripe.block(number));
    let unreadable = read_parts(file, stripe.file_offset, &mut payload, blocks)?;
    Ok((payload, unreadable))
}

/// Fills `buffer` in one read, or else part by part. Returns which parts it had to zero.
fn read_parts(
    file: &dyn DiskFile,
    offset: u64,
    buffer: &mut [u8],
    parts: impl Iterator<Item = Range<usize>>,
) -> RackResult<Vec<usize>> {
    let succeeds = |read: io::Result<()>| match read.map_err(RackError::from) {
        Err(RackError::Io(_)) => Ok(false),
        read => read.map(|()| true),
    };
    let mut unreadable = Vec::new();
    if !succeeds(file.read_at(offset, buffer))? {
        for (number, part) in parts.enumerate() {
            if !succeeds(file.read_at(offset + part.start as u64, &mut buffer[part.clone()]))? {
                buffer[part].fill(0);
                unreadable.push(number);
            }
        }
    }
    Ok(unreadable)
}
