//! A node's shard files. Payload leaves this file only after it has passed its checksums.

use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::node::{Node, directory, file_name};
use super::{Access, DiskFile};
use crate::rack::{
    Address, BLOCK_BYTES, Chunk, ChunkWrite, PoolId, RackError, RackResult, SEAL, Sealing,
    ShardName, Stripe, crc32c,
};

impl Node {
    pub fn write_chunk(&self, at: Address, write: &ChunkWrite) -> RackResult<()> {
        let ChunkWrite { chunk: chunk @ Chunk { stripe, .. }, contents, reserve_floor } = write;
        stripe.validate()?;
        let sizes = (contents.payload.len(), contents.trailer.len());
        if sizes != (stripe.payload_bytes(), stripe.trailer_bytes()) {
            return Err(RackError::Invalid("the contents do not fit the chunk".into()));
        }
        let store = || {
            let file = self.open_shard(at, chunk.shard_name(), Access::Create)?;
            match file.length()? {
                0 => drop(self.linked.lock().pop(&chunk.shard_name())),
                // This may repeat a write whose sync failed. Through the same pages, ext4 would
                // report success and leave the extent unwritten.
                length if length > stripe.file_offset => file.evict_all(),
                _ => {}
            }
            file.write_at(stripe.file_offset, &[&contents.payload, &contents.trailer])?;
            self.sync_shard(at, chunk.shard_name(), &*file)
        };
        Ok(match *reserve_floor {
            Some(floor) => self.reserve(at).cover(sizes.0 + sizes.1, floor, store),
            None => store(),
        }?)
    }

    pub fn open_shard(
        &self,
        at: Address,
        shard: ShardName,
        access: Access,
    ) -> io::Result<Box<dyn DiskFile>> {
        self.disk.open(&file_name(at, &shard.to_string()), access)
    }

    fn sync_shard(&self, at: Address, shard: ShardName, file: &dyn DiskFile) -> io::Result<()> {
        file.sync_or_evict()?;
        if self.linked.lock().get(&shard).is_none() {
            self.disk.sync_directory(&directory(at.pool, at.node))?;
            self.linked.lock().put(shard, ());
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
        file.prefetch(checksums_in_file(stripe, &range));
        let Some(blocks) = file.read_direct(stripe.file_offset + range.start as u64, range.len())
        else {
            return read_checked(&*file, at.pool, chunk, ranges);
        };
        chunk.check(at.pool, range.start, &blocks, &read_checksums(&*file, chunk, &range)?)?;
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
        Ok(self.open_shard(at, chunk.shard_name(), Access::Read)?)
    }

    /// Opens a shard so that reads show what is durable on the disk.
    pub fn open_to_check(&self, at: Address, chunk: Chunk) -> RackResult<Box<dyn DiskFile>> {
        chunk.stripe.validate()?;
        let file = self.open_shard(at, chunk.shard_name(), Access::Read)?;
        // A write that was cut off before its sync reads back well, until the power goes.
        match self.sync_shard(at, chunk.shard_name(), &*file).map_err(RackError::from) {
            Ok(()) | Err(RackError::ReadOnly) => {}
            Err(error) => return Err(error),
        }
        file.evict_all();
        Ok(file)
    }

    pub fn verify_chunk(&self, at: Address, chunk: Chunk) -> RackResult<()> {
        let (stripe, file) = (chunk.stripe, self.open_to_check(at, chunk)?);
        let everything = 0..stripe.payload_bytes();
        let checked = read_checked(&*file, at.pool, chunk, &[everything]);
        file.evict(stripe.file_offset..stripe.file_end());
        checked.map(drop)
    }

    pub fn seal_shard(&self, at: Address, sealing: Sealing) -> RackResult<()> {
        let Sealing { shard, length, digests, trims } = sealing;
        let file = self.open_shard(at, shard, Access::Update)?;
        // No chunk is shorter than a block, and no run of chunks as long as a seal.
        let is_seal =
            |bytes| bytes < BLOCK_BYTES as u64 || bytes == (digests.len() + SEAL.len()) as u64;
        match file.length()?.checked_sub(length) {
            Some(surplus) if trims || is_seal(surplus) => file.set_length(length)?,
            _ => return Err(RackError::Missing),
        }
        file.sync_or_evict()?;
        self.disk.sync_directory(&directory(at.pool, at.node))?;
        file.write_at(length, &[&[&digests, SEAL].concat()])?;
        // A seal without digests that is lost only costs the next mount a check of this file.
        Ok(if digests.is_empty() { Ok(()) } else { file.sync_or_evict() }?)
    }

    pub fn read_seal(&self, at: Address, shard: ShardName, place: Range<u64>) -> RackResult<Bytes> {
        const MOST_BYTES: u64 = 4 << 20;
        if place.is_empty() || place.end - place.start > MOST_BYTES || place.end > 1 << 48 {
            return Err(RackError::Invalid("no seal lies there".into()));
        }
        let file = self.open_shard(at, shard, Access::Read)?;
        file.evict(place.start..i64::MAX as u64);
        Ok(read_all(&*file, place)?.into())
    }

    pub fn shard_lengths(&self, at: Address, shards: &[ShardName]) -> Vec<Option<u64>> {
        let length = |shard| self.open_shard(at, shard, Access::Read)?.length();
        shards.iter().map(|&shard| length(shard).ok()).collect()
    }

    pub fn list_shards(&self, at: Address) -> RackResult<Vec<ShardName>> {
        let names = self.disk.list(&directory(at.pool, at.node))?;
        Ok(names.iter().filter_map(|name| ShardName::parse(name)).collect())
    }

    pub fn remove_shards(&self, at: Address, shards: &[ShardName]) -> RackResult<()> {
        for shard in shards {
            self.remove_if_there(&file_name(at, &shard.to_string()))?;
        }
        Ok(self.disk.sync_directory(&directory(at.pool, at.node))?)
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
    let checksums = read_checksums(file, chunk, &(first.start..last.end))?;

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

/// The checksums of a run of blocks, from a trailer that has the digest that the chunk must have.
fn read_checksums(file: &dyn DiskFile, chunk: Chunk, blocks: &Range<usize>) -> RackResult<Vec<u8>> {
    let stripe = chunk.stripe;
    let Some(digest) = chunk.digest else {
        return Ok(read_all(file, checksums_in_file(stripe, blocks))?);
    };
    let start = stripe.file_offset + stripe.payload_bytes() as u64;
    let trailer = read_all(file, start..stripe.file_end())?;
    if crc32c(&trailer) != digest {
        let is_gap = trailer.iter().all(|&byte| byte == 0);
        return Err(if is_gap { RackError::Missing } else { RackError::Corrupt });
    }
    Ok(trailer[stripe.checksum_offset(blocks.start)..stripe.checksum_offset(blocks.end)].to_vec())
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
