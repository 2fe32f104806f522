//! A node's shard files. Payload leaves this file only after it has passed its checksums.

use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;

use super::node::{Node, directory, file_name};
use super::{Access, DiskFile};
use crate::rack::ids::parse_hex;
use crate::rack::{
    Address, Chunk, Contents, PoolId, RackError, RackResult, SEAL, SegmentId, Stripe,
};

const SUFFIX: &str = ".shard";

fn shard_name(at: Address, segment: SegmentId) -> String {
    file_name(at, &format!("{segment}{SUFFIX}"))
}

impl Node {
    pub fn write_chunk(&self, at: Address, chunk: Chunk, contents: &Contents) -> RackResult<()> {
        let stripe = chunk.stripe;
        stripe.validate()?;
        let sizes = (contents.payload.len(), contents.trailer.len());
        if sizes != (stripe.payload_bytes(), stripe.trailer_bytes()) {
            return Err(RackError::Invalid("the contents do not fit the chunk".into()));
        }
        let file = self.disk.open(&shard_name(at, stripe.segment), Access::Create)?;
        if file.length()? == 0 {
            self.linked.lock().pop(&stripe.segment);
        }
        file.write_at(stripe.file_offset, &[&contents.payload, &contents.trailer])?;
        self.sync_shard(at, stripe.segment, &*file)
    }

    fn sync_shard(&self, at: Address, segment: SegmentId, file: &dyn DiskFile) -> RackResult<()> {
        file.sync()?;
        if self.linked.lock().get(&segment).is_none() {
            self.disk.sync_directory(&directory(at.pool, at.node))?;
            self.linked.lock().put(segment, ());
        }
        Ok(())
    }

    pub fn read_chunk(
        &self,
        at: Address,
        chunk: Chunk,
        ranges: &[Range<usize>],
    ) -> RackResult<Bytes> {
        read_checked(&*self.open_to_read(at, chunk, ranges)?, at.pool, chunk, ranges)
    }

    /// Reads a run of blocks past the cache, if the disk allows that.
    pub fn stream_chunk(
        &self,
        at: Address,
        chunk: Chunk,
        range: Range<usize>,
    ) -> RackResult<Bytes> {
        let (stripe, ranges) = (chunk.stripe, std::slice::from_ref(&range));
        let file = self.open_to_read(at, chunk, ranges)?;
        let checksums = checksums_in_file(stripe, &range);
        file.prefetch(checksums.clone());
        let Some(blocks) = file.read_direct(stripe.file_offset + range.start as u64, range.len())
        else {
            return read_checked(&*file, at.pool, chunk, ranges);
        };
        chunk.check(at.pool, range.start, &blocks, &read_all(&*file, checksums)?)?;
        Ok(blocks)
    }

    fn open_to_read(
        &self,
        at: Address,
        chunk: Chunk,
        ranges: &[Range<usize>],
    ) -> RackResult<Box<dyn DiskFile>> {
        chunk.stripe.validate()?;
        let sound = ranges.iter().all(|range| chunk.stripe.is_whole_blocks(range))
            && ranges.is_sorted_by(|earlier, later| earlier.end <= later.start);
        if !sound {
            return Err(RackError::Invalid("the ranges are not whole blocks in order".into()));
        }
        Ok(self.disk.open(&shard_name(at, chunk.stripe.segment), Access::Read)?)
    }

    pub fn verify_chunk(&self, at: Address, chunk: Chunk) -> RackResult<()> {
        let stripe = chunk.stripe;
        stripe.validate()?;
        let file = self.disk.open(&shard_name(at, stripe.segment), Access::Read)?;
        // A write that was cut off before its sync reads back well, until the power goes.
        match self.sync_shard(at, stripe.segment, &*file) {
            Ok(()) | Err(RackError::ReadOnly) => {}
            failed => return failed,
        }
        file.evict(stripe.file_offset..stripe.file_end());
        let everything = 0..stripe.payload_bytes();
        let checked = read_checked(&*file, at.pool, chunk, &[everything]);
        file.evict(stripe.file_offset..stripe.file_end());
        checked.map(drop)
    }

    pub fn seal_shard(&self, at: Address, segment: SegmentId, length: u64) -> RackResult<()> {
        let file = self.disk.open(&shard_name(at, segment), Access::Update)?;
        if file.length()? < length {
            return Err(RackError::Missing);
        }
        // Anything past `length` was written by a mount that crashed before it could commit.
        file.set_length(length)?;
        file.sync()?;
        self.disk.sync_directory(&directory(at.pool, at.node))?;
        // No sync follows: a lost seal only costs the next mount a check of this file.
        Ok(file.write_at(length, &[SEAL])?)
    }

    pub fn shard_lengths(&self, at: Address, segments: &[SegmentId]) -> Vec<Option<u64>> {
        let length = |segment| self.disk.open(&shard_name(at, segment), Access::Read)?.length();
        segments.iter().map(|&segment| length(segment).ok()).collect()
    }

    pub fn list_shards(&self, at: Address) -> RackResult<Vec<SegmentId>> {
        let names = self.disk.list(&directory(at.pool, at.node))?;
        let ids = names.iter().filter_map(|name| parse_hex(name.strip_suffix(SUFFIX)?));
        Ok(ids.map(SegmentId::from_bits).collect())
    }

    pub fn remove_shards(&self, at: Address, segments: &[SegmentId]) -> RackResult<()> {
        for &segment in segments {
            match self.disk.remove(&shard_name(at, segment)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }
}

fn read_checked(
    file: &dyn DiskFile,
    pool: PoolId,
    chunk: Chunk,
    ranges: &[Range<usize>],
) -> RackResult<Bytes> {
    let (Some(first), Some(last)) = (ranges.first(), ranges.last()) else {
        return Ok(Bytes::new());
    };
    let stripe = chunk.stripe;
    let in_file = |offset: usize| stripe.file_offset + offset as u64;
    // The disk then works on the checksums and all the ranges at once.
    ranges.iter().for_each(|range| file.prefetch(in_file(range.start)..in_file(range.end)));
    let skipped = stripe.checksum_offset(first.start);
    let checksums = read_all(file, checksums_in_file(stripe, &(first.start..last.end)))?;

    let mut payload = vec![0; ranges.iter().map(Range::len).sum()];
    let mut filled = 0;
    for range in ranges {
        let blocks = &mut payload[filled..filled + range.len()];
        file.read_at(in_file(range.start), blocks)?;
        let [from, to] =
            [range.start, range.end].map(|edge| stripe.checksum_offset(edge) - skipped);
        chunk.check(pool, range.start, blocks, &checksums[from..to])?;
        filled += range.len();
    }
    Ok(payload.into())
}

/// Where in the shard file the checksums of a run of blocks are.
fn checksums_in_file(stripe: Stripe, blocks: &Range<usize>) -> Range<u64> {
    let trailer = stripe.file_offset + stripe.payload_bytes() as u64;
    let in_file = |boundary| trailer + stripe.checksum_offset(boundary) as u64;
    in_file(blocks.start)..in_file(blocks.end)
}

fn read_all(file: &dyn DiskFile, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_at(range.start, &mut bytes).map(|()| bytes)
}
