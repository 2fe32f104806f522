//! What the metadata keeps about a segment.
//!
//! A segment's bytes are the data shards of its stripes in order: all of shard 0 of stripe 0,
//! then all of shard 1, and so on. An offset into them never changes its meaning.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::code::Shape;
use crate::rack::{BLOCK_BYTES, NodeId, Salt, SegmentId, ShardName, Stripe, crc32c};

pub(super) const DIGEST_BYTES: usize = 4;

/// A run of a segment's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub segment: SegmentId,
    pub offset: u64,
    pub length: u64,
}

/// How a segment's bytes stand for file bytes. Compression or encryption would be a new variant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Transform {
    #[default]
    Plain,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// That of this record and of the shard files. It comes first in every version.
    pub version: u8,
    pub transform: Transform,
    pub shape: Shape,
    /// The node of each shard.
    pub nodes: Vec<NodeId>,
    /// Whether it will get no more stripes, and no more extents that name it.
    pub closed: bool,
    pub salt: Salt,
    /// Whether someone other than its writer closed it. Its shards may then go on past its last
    /// stripe, with chunks that later metadata names.
    pub keeps_surplus: bool,
    /// Of each stripe.
    #[serde(with = "runs")]
    pub widths: Vec<u32>,
    pub digests: Digests,
}

/// The [`crate::rack::Contents::digest`] of every chunk, stripe after stripe, four bytes each.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Digests {
    Listed(Bytes),
    /// Their CRC32C. They would be nine tenths of the metadata, so once the seal of every shard
    /// has them, they stay only there.
    InSeals(u32),
}

/// Most stripes of a segment are full, so widths are stored as runs of (count, width).
mod runs {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    /// Far more than any segment has.
    const MAX_STRIPES: usize = 4096;

    pub fn serialize<S: Serializer>(widths: &[u32], to: S) -> Result<S::Ok, S::Error> {
        let runs = widths.chunk_by(|a, b| a == b).map(|run| (run.len() as u16, run[0]));
        runs.collect::<Vec<_>>().serialize(to)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<u32>, D::Error> {
        let runs = Vec::<(u16, u32)>::deserialize(from)?.into_iter();
        let widths = runs.flat_map(|(count, width)| std::iter::repeat_n(width, count.into()));
        let widths: Vec<_> = widths.take(MAX_STRIPES + 1).collect();
        if widths.len() > MAX_STRIPES { Err(Error::custom("too many stripes")) } else { Ok(widths) }
    }
}

impl Span {
    /// The part that starts `skip` bytes in and has at most `length` bytes.
    pub fn part(self, skip: u64, length: u64) -> Self {
        Self { offset: self.offset + skip, length: length.min(self.length - skip), ..self }
    }

    pub fn end(self) -> u64 {
        self.offset + self.length
    }
}

impl Layout {
    /// Whether a layout that was read back can be used without further checks.
    pub fn is_sound(&self) -> bool {
        let nodes = self.shape.nodes();
        self.nodes.len() == nodes
            && self.nodes.iter().collect::<BTreeSet<_>>().len() == nodes
            && match &self.digests {
                Digests::Listed(listed) => listed.len() == self.widths.len() * nodes * DIGEST_BYTES,
                Digests::InSeals(_) => self.closed && self.salt != Salt::NONE,
            }
            && self.geometry(SegmentId::from_bits(0)).all(|stripe| stripe.validate().is_ok())
    }

    /// Whether nothing is left to do for it: it is closed, and its digests are where they will stay.
    /// Every read of a segment without a salt needs them, so those stay here.
    pub fn is_settled(&self) -> bool {
        let stay = self.salt == Salt::NONE || self.widths.is_empty();
        self.closed && (stay || matches!(self.digests, Digests::InSeals(_)))
    }

    /// The same once every shard's seal is known to hold its digests.
    pub fn settled(self) -> Self {
        match &self.digests {
            Digests::Listed(listed) if self.closed && !self.is_settled() => {
                Self { digests: Digests::InSeals(crc32c(listed)), ..self }
            }
            _ => self,
        }
    }

    pub fn shard_name(&self, segment: SegmentId) -> ShardName {
        ShardName { segment, salt: self.salt }
    }

    /// Each stripe's place in the shard files.
    pub(super) fn geometry(&self, segment: SegmentId) -> impl Iterator<Item = Stripe> {
        self.widths.iter().scan(None, move |last: &mut Option<Stripe>, &width| {
            *last = Some(next_stripe(
                self.shard_name(segment),
                *last,
                self.shape.rows(),
                width as usize,
            ));
            *last
        })
    }

    /// How many bytes its stripes hold, dead or alive.
    pub fn data_bytes(&self) -> u64 {
        let columns: u64 = self.widths.iter().copied().map(u64::from).sum();
        columns * (self.shape.rows() * self.shape.data_nodes()) as u64
    }

    /// The room that it takes on each node, a block for the seal included.
    pub fn shard_bytes(&self) -> u64 {
        let last = self.geometry(SegmentId::from_bits(0)).last();
        last.map_or(0, |stripe| stripe.file_end() + BLOCK_BYTES as u64)
    }
}

pub(super) fn next_stripe(
    ShardName { segment, salt }: ShardName,
    last: Option<Stripe>,
    rows: usize,
    width: usize,
) -> Stripe {
    let (index, file_offset) = last.map_or((0, 0), |last| (last.index + 1, last.file_end()));
    Stripe { segment, salt, index, file_offset, rows, width }
}

/// The node of each shard of a new segment. Racks of one size take turns in each role, as do
/// the nodes of a rack, so that reads and parity spread evenly.
pub(super) fn place(shape: &Shape, segment: SegmentId) -> Vec<NodeId> {
    let turn = segment.epoch.0 as usize + segment.number as usize;
    let sizes = shape.rack_sizes();
    let mut nodes = Vec::new();
    for (role, &size) in sizes.iter().enumerate() {
        let alike: Vec<usize> = (0..sizes.len()).filter(|&rack| sizes[rack] == size).collect();
        let rack = alike[(alike.partition_point(|&rack| rack < role) + turn) % alike.len()] as u16;
        let positions = (0..size).map(|index| ((index + turn / alike.len()) % size) as u16);
        nodes.extend(positions.map(|position| NodeId { rack, position }));
    }
    nodes
}

#[test]
fn every_node_takes_every_role_and_racks_stay_together() {
    let shape = Shape::new(crate::code::Family::LowAccess, &[3; 4], None, None).unwrap();
    let placements: Vec<_> =
        (0..12).map(|number| place(&shape, SegmentId::from_bits(number))).collect();
    for shard in 0..12 {
        assert_eq!(placements.iter().map(|nodes| nodes[shard]).collect::<BTreeSet<_>>().len(), 12);
        assert!(placements.iter().all(|nodes| nodes[shard].rack == nodes[shard / 3 * 3].rack));
    }
}
