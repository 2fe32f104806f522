//! Stripes whose parity does not fit their data.
//!
//! No shard is overwritten with other content, so the remedy is to move the files' bytes. Until
//! they have moved, the metadata remembers the stripes, and no mount decodes from that parity.

use std::collections::BTreeMap;

use super::Pace;
use crate::code::NodeSet;
use crate::fs::{Fs, FsResult};
use crate::meta::{Map, MetaResult};
use crate::rack::SegmentId;
use crate::space::Compaction;
use crate::store::{Flush, Segment};

const NOTE: &str = "wrong parity";

/// By segment and stripe.
type WrongParity = BTreeMap<SegmentId, BTreeMap<u32, NodeSet>>;

pub(super) fn noted(map: &dyn Map) -> MetaResult<WrongParity> {
    Ok(map.note(NOTE)?.unwrap_or_default())
}

/// Describes the wrong parity that is known in a segment, and moves its live bytes if it can.
pub(super) fn deal_with(fs: &Fs, pace: &Pace, segment: &Segment) -> Vec<String> {
    let health = fs.store.health(segment).into_iter();
    let wrong = health.map(|health| (health.stripe.index, health.wrong_parity));
    let wrong: BTreeMap<u32, NodeSet> = wrong.filter(|(_, shards)| !shards.is_empty()).collect();
    let describe = |(stripe, shards): (&u32, &NodeSet)| {
        let nodes: Vec<_> = shards.iter().map(|shard| segment.node(shard).to_string()).collect();
        format!("stripe {stripe} of segment {}, on {}", segment.id, nodes.join(", "))
    };
    let found: Vec<String> = wrong.iter().map(describe).collect();
    found.iter().for_each(|place| log::error!("the parity does not fit the data in {place}"));
    if !found.is_empty()
        && let Err(error) =
            remember(fs, segment.id, &wrong).and_then(|()| move_out(fs, pace, segment.id))
    {
        log::warn!("cannot move segment {} yet: {error}", segment.id);
    }
    found
}

fn remember(fs: &Fs, segment: SegmentId, stripes: &BTreeMap<u32, NodeSet>) -> FsResult<()> {
    fs.meta.write(|map| -> MetaResult<()> {
        let mut kept = WrongParity::new();
        for (id, stripes) in noted(map)? {
            kept.extend(map.layout(id)?.map(|_| (id, stripes)));
        }
        kept.entry(segment).or_default().extend(stripes);
        map.put_note(NOTE, &kept);
        Ok(())
    })?;
    Ok(fs.meta.commit(Flush::Quick)?)
}

/// What this leaves, compaction moves when it can.
fn move_out(fs: &Fs, pace: &Pace, segment: SegmentId) -> FsResult<()> {
    if fs.store.writer.is_writing(segment) {
        fs.meta.commit(Flush::Segment)?;
    }
    let live_bytes = fs.meta.read(|map| map.summary(segment))?.live_bytes;
    if fs.space.room().free_bytes > live_bytes {
        let mut compaction = Compaction::new(segment, live_bytes);
        fs.space.compactor.run(&mut compaction, |bytes| pace.advance(bytes))?;
    }
    Ok(fs.meta.commit(Flush::Quick)?)
}
