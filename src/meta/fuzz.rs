//! See [`crate::fuzz`].

use super::ancestry::FIRST_JOURNAL;
use super::journal::Builder;
use super::keys::Table;
use super::{Ino, Map, MetaResult, Moment, SnapshotId};
use crate::rack::SegmentId;

const SEGMENT: SegmentId = SegmentId::from_bits(0);

/// The bytes are keys and values in turn, each after a byte with its length.
pub fn records(mut bytes: &[u8]) {
    let mut next = || {
        let length = *bytes.split_off_first()?;
        bytes.split_off(..length.into())
    };
    let mut builder = Builder::default();
    while let (Some(key), Some(value)) = (next(), next()) {
        builder.add(key, value);
    }
    let map: &mut dyn Map = &mut builder.build();
    for moment in [Moment::Now, Moment::Snapshot(SnapshotId(1))] {
        map.at(moment, read_root).ok();
    }
    let _ = (map.totals(), map.holdings_in_use(), map.segments(None, 9), map.tail(SEGMENT, 0));
    let _ = (map.snapshots(), map.snapshot_bytes(), map.backups(), map.slices(SEGMENT, 0..!0, 9));
    let _ = (map.tombstones(None, 9), map.moves(), map.unclaimed(), map.wasteful(1, 9));
    let _ = (map.past(FIRST_JOURNAL), map.authors(), map.keyring(), map.locks(Ino::ROOT));
    let _ = (map.orphans(), map.extents_in(SEGMENT), map.segments_with_tails());
    let _ =
        (map.punch(Ino::ROOT, 1..1 << 20), map.summarise(None), map.drop_segment(SEGMENT, false));
}

fn read_root(map: &dyn Map) -> MetaResult<()> {
    let _ = (map.inode(Ino::ROOT), map.entries(Ino::ROOT, 0, 9), map.xattrs(Ino::ROOT));
    map.resolve(map.extents(Ino::ROOT, 0..u64::MAX, 9)?).map(drop)
}

/// Whatever is read as a layout can be counted and stored again.
pub fn layout(bytes: &[u8]) {
    let map: &mut dyn Map = &mut Builder::default().build();
    map.put(&Table::Segments.key([0]), bytes);
    let Ok(Some(layout)) = map.layout(SEGMENT) else { return };
    assert!(
        layout.largest_load() <= layout.held_bytes()
            && layout.chunk_bytes() <= layout.shard_bytes()
    );
    let moved = layout.moved_to(&layout.places());
    if map.put_layout(SEGMENT, &moved).is_ok() {
        assert_eq!(map.layout(SEGMENT).unwrap(), Some(moved));
    }
    let _ = (map.totals(), map.drop_segment(SEGMENT, false));
}
