//! Reading ahead across small files. Those that were written together lie together, and are
//! mostly read together too.

use std::ops::Range;

use parking_lot::Mutex;

use crate::rack::{BLOCK_BYTES, ShardName};

const AHEAD_BYTES: u64 = 128 << 10;

/// A node's last small read: its shard, its end there, and how far the cache has been filled.
#[derive(Default)]
pub(super) struct Trail(Mutex<Option<(ShardName, u64, u64)>>);

impl Trail {
    /// Takes note of a read. Returns what to bring into the cache, if it goes on from the last.
    pub fn follow(&self, shard: ShardName, read: Range<u64>) -> Option<Range<u64>> {
        let mut last = self.0.lock();
        // Two files may share a block.
        let goes_on = |(known, end, _): &(ShardName, u64, u64)| {
            *known == shard && (read.start..=read.start + BLOCK_BYTES as u64).contains(end)
        };
        let filled = last.filter(goes_on).map(|(_, _, filled)| filled.max(read.end));
        let is_due = |filled: &u64| *filled < read.end + AHEAD_BYTES / 2;
        let ahead = filled.filter(is_due).map(|filled| filled..filled + AHEAD_BYTES);
        let filled = ahead.as_ref().map_or(filled.unwrap_or(0), |ahead| ahead.end);
        *last = Some((shard, read.end, filled));
        ahead
    }
}

#[test]
fn only_reads_that_follow_each_other_are_read_ahead_of_and_nothing_twice() {
    use crate::rack::{Salt, SegmentId, Tag};

    let shard = ShardName { segment: SegmentId::from_bits(1), salt: Salt::NONE, tag: Tag::NONE };
    let trail = Trail::default();
    let read = |block: u64| trail.follow(shard, block * 4096..(block + 1) * 4096);
    assert_eq!([90, 7, 9, 3].map(read), [None, None, None, None]);
    let ahead: Vec<_> = (4..40).filter_map(read).collect();
    assert_eq!(ahead, [20_480..151_552, 151_552..282_624]);
}
