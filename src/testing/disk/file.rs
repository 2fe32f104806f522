//! A simulated file: what the page cache shows, and what the platter holds.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;

/// The unit that a disk writes whole or not at all.
pub const SECTOR_BYTES: usize = 512;
/// The unit of the cache, and of room on a disk.
pub const PAGE_BYTES: usize = 4096;

#[derive(Default)]
pub struct File {
    pub cached: Vec<u8>,
    pub durable: Vec<u8>,
    /// The ranges that the next sync writes out.
    dirty: Vec<Range<usize>>,
    /// Whether the cache differs from the platter outside `dirty`, as after a failed sync.
    is_cache_wrong: bool,
    /// New pages whose first sync failed. While they stay cached, ext4 reports later syncs of them
    /// as done and leaves their extent unwritten.
    stuck_pages: BTreeSet<usize>,
    /// How far it was allocated. The zeros beyond `cached` take no memory.
    allocated: usize,
}

impl File {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self { cached: bytes.clone(), durable: bytes, ..Self::default() }
    }

    pub fn length(&self) -> usize {
        self.cached.len().max(self.allocated)
    }

    pub fn contents(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.length()];
        bytes[..self.cached.len()].copy_from_slice(&self.cached);
        bytes
    }

    pub fn allocate(&mut self, length: usize) {
        self.allocated = self.allocated.max(length);
    }

    pub fn set_length(&mut self, length: usize) {
        self.allocated = self.allocated.min(length);
        self.stuck_pages.retain(|page| page * PAGE_BYTES < length);
        if self.allocated < length || length < self.cached.len() {
            self.resize(length);
        }
    }

    fn resize(&mut self, length: usize) {
        let before = self.cached.len();
        self.dirty.push(before.min(length)..before.max(length));
        self.cached.resize(length, 0);
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if offset > self.cached.len() {
            self.resize(offset);
        }
        let (over, beyond) = bytes.split_at(bytes.len().min(self.cached.len() - offset));
        self.cached[offset..offset + over.len()].copy_from_slice(over);
        self.cached.extend_from_slice(beyond);
        self.dirty.push(offset..offset + bytes.len());
    }

    pub fn sync(&mut self) {
        self.durable.resize(self.cached.len(), 0);
        std::mem::take(&mut self.dirty).into_iter().for_each(|range| self.write_out(range));
    }

    /// Linux marks the pages clean, so they go on being read and no later sync writes them.
    pub fn fail_sync(&mut self) {
        for page in std::mem::take(&mut self.dirty).iter().flat_map(pages) {
            let stored = self.durable.iter().skip(page * PAGE_BYTES).take(PAGE_BYTES);
            if stored.copied().all(|byte| byte == 0) {
                self.stuck_pages.insert(page);
            }
        }
        self.is_cache_wrong = true;
    }

    /// Flips a bit on the platter, which shows once the cache is dropped.
    pub fn rot(&mut self, rng: &mut Rng) {
        if !self.durable.is_empty() {
            let offset = rng.usize(..self.durable.len());
            self.durable[offset] ^= 1 << rng.u8(..8);
            self.is_cache_wrong = true;
        }
    }

    pub fn evict(&mut self, range: Range<usize>) {
        if !self.is_cache_wrong {
            return;
        }
        let dirty: BTreeSet<_> = self.dirty.iter().flat_map(pages).collect();
        let range = range.start..range.end.min(self.cached.len());
        for page in pages(&range).filter(|page| !dirty.contains(page)) {
            let Some(cached) = self.cached.chunks_mut(PAGE_BYTES).nth(page) else { return };
            let stored = self.durable.chunks(PAGE_BYTES).nth(page).unwrap_or_default();
            let length = cached.len().min(stored.len());
            cached[..length].copy_from_slice(&stored[..length]);
            cached[length..].fill(0);
            self.stuck_pages.remove(&page);
        }
    }

    /// Keeps none, some or all of the unsynced sectors, under the old length or the new.
    pub fn lose_power(&mut self, rng: &mut Rng) {
        if !self.dirty.is_empty() {
            let (old, new) = (self.durable.len(), self.cached.len());
            let length = [old, new, rng.usize(old.min(new)..=old.max(new))][rng.usize(..3)];
            self.durable.resize(length, 0);
            let kept_share = [0.0, 0.5, 0.95, 1.0][rng.usize(..4)];
            let sectors =
                |range: &Range<usize>| range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES);
            for sector in self.dirty.iter().flat_map(sectors).collect::<BTreeSet<_>>() {
                if rng.f32() < kept_share {
                    self.write_out(sector * SECTOR_BYTES..(sector + 1) * SECTOR_BYTES);
                }
            }
        } else if !self.is_cache_wrong {
            return;
        }
        let durable = std::mem::take(&mut self.durable);
        *self = Self { allocated: self.allocated, ..Self::holding(durable) };
    }

    fn write_out(&mut self, range: Range<usize>) {
        let end = range.end.min(self.cached.len()).min(self.durable.len());
        let range = range.start.min(end)..end;
        for page in pages(&range).filter(|page| !self.stuck_pages.contains(page)) {
            let part = range.start.max(page * PAGE_BYTES)..end.min((page + 1) * PAGE_BYTES);
            self.durable[part.clone()].copy_from_slice(&self.cached[part]);
        }
    }
}

fn pages(range: &Range<usize>) -> Range<usize> {
    if range.is_empty() { 0..0 } else { range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES) }
}

#[test]
fn a_write_that_is_repeated_after_a_failed_sync_lasts_only_if_its_pages_were_evicted() {
    for (evicts, expected) in [(false, 0), (true, 7)] {
        let mut file = File::default();
        file.write(0, &[7; 5000]);
        file.fail_sync();
        assert_eq!(file.cached, [7; 5000]);
        if evicts {
            file.evict(0..usize::MAX);
        }
        file.write(0, &[7; 5000]);
        file.sync();
        file.evict(0..usize::MAX);
        assert_eq!(file.cached, [expected; 5000]);
    }
}
