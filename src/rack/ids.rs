//! The names of pools, nodes, places and segments.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::placement::NodeId;

/// Tells a pool's nodes, blocks and journal from any other pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PoolId(pub u64);

/// Where a disk is: one of the paths of one of the racks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot {
    pub rack: u16,
    pub position: u16,
}

/// A node and the slot where it was last seen. A call reaches that node or fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub pool: PoolId,
    pub node: NodeId,
    pub slot: Slot,
}

/// Numbers a pool's writable mounts. No two of them in one history share one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Epoch(pub u32);

/// Names a segment. Counting within an epoch makes ids unique without a commit to reserve them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SegmentId {
    pub epoch: Epoch,
    pub number: u32,
}

/// A segment's random number. Ids repeat once a pool has been copied or restored, so it is the
/// salt that keeps one history's shards from passing for another's, or being written over them.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Salt(pub u64);

/// Tells the file of a shard that has moved from every other file of its segment. So a move never
/// writes where an old tombstone, a stale mount or another move may be at work.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Tag(pub u32);

/// What a shard file is called. Those of a segment that have never moved are all called the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ShardName {
    pub segment: SegmentId,
    pub salt: Salt,
    pub tag: Tag,
}

impl Tag {
    /// That of a shard that lies where it was written.
    pub const NONE: Self = Self(0);

    /// The shard's number is the low byte, and the rest is random.
    pub fn random(shard: usize) -> Self {
        Self((unique_number() as u32).max(1 << 8) & !0xff | shard as u32)
    }

    pub fn shard(self) -> Option<usize> {
        (self != Self::NONE).then_some(self.0 as usize & 0xff)
    }
}

impl Salt {
    /// That of a segment from before there were salts.
    pub const NONE: Self = Self(0);

    pub fn random() -> Self {
        Self(unique_number())
    }
}

/// A number other than zero that no copy of the pool or of this machine will choose too. It comes
/// from the kernel, since a generator in the process would be copied with a virtual machine.
pub(crate) fn unique_number() -> u64 {
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)).max(1)
}

impl NodeId {
    /// The slot that the node was given when it was made.
    pub(crate) fn home(self) -> Slot {
        Slot { rack: self.rack, position: self.position }
    }
}

impl Slot {
    /// The node whose home this is.
    pub fn owner(self) -> NodeId {
        NodeId { rack: self.rack, position: self.position }
    }
}

impl SegmentId {
    pub fn to_bits(self) -> u64 {
        u64::from(self.epoch.0) << 32 | u64::from(self.number)
    }

    pub const fn from_bits(bits: u64) -> Self {
        Self { epoch: Epoch((bits >> 32) as u32), number: bits as u32 }
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for PoolId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_hex(text).map(Self).ok_or_else(|| format!("{text:?} is not 16 hexadecimal digits"))
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.to_bits())
    }
}

impl fmt::Display for ShardName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.salt, self.tag) {
            (Salt::NONE, Tag::NONE) => write!(f, "{}.shard", self.segment),
            (Salt(salt), Tag::NONE) => write!(f, "{}-{salt:016x}.shard", self.segment),
            (Salt(salt), Tag(tag)) => write!(f, "{}-{salt:016x}-{tag:08x}.shard", self.segment),
        }
    }
}

impl ShardName {
    /// Returns `None` for any file that is not a shard's.
    pub(super) fn parse(file: &str) -> Option<Self> {
        let mut parts = file.strip_suffix(".shard")?.split('-');
        let name = Self {
            segment: SegmentId::from_bits(parse_hex(parts.next()?)?),
            salt: Salt(parts.next().map_or(Some(0), parse_hex)?),
            tag: Tag(parts.next().map_or(Some(0), |tag| u32::from_str_radix(tag, 16).ok())?),
        };
        (name.to_string() == file).then_some(name)
    }
}

/// Parses the 16 digits that pool and segment ids are written as.
fn parse_hex(text: &str) -> Option<u64> {
    let is_hex = text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    is_hex.then(|| u64::from_str_radix(text, 16).ok()).flatten()
}
