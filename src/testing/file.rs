//! A simulated file: what the page cache shows, and what the platter holds.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;

/// The unit that a disk writes whole or not at all.
pub const SECTOR_BYTES: usize = 512;

#[derive(Default)]
pub struct File {
    pub cached: Vec<u8>,
    pub durable: Vec<u8>,
    /// The ranges that the next sync writes out.
    dirty: Vec<Range<usize>>,
    /// Whether the cache differs from the platter outside `dirty`, as after a failed sync.
    is_cache_wrong: bool,
}

impl File {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self { cached: bytes.clone(), durable: bytes, ..Self::default() }
    }

    pub fn set_length(&mut self, length: usize) {
        let before = self.cached.len();
        self.dirty.push(before.min(length)..before.max(length));
        self.cached.resize(length, 0);
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if offset > self.cached.len() {
            self.set_length(offset);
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
        self.dirty.clear();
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
        if self.is_cache_wrong {
            for offset in range.start..range.end.min(self.cached.len()) {
                if !self.dirty.iter().any(|dirty| dirty.contains(&offset)) {
                    self.cached[offset] = self.durable.get(offset).copied().unwrap_or(0);
                }
            }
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
        *self = Self::holding(std::mem::take(&mut self.durable));
    }

    fn write_out(&mut self, range: Range<usize>) {
        let end = range.end.min(self.cached.len()).min(self.durable.len());
        let range = range.start.min(end)..end;
        self.durable[range.clone()].copy_from_slice(&self.cached[range]);
    }
}
