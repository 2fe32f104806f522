//! Conversions to and from the messages. Whatever comes from the network is checked on its way in.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::proto::{self, Empty, error::Kind, job, outcome, sighting, verdict};
use super::{MAX_REQUEST_BYTES, MAX_STRIPE_BYTES};
use crate::code::{NodeSet, Shape};
use crate::rack::repair::{Fault, Goal, Outcome, RepairJob, Traffic};
use crate::rack::{
    Address, Chunk, Device, Durability, Epoch, Found, Home, Label, NodeId, PoolId, Probe,
    RackError, RackResult, Rot, Salt, SegmentId, ShardName, Site, Space, Stamp, Stripe, Tag,
    Verdict,
};

fn invalid(reason: impl ToString) -> RackError {
    RackError::Invalid(reason.to_string())
}

pub(super) fn required<T>(field: Option<T>) -> RackResult<T> {
    field.ok_or_else(|| invalid("a field is missing"))
}

/// Converts a field that must be there.
pub(super) fn parse<T, U: TryFrom<T, Error = RackError>>(field: Option<T>) -> RackResult<U> {
    required(field)?.try_into()
}

pub(super) fn small(number: u32) -> RackResult<u16> {
    number.try_into().map_err(|_| invalid(format!("{number} is out of range")))
}

pub(super) fn parse_label(bytes: &[u8]) -> RackResult<Label> {
    Label::from_bytes(bytes).map_err(|_| invalid("the label cannot be read"))
}

pub(super) fn durability(defers_sync: bool) -> Durability {
    if defers_sync { Durability::Deferred } else { Durability::Now }
}

/// The segments, their salts and their tags.
pub(super) fn split_names(shards: &[ShardName]) -> (Vec<u64>, Vec<u64>, Vec<u32>) {
    shards.iter().map(|shard| (shard.segment.to_bits(), shard.salt.0, shard.tag.0)).collect()
}

pub(super) fn shard_name(segment: u64, salt: u64, tag: u32) -> ShardName {
    ShardName { segment: SegmentId::from_bits(segment), salt: Salt(salt), tag: Tag(tag) }
}

pub(super) fn join_names(segments: Vec<u64>, salts: Vec<u64>, tags: Vec<u32>) -> Vec<ShardName> {
    let salts = salts.into_iter().chain(std::iter::repeat(Salt::NONE.0));
    let names = segments.into_iter().zip(salts).zip(tags.into_iter().chain(std::iter::repeat(0)));
    names.map(|((segment, salt), tag)| shard_name(segment, salt, tag)).collect()
}

impl From<Stamp> for proto::Stamp {
    fn from(Stamp { home, serial, author }: Stamp) -> Self {
        Self { home_number: home.number, home_id: home.id, serial, author }
    }
}

impl From<proto::Stamp> for Stamp {
    fn from(proto::Stamp { home_number, home_id, serial, author }: proto::Stamp) -> Self {
        Self { home: Home { number: home_number, id: home_id }, serial, author }
    }
}

impl From<NodeId> for proto::Node {
    fn from(node: NodeId) -> Self {
        Self { rack: node.rack.into(), position: node.position.into() }
    }
}

fn parse_node(node: Option<proto::Node>) -> RackResult<NodeId> {
    let proto::Node { rack, position } = required(node)?;
    Ok(NodeId { rack: small(rack)?, position: small(position)? })
}

impl From<Address> for proto::Address {
    fn from(at: Address) -> Self {
        Self { pool: at.pool.0, node: Some(at.node.into()), slot: Some(at.slot.owner().into()) }
    }
}

impl TryFrom<proto::Address> for Address {
    type Error = RackError;

    fn try_from(at: proto::Address) -> RackResult<Self> {
        let slot = parse_node(at.slot)?.home();
        Ok(Self { pool: PoolId(at.pool), node: parse_node(at.node)?, slot })
    }
}

impl From<Stripe> for proto::Stripe {
    fn from(Stripe { segment, salt, index, file_offset, rows, width }: Stripe) -> Self {
        let (rows, width) = (rows as u32, width as u32);
        Self { segment: segment.to_bits(), salt: salt.0, index, file_offset, rows, width }
    }
}

impl TryFrom<proto::Stripe> for Stripe {
    type Error = RackError;

    fn try_from(stripe: proto::Stripe) -> RackResult<Self> {
        let proto::Stripe { segment, salt, index, file_offset, rows, width } = stripe;
        let (rows, width) = (rows as usize, width as usize);
        if rows.saturating_mul(width) > MAX_REQUEST_BYTES {
            return Err(invalid(format!("a chunk of {rows} × {width} bytes is too large")));
        }
        let (segment, salt) = (SegmentId::from_bits(segment), Salt(salt));
        Ok(Self { segment, salt, index, file_offset, rows, width })
    }
}

impl From<Chunk> for proto::Chunk {
    fn from(Chunk { stripe, shard, tag, digest }: Chunk) -> Self {
        Self { stripe: Some(stripe.into()), shard: shard.into(), tag: tag.0, digest }
    }
}

impl TryFrom<proto::Chunk> for Chunk {
    type Error = RackError;

    fn try_from(proto::Chunk { stripe, shard, tag, digest }: proto::Chunk) -> RackResult<Self> {
        Ok(Self { stripe: parse(stripe)?, shard: small(shard)?, tag: Tag(tag), digest })
    }
}

impl From<Range<usize>> for proto::Range {
    fn from(range: Range<usize>) -> Self {
        Self { start: range.start as u32, end: range.end as u32 }
    }
}

impl From<proto::Range> for Range<usize> {
    fn from(range: proto::Range) -> Self {
        range.start as usize..range.end as usize
    }
}

impl From<&RepairJob> for proto::Job {
    fn from(job: &RepairJob) -> Self {
        let shards = |set: NodeSet| set.iter().map(|shard| shard as u32).collect();
        Self {
            shape: Some(job::Shape {
                family: job.shape.family().name().into(),
                rack_sizes: job.shape.rack_sizes().iter().map(|&size| size as u32).collect(),
                parity: job.shape.parity() as u32,
                helper_racks: job.shape.helper_racks() as u32,
            }),
            stripe: Some(job.stripe.into()),
            addresses: job.addresses.iter().map(|&at| at.into()).collect(),
            tags: job.tags.iter().map(|tag| tag.0).collect(),
            read_digests: job.read_digests.clone(),
            vouched_for: shards(job.vouched_for),
            targets: shards(job.targets),
            unavailable: shards(job.unavailable),
            columns: Some(job.columns.clone().into()),
            goal: Some(match job.goal.clone() {
                Goal::WriteBack { epoch, digests, durability } => {
                    let defers_sync = durability == Durability::Deferred;
                    job::Goal::WriteBack(job::WriteBack { epoch: epoch.0, digests, defers_sync })
                }
                Goal::Deliver(range) => job::Goal::Deliver(range.into()),
                Goal::Copy { epoch: Epoch(epoch), digest, from, tag: Tag(tag) } => {
                    job::Goal::Copy(job::Copy { epoch, digest, from: Some(from.into()), tag })
                }
            }),
        }
    }
}

fn parse_shape(shape: job::Shape) -> RackResult<Shape> {
    let sizes = shape.rack_sizes.iter().take(NodeSet::CAPACITY + 1);
    let sizes: Vec<usize> = sizes.map(|&size| size as usize).collect();
    let family = shape.family.parse().map_err(|_| invalid("the code is unknown"))?;
    Shape::new(family, &sizes, Some(shape.parity as usize), Some(shape.helper_racks as usize))
        .map_err(invalid)
}

impl TryFrom<proto::Job> for RepairJob {
    type Error = RackError;

    fn try_from(job: proto::Job) -> RackResult<Self> {
        let (shape, stripe): (_, Stripe) = (parse_shape(required(job.shape)?)?, parse(job.stripe)?);
        if stripe.payload_bytes() * shape.nodes() > MAX_STRIPE_BYTES {
            return Err(invalid("the stripe is too large"));
        }
        let shards = |shards: Vec<u32>| -> RackResult<NodeSet> {
            let known = |shard| Some(shard as usize).filter(|&shard| shard < shape.nodes());
            let set: Option<NodeSet> = shards.into_iter().map(known).collect();
            set.ok_or_else(|| invalid("the stripe has no such shard"))
        };
        Ok(Self {
            addresses: job
                .addresses
                .into_iter()
                .map(Address::try_from)
                .collect::<Result<_, _>>()?,
            tags: job.tags.into_iter().map(Tag).collect(),
            read_digests: job.read_digests,
            vouched_for: shards(job.vouched_for)?,
            targets: shards(job.targets)?,
            unavailable: shards(job.unavailable)?,
            columns: required(job.columns)?.into(),
            goal: match required(job.goal)? {
                job::Goal::WriteBack(job::WriteBack { epoch, digests, defers_sync }) => {
                    let durability = durability(defers_sync);
                    Goal::WriteBack { epoch: Epoch(epoch), digests, durability }
                }
                job::Goal::Deliver(range) => Goal::Deliver(range.into()),
                job::Goal::Copy(job::Copy { epoch, digest, from, tag }) => {
                    Goal::Copy { epoch: Epoch(epoch), digest, from: parse(from)?, tag: Tag(tag) }
                }
            },
            shape,
            stripe,
        })
    }
}

impl From<Outcome> for proto::Outcome {
    fn from(Outcome { traffic, result }: Outcome) -> Self {
        Self {
            inter_rack_bytes: traffic.inter_rack_bytes as u32,
            intra_rack_bytes: traffic.intra_rack_bytes as u32,
            disk_read_bytes: traffic.disk_read_bytes as u32,
            checksum_bytes: traffic.checksum_bytes as u32,
            result: Some(match result {
                Ok(bytes) => outcome::Result::Bytes(bytes),
                Err(Fault { shard, error }) => outcome::Result::Fault(outcome::Fault {
                    shard: shard.map(|shard| shard as u32),
                    error: Some(error.into()),
                }),
            }),
        }
    }
}

impl TryFrom<proto::Outcome> for Outcome {
    type Error = RackError;

    fn try_from(outcome: proto::Outcome) -> RackResult<Self> {
        let traffic = Traffic {
            inter_rack_bytes: outcome.inter_rack_bytes.into(),
            intra_rack_bytes: outcome.intra_rack_bytes.into(),
            disk_read_bytes: outcome.disk_read_bytes.into(),
            checksum_bytes: outcome.checksum_bytes.into(),
        };
        let result = match required(outcome.result)? {
            outcome::Result::Bytes(bytes) => Ok(bytes),
            outcome::Result::Fault(fault) => Err(Fault {
                shard: fault.shard.map(|shard| shard as usize),
                error: required(fault.error)?.into(),
            }),
        };
        Ok(Self { traffic, result })
    }
}

impl From<Verdict> for proto::Verdict {
    fn from(verdict: Verdict) -> Self {
        let finding = match verdict {
            Verdict::Sound(fold) => verdict::Finding::Sound(fold),
            Verdict::Rotten(Rot { bad_blocks, is_payload_whole }) => {
                let bad_blocks = bad_blocks.into_iter().map(|block| block as u32).collect();
                verdict::Finding::Rotten(verdict::Rot { bad_blocks, is_payload_whole })
            }
            Verdict::Foreign => verdict::Finding::Foreign(Empty {}),
        };
        Self { finding: Some(finding) }
    }
}

impl TryFrom<proto::Verdict> for Verdict {
    type Error = RackError;

    fn try_from(verdict: proto::Verdict) -> RackResult<Self> {
        Ok(match required(verdict.finding)? {
            verdict::Finding::Sound(fold) => Self::Sound(fold),
            verdict::Finding::Rotten(verdict::Rot { bad_blocks, is_payload_whole }) => {
                let bad_blocks = bad_blocks.into_iter().map(|block| block as usize).collect();
                Self::Rotten(Rot { bad_blocks, is_payload_whole })
            }
            verdict::Finding::Foreign(_) => Self::Foreign,
        })
    }
}

impl From<Probe> for proto::Sighting {
    fn from(probe: Probe) -> Self {
        Self {
            found: Some(match probe.found {
                Found::Nothing => sighting::Found::Nothing(Empty {}),
                Found::EmptyDirectory => sighting::Found::EmptyDirectory(Empty {}),
                Found::Node(label) => sighting::Found::Label(label.to_bytes().into()),
                Found::Remains { pool, node } => sighting::Found::Remains(sighting::Remains {
                    pool: pool.0,
                    node: Some(node.into()),
                }),
                Found::NewerFormat(version) => sighting::Found::NewerFormat(version.into()),
                Found::Unknown(name) => sighting::Found::Unknown(name),
            }),
            promised: probe.promised.0,
            stamp: probe.stamp.map(Into::into),
            reserve_bytes: probe.reserve_bytes,
            writable: probe.writable,
            filesystem: probe.space.filesystem,
            total_bytes: probe.space.total_bytes,
            free_bytes: probe.space.free_bytes,
            mount_depth: probe.mount_depth.map(Into::into),
            site: probe.site.as_deref().map(Into::into),
        }
    }
}

impl TryFrom<proto::Sighting> for Probe {
    type Error = RackError;

    fn try_from(seen: proto::Sighting) -> RackResult<Self> {
        let proto::Sighting { filesystem, total_bytes, free_bytes, .. } = seen;
        Ok(Self {
            found: match required(seen.found)? {
                sighting::Found::Nothing(_) => Found::Nothing,
                sighting::Found::EmptyDirectory(_) => Found::EmptyDirectory,
                sighting::Found::Label(bytes) => Found::Node(parse_label(&bytes)?.into()),
                sighting::Found::Remains(sighting::Remains { pool, node }) => {
                    Found::Remains { pool: PoolId(pool), node: parse_node(node)? }
                }
                sighting::Found::NewerFormat(version) => Found::NewerFormat(small(version)?),
                sighting::Found::Unknown(name) => Found::Unknown(name),
            },
            promised: Epoch(seen.promised),
            stamp: seen.stamp.map(Into::into),
            reserve_bytes: seen.reserve_bytes,
            writable: seen.writable,
            space: Space { filesystem, total_bytes, free_bytes },
            mount_depth: seen.mount_depth.map(small).transpose()?,
            site: seen.site.map(|site| Arc::new(site.into())),
        })
    }
}

impl From<&Site> for proto::Site {
    fn from(site: &Site) -> Self {
        let text = |path: &Path| path.to_string_lossy().into_owned();
        let device = |Device { id, name }| proto::site::Device { id, name };
        Self {
            path: text(&site.path),
            path_in_filesystem: text(&site.path_in_filesystem),
            lacks_parent: site.lacks_parent,
            unmounted: site.unmounted.as_deref().map(text),
            is_on_system: site.is_on_system,
            is_in_memory: site.is_in_memory,
            devices: site.devices.iter().cloned().map(device).collect(),
        }
    }
}

impl From<proto::Site> for Site {
    fn from(site: proto::Site) -> Self {
        let device = |proto::site::Device { id, name }| Device { id, name };
        Self {
            path: site.path.into(),
            path_in_filesystem: site.path_in_filesystem.into(),
            lacks_parent: site.lacks_parent,
            unmounted: site.unmounted.map(Into::into),
            is_on_system: site.is_on_system,
            is_in_memory: site.is_in_memory,
            devices: site.devices.into_iter().map(device).collect(),
        }
    }
}

impl From<RackError> for proto::Error {
    fn from(error: RackError) -> Self {
        let is_overdue = matches!(error, RackError::Overdue(_));
        let kind = match error {
            RackError::Missing => Kind::Missing(Empty {}),
            RackError::Corrupt => Kind::Corrupt(Empty {}),
            RackError::Full => Kind::Full(Empty {}),
            RackError::ReadOnly => Kind::ReadOnly(Empty {}),
            RackError::InUse => Kind::InUse(Empty {}),
            RackError::Fenced(epoch) => Kind::Fenced(epoch.0),
            RackError::NoAnswer(text) | RackError::Overdue(text) => Kind::NoAnswer(text),
            RackError::Io(text) => Kind::Io(text),
            RackError::Invalid(text) => Kind::Invalid(text),
        };
        Self { kind: Some(kind), is_overdue }
    }
}

impl From<proto::Error> for RackError {
    fn from(error: proto::Error) -> Self {
        match error.kind {
            Some(Kind::Missing(_)) => Self::Missing,
            Some(Kind::Corrupt(_)) => Self::Corrupt,
            Some(Kind::Full(_)) => Self::Full,
            Some(Kind::ReadOnly(_)) => Self::ReadOnly,
            Some(Kind::InUse(_)) => Self::InUse,
            Some(Kind::Fenced(epoch)) => Self::Fenced(Epoch(epoch)),
            Some(Kind::NoAnswer(text)) if error.is_overdue => Self::Overdue(text),
            Some(Kind::NoAnswer(text)) => Self::NoAnswer(text),
            Some(Kind::Io(text)) => Self::Io(text),
            Some(Kind::Invalid(text)) => Self::Invalid(text),
            None => Self::Io("an unknown error".into()),
        }
    }
}
