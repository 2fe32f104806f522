//! What the metadata keeps about a segment.
//!
//! A segment's bytes are what its stripes hold, in order. Unless they are in frames, that is their
//! data shards: all of shard 0, then all of shard 1, and so on. An offset never changes its meaning.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::frames::{Framing, Load};
use crate::code::Shape;
use crate::rack::{BLOCK_BYTES, NodeId, Salt, SegmentId, ShardName, Stripe, Tag, crc32c};

pub(super) const DIGEST_BYTES: usize = 4;

/// A run of a segment's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub segment: SegmentId,
    pub offset: u64,
    pub length: u64,
}

/// How a segment's stripes hold its bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Transform {
    Plain,
    Framed {
        framing: Framing,
        /// Each stripe's, as [`Load::to_bits`].
        #[serde(with = "runs")]
        loads: Vec<u32>,
    },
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
    /// How often shards have moved, so that of two layouts the later is known.
    pub moves: u64,
    /// The tags of the shards that have. Each says which shard it is of.
    pub tags: Vec<Tag>,
}

/// The file that holds a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub node: NodeId,
    pub tag: Tag,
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

    /// The part in a range of the segment, if there is one.
    pub fn within(self, range: &Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| Self { offset, length: end - offset, ..self })
    }

    /// The parts outside some ranges of the segment, which come in order.
    pub fn without(self, ranges: impl Iterator<Item = Range<u64>>) -> Vec<Self> {
        let (mut parts, mut from) = (Vec::new(), 0);
        for range in ranges {
            parts.extend(self.within(&(from..range.start)));
            from = range.end;
        }
        parts.extend(self.within(&(from..u64::MAX)));
        parts
    }
}

impl Layout {
    /// Whether a layout that was read back can be used without further checks.
    pub fn is_sound(&self) -> bool {
        let nodes = self.shape.nodes();
        self.nodes.len() == nodes
            && self.nodes.iter().collect::<BTreeSet<_>>().len() == nodes
            && self.tags.iter().all(|tag| tag.shard().is_some_and(|shard| shard < nodes))
            && match &self.digests {
                Digests::Listed(listed) => listed.len() == self.widths.len() * nodes * DIGEST_BYTES,
                Digests::InSeals(_) => self.closed && self.salt != Salt::NONE,
            }
            && self.geometry(SegmentId::from_bits(0)).all(|stripe| stripe.validate().is_ok())
            && match &self.transform {
                Transform::Plain => true,
                Transform::Framed { framing, loads } => {
                    let fits = |(load, &width)| framing.fits(load, self.stripe_bytes(width));
                    loads.len() == self.widths.len() && self.loads().zip(&self.widths).all(fits)
                }
            }
    }

    pub(super) fn framing(&self) -> Option<Framing> {
        if let Transform::Framed { framing, .. } = self.transform { Some(framing) } else { None }
    }

    fn stripe_bytes(&self, width: u32) -> usize {
        width as usize * self.shape.rows() * self.shape.data_nodes()
    }

    /// What each stripe holds.
    pub(super) fn loads(&self) -> impl Iterator<Item = Load> {
        let (framed, plain): (&[u32], &[u32]) = match &self.transform {
            Transform::Plain => (&[], &self.widths),
            Transform::Framed { loads, .. } => (loads, &[]),
        };
        let whole = |&width| Load { length: self.stripe_bytes(width), is_indexed: false };
        framed.iter().copied().map(Load::from_bits).chain(plain.iter().map(whole))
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

    pub fn places(&self) -> Vec<Place> {
        let tag = |shard| self.tags.iter().copied().find(|tag| tag.shard() == Some(shard));
        let place = |(shard, &node)| Place { node, tag: tag(shard).unwrap_or_default() };
        self.nodes.iter().enumerate().map(place).collect()
    }

    /// The same with its shards in other places.
    pub fn moved_to(&self, places: &[Place]) -> Self {
        Self {
            nodes: places.iter().map(|place| place.node).collect(),
            tags: places.iter().map(|place| place.tag).filter(|&tag| tag != Tag::NONE).collect(),
            moves: self.moves.saturating_add(1),
            ..self.clone()
        }
    }

    pub fn shard_name(&self, segment: SegmentId, tag: Tag) -> ShardName {
        ShardName { segment, salt: self.salt, tag }
    }

    /// The different names of its files.
    pub fn shard_names(&self, segment: SegmentId) -> BTreeSet<ShardName> {
        self.places().iter().map(|place| self.shard_name(segment, place.tag)).collect()
    }

    /// The nodes on which it has a file of this name.
    pub fn holders_of(&self, name: ShardName) -> Vec<NodeId> {
        let places = self.places().into_iter().filter(|_| self.salt == name.salt);
        places.filter(|place| place.tag == name.tag).map(|place| place.node).collect()
    }

    /// Each stripe's place in the shard files.
    pub(super) fn geometry(&self, segment: SegmentId) -> impl Iterator<Item = Stripe> {
        self.widths.iter().scan(None, move |last: &mut Option<Stripe>, &width| {
            *last = Some(next_stripe(
                self.shard_name(segment, Tag::NONE),
                *last,
                self.shape.rows(),
                width as usize,
            ));
            *last
        })
    }

    /// How many bytes its stripes hold, dead or alive.
    pub fn held_bytes(&self) -> u64 {
        self.loads().map(|load| load.length as u64).sum()
    }

    /// The most that one of them holds.
    pub fn largest_load(&self) -> u64 {
        self.loads().map(|load| load.length as u64).max().unwrap_or(0)
    }

    /// What those bytes take in its data shards.
    pub fn data_bytes(&self) -> u64 {
        let columns: u64 = self.widths.iter().copied().map(u64::from).sum();
        columns * (self.shape.rows() * self.shape.data_nodes()) as u64
    }

    /// The payload of one shard.
    pub fn chunk_bytes(&self) -> u64 {
        self.data_bytes() / self.shape.data_nodes() as u64
    }

    /// The room that it takes on each node, a block for the seal included.
    pub fn shard_bytes(&self) -> u64 {
        let last = self.geometry(SegmentId::from_bits(0)).last();
        last.map_or(0, |stripe| stripe.file_end() + BLOCK_BYTES as u64)
    }
}

pub(super) fn next_stripe(
    ShardName { segment, salt, .. }: ShardName,
    last: Option<Stripe>,
    rows: usize,
    width: usize,
) -> Stripe {
    let (index, file_offset) = last.map_or((0, 0), |last| (last.index + 1, last.file_end()));
    Stripe { segment, salt, index, file_offset, rows, width }
}
