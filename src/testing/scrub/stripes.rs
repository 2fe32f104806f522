//! Digests, parity, and damage that is scattered over more chunks than a stripe can lose.

use std::sync::Arc;

use fastrand::Rng;
use serde_json::json;

use super::{assert_clean, report};
use crate::fs::{Fs, NewInode};
use crate::meta::{Ino, Kind};
use crate::rack::{BLOCK_BYTES, SEAL, Salt, Stripe};
use crate::store::{Digests, Flush, Layout};
use crate::testing::disk::{Condition, SimulatedDisk};
use crate::testing::rig::{ROOT_USER, Rig, default_shape};
use crate::testing::{for_each_seed, random_bytes};
use crate::upkeep::{Health, Pace, Status, heal};

const COLUMNS: usize = 4;
const ROWS: usize = 16;
const CHUNK_BYTES: usize = ROWS * COLUMNS * BLOCK_BYTES;

/// One full stripe, with a file in each data chunk that is named after its shard.
struct OneStripe {
    rig: Rig,
    fs: Fs,
    stripe: Stripe,
    layout: Layout,
    files: Vec<(Ino, Vec<u8>)>,
}

fn block(row: usize, column: usize) -> usize {
    (row * COLUMNS + column) * BLOCK_BYTES
}

fn checksum(row: usize, column: usize) -> usize {
    CHUNK_BYTES + (row * COLUMNS + column) * 4
}

impl OneStripe {
    fn new() -> Self {
        let (mut rig, mut rng) = (Rig::new(0, default_shape(), 64 << 20), Rng::with_seed(0));
        let fs = rig.create();
        let file = |shard: usize| {
            let new = NewInode::new(Kind::File, 0o644, ROOT_USER);
            let (ino, _) = fs.make(Ino::ROOT, Some(shard.to_string().as_bytes()), new).unwrap();
            let bytes = random_bytes(&mut rng, CHUNK_BYTES);
            fs.write(ino, 0, &bytes, false).unwrap();
            (ino, bytes)
        };
        let files = (0..8).map(file).collect();
        fs.meta.commit(Flush::Segment).unwrap();
        let known = fs.meta.read(|map| map.segments(None, 1)).unwrap().remove(0);
        let stripe = fs.store.health(&fs.store.adopt(known.id, &known.layout))[0].stripe;
        assert_eq!((stripe.rows, stripe.payload_bytes()), (ROWS, CHUNK_BYTES));
        Self { rig, fs, stripe, layout: known.layout, files }
    }

    /// The same as format 1 stored it.
    fn unsalted() -> Self {
        let mut pool = Self::new();
        let shards = pool.shards();
        let salted = pool.stripe.chunk(0).shard_name().to_string();
        (pool.stripe.salt, pool.layout.salt) = (Salt::NONE, Salt::NONE);
        let unsalted = pool.stripe.chunk(0).shard_name().to_string();
        for (shard, bytes) in shards.iter().enumerate() {
            let image = pool.disk(shard).lock().image().into_iter();
            let renamed = image.map(|(name, bytes)| (name.replace(&salted, &unsalted), bytes));
            pool.disk(shard).lock().restore(renamed.collect());
            pool.forge_with_digest(shard, &bytes[..CHUNK_BYTES]);
        }
        pool.with_layout_saved()
    }

    /// As if a parity shard had been computed wrongly at these offsets.
    fn with_wrong_parity(mut self, shard: usize, offsets: &[usize]) -> Self {
        let mut payload = self.shards().remove(shard);
        offsets.iter().for_each(|&offset| payload[offset] ^= 1);
        self.forge_with_digest(shard, &payload[..CHUNK_BYTES]);
        self.with_layout_saved()
    }

    fn with_layout_saved(self) -> Self {
        self.fs.meta.write(|map| map.put_layout(self.stripe.segment, &self.layout)).unwrap();
        self.remounted(true)
    }

    fn remounted(mut self, repairs_on_reads: bool) -> Self {
        self.rig.options.refill = repairs_on_reads;
        self.fs = self.rig.remount(self.fs);
        self
    }

    fn disk(&self, shard: usize) -> &SimulatedDisk {
        let node = self.layout.nodes[shard];
        &self.rig.disks[usize::from(3 * node.rack + node.position)]
    }

    /// Without their seals, which a power cut may take.
    fn shards(&self) -> Vec<Vec<u8>> {
        let name = self.stripe.chunk(0).shard_name().to_string();
        let read = |shard| {
            let mut image = self.disk(shard).lock().image().into_iter();
            let bytes = image.find(|file| file.0.ends_with(&name)).unwrap().1.unwrap();
            bytes.into_iter().take(self.stripe.file_end() as usize).collect()
        };
        (0..12).map(read).collect()
    }

    fn edit(&self, shard: usize, edit: impl FnOnce(&mut Vec<u8>)) {
        let (mut disk, name) =
            (self.disk(shard).lock(), self.stripe.chunk(0).shard_name().to_string());
        let mut image = disk.image();
        edit(image.iter_mut().find(|file| file.0.ends_with(&name)).unwrap().1.as_mut().unwrap());
        disk.restore(image);
    }

    fn flip(&self, shard: usize, offset: usize) {
        self.edit(shard, |bytes| bytes[offset] ^= 1);
    }

    /// Stores any payload with checksums that fit it, and returns its digest.
    fn forge(&self, shard: usize, payload: &[u8]) -> u32 {
        let contents = self.stripe.chunk(shard).protect(self.fs.pool.id, payload.to_vec().into());
        let Digests::Listed(listed) = &self.layout.digests else { panic!("it is settled") };
        let listed = if self.stripe.salt == Salt::NONE { &[][..] } else { listed };
        self.edit(shard, |bytes| *bytes = [payload, &contents.trailer, listed, SEAL].concat());
        contents.digest()
    }

    fn forge_with_digest(&mut self, shard: usize, payload: &[u8]) {
        let digest = self.forge(shard, payload).to_le_bytes();
        let Digests::Listed(listed) = &mut self.layout.digests else { panic!("it is settled") };
        *listed = [&listed[..4 * shard], &digest, &listed[4 * shard + 4..]].concat().into();
    }

    /// Six chunks get a bad block each, and no column more than two.
    fn scatter(&self) {
        for (index, shard) in [0, 2, 4, 6, 8, 11].into_iter().enumerate() {
            self.flip(shard, block(index, index % COLUMNS) + 100);
        }
    }

    #[track_caller]
    fn assert_reads(&self, shards: impl IntoIterator<Item = usize>) {
        for (ino, bytes) in shards.into_iter().map(|shard| &self.files[shard]) {
            for size in [CHUNK_BYTES, 50_001, BLOCK_BYTES] {
                for (index, part) in bytes.chunks(size).enumerate() {
                    assert!(self.fs.read(*ino, (index * size) as u64, size).unwrap() == part);
                }
            }
        }
    }

    fn state(&self) -> Health {
        Status::of(&self.fs, false).unwrap().state
    }
}

#[test]
fn a_chunk_whose_checksums_fit_other_bytes_is_replaced_at_the_bound() {
    for (pool, shard) in [(OneStripe::new(), 1), (OneStripe::new(), 9), (OneStripe::unsalted(), 1)]
    {
        let before = pool.shards();
        pool.forge(shard, &vec![7; CHUNK_BYTES]);
        assert_eq!(report(&pool.fs)["repaired_bytes"], CHUNK_BYTES);
        assert!(pool.shards() == before);
        let crossed = pool.fs.store.ledger.totals().unwrap().traffic.inter_rack_bytes;
        assert_eq!(crossed as usize, CHUNK_BYTES * 3 / 2);
    }
}

#[test]
fn a_chunk_with_the_wrong_digest_is_not_read_even_as_a_last_resort() {
    let pool = OneStripe::new();
    pool.forge(0, &vec![7; CHUNK_BYTES]);
    (8..12).for_each(|shard| pool.edit(shard, Vec::clear));
    assert_eq!(report(&pool.fs)["damaged_files"], json!(["/0"]));
    assert!(pool.fs.read(pool.files[0].0, 0, 100).is_err());
}

#[test]
fn wrong_parity_is_reported_and_the_files_move_to_a_new_stripe() {
    // Errors that a plain sum of words or blocks would cancel.
    for offsets in [&[CHUNK_BYTES - 1][..], &[0, 80], &[5, 5 + BLOCK_BYTES]] {
        let pool = OneStripe::new().with_wrong_parity(10, offsets);
        let found = report(&pool.fs);
        assert!(
            found["bad_bytes"] == CHUNK_BYTES && found["wrong_parity"][0].is_string(),
            "{found}"
        );
        assert_clean(&pool.fs);
        (0..4).for_each(|shard| pool.disk(shard).lock().condition = Condition::Dead);
        pool.assert_reads(0..8);
    }
}

#[test]
fn wrong_parity_that_cannot_be_moved_is_remembered_and_never_decoded_from() {
    let pool = OneStripe::new().with_wrong_parity(8, &[block(0, 0), block(ROWS - 1, 1)]);
    let before = pool.shards();
    pool.disk(11).lock().condition = Condition::ReadOnly;
    assert_eq!(report(&pool.fs)["state"], "degraded");
    pool.disk(11).lock().condition = Condition::Sound;
    let pool = pool.remounted(true);
    heal(&pool.fs, &Pace::full_speed("heal")).unwrap();
    assert_eq!(pool.state(), Health::Degraded);
    assert!(pool.shards() == before);
    (0..3).for_each(|shard| pool.disk(shard).lock().condition = Condition::Dead);
    pool.assert_reads(0..8);
}

#[test]
fn a_lost_chunk_beside_wrong_parity_is_rebuilt_without_it() {
    for lost in [0, 9] {
        let every_row: Vec<_> = (0..ROWS).map(|row| block(row, 0)).collect();
        let pool = OneStripe::new().with_wrong_parity(9, &every_row);
        pool.edit(lost, Vec::clear);
        let found = report(&pool.fs);
        assert!(found["wrong_parity"][0].is_string(), "{found}");
        assert_clean(&pool.fs);
        pool.assert_reads(0..8);
    }
}

#[test]
fn scattered_rot_is_repaired_from_its_columns_alone() {
    let pool = OneStripe::new();
    let before = pool.shards();
    pool.scatter();
    let found = report(&pool.fs);
    assert!(found["state"] == "healthy" && found["repaired_bytes"] == 6 * CHUNK_BYTES, "{found}");
    assert!(pool.shards() == before);
    let totals = pool.fs.store.ledger.totals().unwrap();
    assert_eq!(totals.written_back_bytes as usize, 6 * CHUNK_BYTES / COLUMNS);
    let crossed = totals.traffic.inter_rack_bytes;
    assert!((totals.bound_bytes..6 * CHUNK_BYTES as u64).contains(&crossed), "{totals:?}");
}

#[test]
fn any_rot_that_leaves_each_column_enough_is_read_and_healed() {
    for_each_seed(0..12, |seed| {
        let mut rng = Rng::with_seed(seed);
        let pool = if seed % 2 == 0 { OneStripe::new() } else { OneStripe::unsalted() };
        let (before, mut shards) = (pool.shards(), Vec::from_iter(0..12));
        rng.shuffle(&mut shards);
        let absent = shards.split_off(12 - rng.usize(..3));
        absent.iter().for_each(|&shard| pool.edit(shard, Vec::clear));
        for column in 0..COLUMNS {
            for _ in absent.len()..4 {
                shards.rotate_left(1);
                let place = [block, checksum][rng.usize(..2)];
                pool.flip(shards[0], place(rng.usize(..ROWS), column));
            }
        }
        let pool = pool.remounted(seed % 3 == 0);
        pool.assert_reads(0..8);
        assert_ne!(pool.state(), Health::Failed);
        heal(&pool.fs, &Pace::full_speed("heal")).unwrap();
        assert_eq!(pool.state(), Health::Healthy);
        assert_eq!(report(&pool.fs)["state"], "healthy");
        assert!(pool.shards() == before);
    });
}

#[test]
fn unreadable_sectors_in_every_chunk_are_read_around_and_rewritten() {
    let pool = OneStripe::new().remounted(false);
    let before = pool.shards();
    for shard in 0..12 {
        let sector = block(shard, shard % COLUMNS) as u64;
        pool.flip(shard, sector as usize);
        pool.disk(shard).lock().read_guard = Some(Arc::new(move |name, range| {
            !name.ends_with(".shard") || !range.contains(&sector)
        }));
    }
    pool.assert_reads(0..8);
    assert_eq!(pool.state(), Health::Degraded);
    assert_eq!(report(&pool.fs)["repaired_bytes"], 12 * CHUNK_BYTES);
    assert!(pool.shards() == before);
}

#[test]
fn chunks_that_have_lost_only_their_checksums_get_them_back() {
    for pool in [OneStripe::new(), OneStripe::unsalted()] {
        let before = pool.shards();
        (0..7).for_each(|shard| pool.edit(shard, |bytes| bytes[CHUNK_BYTES..][..1024].fill(0)));
        assert_eq!(report(&pool.fs)["state"], "healthy");
        assert!(pool.shards() == before);
    }
}

#[test]
fn another_historys_chunk_is_never_mixed_into_scattered_rot() {
    for is_rotten_too in [false, true] {
        let pool = OneStripe::unsalted();
        let before = pool.shards();
        pool.scatter();
        pool.forge(3, &vec![7; CHUNK_BYTES]);
        if is_rotten_too {
            pool.flip(3, block(2, 3));
        }
        let pool = pool.remounted(false);
        pool.assert_reads(0..8);
        assert_eq!(report(&pool.fs)["state"], "healthy");
        assert!(pool.shards() == before);
    }
}

#[test]
fn a_lost_column_costs_only_the_files_with_bad_blocks_in_it() {
    let pool = OneStripe::new();
    [0, 1, 8, 9, 10].into_iter().for_each(|shard| pool.flip(shard, block(3, 0)));
    pool.flip(2, block(3, 1));
    pool.disk(2).lock().condition = Condition::ReadOnly;
    assert_eq!(report(&pool.fs)["damaged_files"], json!(["/0", "/1"]));
    pool.assert_reads(2..8);
    let (ino, bytes) = &pool.files[0];
    assert!(pool.fs.read(*ino, block(3, 0) as u64, 1).is_err());
    assert!(pool.fs.read(*ino, 0, block(3, 0)).unwrap() == bytes[..block(3, 0)]);
    assert!(pool.fs.read(*ino, block(3, 1) as u64, CHUNK_BYTES).unwrap() == bytes[block(3, 1)..]);
}
