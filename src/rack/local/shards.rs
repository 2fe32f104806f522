//! A node's shard files. Payload leaves this file only after it has passed its checksums.

use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::node::{Node, directory, file_name};
use super::syncs::ShardFile;
use super::{Access, DiskFile};
use crate::rack::{
    Address, BLOCK_BYTES, Chunk, ChunkWrite, Durability, PoolId, RackError, RackResult, SEAL,
    Sealing, ShardName, Stripe, crc32c,
};

/// Reads of this size bypass the page cache. They come from a reader that keeps many disks busy,
/// and a second copy of what it caches would only cost time.
const STREAMED_BYTES: usize = 256 << 10;

impl Node {
    pub fn write_chunk(&self, at: Address, write: &ChunkWrite) -> RackResult<()> {
        let ChunkWrite { chunk, contents, reserve_floor, durability } = write;
        let stripe = chunk.stripe;
        stripe.validate()?;
        let sizes = (contents.payload.len(), contents.trailer.len());
        if sizes != (stripe.payload_bytes(), stripe.trailer_bytes()) {
            return Err(RackError::Invalid("the contents do not fit the chunk".into()));
        }
        let store = || {
            self.with_shard(at, chunk.shard_name(), |file| {
                self.syncs.write(
                    file,
                    stripe.file_offset,
                    &[&contents.payload, &contents.trailer],
                )?;
                match durability {
                    Durability::Now => self.syncs.vouch_for(file, &[stripe.file_offset]),
                    Durability::Deferred => Ok(()),
                }
            })
        };
        let name = file_name(at, &chunk.shard_name().to_string());
        Ok(match *reserve_floor {
            Some(floor) => self.reserve(at).cover(&name, sizes.0 + sizes.1, floor, store),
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

    fn with_shard<T>(&self, at: Address, shard: ShardName, work: impl FnOnce(ShardFile) -> T) -> T {
        work(ShardFile { disk: &*self.disk, directory: &directory(at.pool, at.node), shard })
    }

    pub fn sync_chunks(&self, at: Address, shard: ShardName, chunks: &[u64]) -> RackResult<()> {
        Ok(self.with_shard(at, shard, |file| self.syncs.vouch_for(file, chunks))?)
    }

    /// A write that was cut off before its sync reads back well, until the power goes.
    fn sync_before_check(&self, at: Address, shard: ShardName) -> RackResult<()> {
        match self.with_shard(at, shard, |file| self.syncs.sync(file)).map_err(RackError::from) {
            Err(RackError::ReadOnly) => Ok(()),
            synced => synced,
        }
    }

    pub fn read_chunk(
        &self,
        at: Address,
        chunk: Chunk,
        ranges: &[Range<usize>],
    ) -> RackResult<Bytes> {
        let file = self.open_to_read(at, chunk, ranges)?;
        if let [range] = ranges
            && range.len() >= STREAMED_BYTES
            && let Some(blocks) = read_past_cache(&*file, at.pool, chunk, range)?
        {
            return Ok(blocks);
        }
        read_checked(&*file, at.pool, chunk, ranges)
    }

    /// The same for a user's small read, whose neighbours may be wanted next.
    pub fn read_small_file(
        &self,
        at: Address,
        chunk: Chunk,
        blocks: Range<usize>,
    ) -> RackResult<Bytes> {
        let ranges = std::slice::from_ref(&blocks);
        let file = self.open_to_read(at, chunk, ranges)?;
        let bytes = read_checked(&*file, at.pool, chunk, ranges)?;
        let [start, end] =
            [blocks.start, blocks.end].map(|edge| chunk.stripe.file_offset + edge as u64);
        if let Some(ahead) = self.trail.follow(chunk.shard_name(), start..end) {
            file.prefetch(ahead);
        }
        Ok(bytes)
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
        let (shard, file) =
            (chunk.shard_name(), self.open_shard(at, chunk.shard_name(), Access::Read)?);
        // Another process may be adding to a file that has no seal. For the others, one flush
        // serves a scrub of all their chunks.
        let has_seal = !file.length()?.is_multiple_of(BLOCK_BYTES as u64);
        if !(has_seal && self.syncs.is_synced(shard)) {
            self.sync_before_check(at, shard)?;
        }
        file.evict_all();
        Ok(file)
    }

    pub fn verify_chunk(&self, at: Address, chunk: Chunk) -> RackResult<()> {
        // This looks for what another process has just repaired.
        self.sync_before_check(at, chunk.shard_name())?;
        let (stripe, file) = (chunk.stripe, self.open_to_check(at, chunk)?);
        let everything = 0..stripe.payload_bytes();
        let checked = read_checked(&*file, at.pool, chunk, &[everything]);
        file.evict(stripe.file_offset..stripe.file_end());
        checked.map(drop)
    }

    pub fn seal_shard(&self, at: Address, sealing: Sealing) -> RackResult<()> {
        let Sealing { shard, length, digests, trims, durability } = sealing;
        let file = self.open_shard(at, shard, Access::Update)?;
        // No chunk is shorter than a block, and no run of chunks as long as a seal.
        let is_seal =
            |bytes| bytes < BLOCK_BYTES as u64 || bytes == (digests.len() + SEAL.len()) as u64;
        let surplus = file.length()?.checked_sub(length).filter(|&more| trims || is_seal(more));
        let is_trimmed = surplus.ok_or(RackError::Missing)? > 0;
        if is_trimmed {
            file.set_length(length)?;
        }
        if is_trimmed || !self.syncs.is_synced(shard) {
            self.with_shard(at, shard, |file| self.syncs.sync(file))?;
        }
        file.write_at(length, &[&[&digests, SEAL].concat()])?;
        // A seal without digests that is lost only costs the next mount a check of this file.
        if durability == Durability::Now && !digests.is_empty() {
            return Ok(self.with_shard(at, shard, |file| self.syncs.sync(file))?);
        }
        // This starts writing it out, so that it goes with the next flush.
        file.evict_all();
        Ok(())
    }

    pub fn read_seal(&self, at: Address, shard: ShardName, place: Range<u64>) -> RackResult<Bytes> {
        const MOST_BYTES: u64 = 4 << 20;
        if place.is_empty() || place.end - place.start > MOST_BYTES || place.end > 1 << 48 {
            return Err(RackError::Invalid("no seal lies there".into()));
        }
        self.sync_before_check(at, shard)?;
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
            self.syncs.forget(*shard);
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

/// `None` if the disk does not allow it. Blocks that end a payload come with its trailer, in one request.
fn read_past_cache(
    file: &dyn DiskFile,
    pool: PoolId,
    chunk: Chunk,
    range: &Range<usize>,
) -> RackResult<Option<Bytes>> {
    let (stripe, offset) = (chunk.stripe, chunk.stripe.file_offset + range.start as u64);
    let trailer_bytes =
        if range.end == stripe.payload_bytes() { stripe.trailer_bytes() } else { 0 };
    if trailer_bytes == 0 {
        file.prefetch(checksums_in_file(stripe, range));
    }
    let Some(mut blocks) = file.read_direct(offset, range.len() + trailer_bytes) else {
        return Ok(None);
    };
    let checksums = match blocks.split_off(range.len()) {
        none if none.is_empty() => read_checksums(file, chunk, range)?,
        trailer => checksums_in(&trailer, chunk, range)?,
    };
    chunk.check(pool, range.start, &blocks, &checksums).map(|()| Some(blocks))
}

fn read_checksums(file: &dyn DiskFile, chunk: Chunk, blocks: &Range<usize>) -> RackResult<Vec<u8>> {
    let stripe = chunk.stripe;
    if chunk.digest.is_none() {
        return Ok(read_all(file, checksums_in_file(stripe, blocks))?);
    }
    let start = stripe.file_offset + stripe.payload_bytes() as u64;
    checksums_in(&read_all(file, start..stripe.file_end())?, chunk, blocks)
}

/// The checksums of a run of blocks, from a trailer that has the digest that the chunk must have.
fn checksums_in(trailer: &[u8], chunk: Chunk, blocks: &Range<usize>) -> RackResult<Vec<u8>> {
    if chunk.digest.is_some_and(|digest| crc32c(trailer) != digest) {
        let is_gap = trailer.iter().all(|&byte| byte == 0);
        return Err(if is_gap { RackError::Missing } else { RackError::Corrupt });
    }
    let [start, end] = [blocks.start, blocks.end].map(|edge| chunk.stripe.checksum_offset(edge));
    Ok(trailer[start..end].to_vec())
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
