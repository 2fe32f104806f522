//! How much each node holds, and how much there is of each shape.
//!
//! The records count closed segments only, so a commit seldom changes them. The open ones are few.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::engine::{decode, malformed};
use super::keys::{self, Key, Table};
use super::segments::PAGE;
use super::{List, Map, MetaResult};
use crate::code::Shape;
use crate::encoding;
use crate::rack::NodeId;
use crate::store::Layout;

/// Its bytes are those of one shard of each segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub segments: u64,
    /// The room that they take.
    pub shard_bytes: u64,
    /// Their payload.
    pub chunk_bytes: u64,
}

/// It has no entry that is empty.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Holdings {
    pub nodes: BTreeMap<NodeId, Holding>,
    pub shapes: HashMap<Shape, Holding>,
}

impl Holding {
    fn of(layout: &Layout) -> Self {
        Self { segments: 1, shard_bytes: layout.shard_bytes(), chunk_bytes: layout.chunk_bytes() }
    }

    /// No pool reaches the limit. It keeps damaged records from overflowing the sums of callers.
    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        let with = |own, other| with(own, other).min(1 << 50);
        Self {
            segments: with(self.segments, other.segments),
            shard_bytes: with(self.shard_bytes, other.shard_bytes),
            chunk_bytes: with(self.chunk_bytes, other.chunk_bytes),
        }
    }
}

impl Holdings {
    pub(super) fn count(&mut self, layout: &Layout, with: fn(u64, u64) -> u64) {
        let one = Holding::of(layout);
        for &node in &layout.nodes {
            match self.of(node).combine(one, with) {
                Holding { segments: 0, .. } => self.nodes.remove(&node),
                holding => self.nodes.insert(node, holding),
            };
        }
        match self.shapes.get(&layout.shape).copied().unwrap_or_default().combine(one, with) {
            Holding { segments: 0, .. } => self.shapes.remove(&layout.shape),
            holding => self.shapes.insert(layout.shape.clone(), holding),
        };
    }

    pub fn of(&self, node: NodeId) -> Holding {
        self.nodes.get(&node).copied().unwrap_or_default()
    }

    /// The file bytes of the segments that have another shape, if there are any such.
    pub fn misshapen_bytes(&self, wanted: &Shape) -> Option<u64> {
        let others = self.shapes.iter().filter(|(shape, _)| *shape != wanted);
        others
            .map(|(shape, held)| held.chunk_bytes * shape.data_nodes() as u64)
            .reduce(u64::saturating_add)
    }

    /// The payload on all nodes together.
    pub fn chunk_bytes(&self) -> u64 {
        self.nodes.values().map(|holding| holding.chunk_bytes).fold(0, u64::saturating_add)
    }
}

fn entries(layout: Option<&Layout>) -> Vec<(Key, Holding)> {
    let Some(layout) = layout.filter(|layout| layout.closed) else { return Vec::new() };
    let nodes = layout
        .nodes
        .iter()
        .map(|node| Table::Holdings.key([0, node.rack.into(), node.position.into()]));
    let shape = Table::Holdings.key([1]).named(&encoding::encode(&layout.shape));
    let holding = Holding::of(layout);
    nodes.chain([shape]).map(|key| (key, holding)).collect()
}

impl dyn Map + '_ {
    pub(super) fn change_holdings(
        &mut self,
        old: Option<&Layout>,
        new: Option<&Layout>,
    ) -> MetaResult<()> {
        let (old, new) = (entries(old), entries(new));
        let lacks = |all: &[(Key, Holding)], (key, one): &(Key, Holding)| {
            !all.iter().any(|other| (&*other.0, other.1) == (&**key, *one))
        };
        let less = old
            .iter()
            .filter(|one| lacks(&new, one))
            .map(|one| (one, u64::saturating_sub as fn(_, _) -> _));
        let more =
            new.iter().filter(|one| lacks(&old, one)).map(|one| (one, u64::saturating_add as _));
        let changes: Vec<_> = less.chain(more).collect();
        self.prefetch(&mut changes.iter().map(|((key, _), _)| key.to_vec()))?;
        for ((key, one), with) in changes {
            match self.load::<Holding>(key)?.unwrap_or_default().combine(*one, with) {
                Holding { segments: 0, .. } => self.delete(key),
                holding => self.save(key, &holding),
            }
        }
        Ok(())
    }

    pub fn holdings(&self) -> MetaResult<Holdings> {
        if !self.are_all_summarised()? {
            return self.add_up_layouts(|_| true);
        }
        let mut holdings = self.stored_holdings()?;
        for layout in self.layouts_of(List::Open, usize::MAX)?.iter().filter(|one| !one.closed) {
            holdings.count(layout, u64::saturating_add);
        }
        Ok(holdings)
    }

    /// The same without the first dead segments, since what those lack is no loss.
    pub fn holdings_in_use(&self) -> MetaResult<Holdings> {
        let mut holdings = self.holdings()?;
        for layout in self.layouts_of(List::Dead, PAGE)? {
            holdings.count(&layout, u64::saturating_sub);
        }
        Ok(holdings)
    }

    fn layouts_of(&self, list: List, limit: usize) -> MetaResult<Vec<Layout>> {
        let ids = self.listed(list, None, limit)?;
        self.prefetch(&mut ids.iter().map(|id| Table::Segments.key([id.to_bits()]).to_vec()))?;
        ids.into_iter().filter_map(|id| self.layout(id).transpose()).collect()
    }

    pub(super) fn stored_holdings(&self) -> MetaResult<Holdings> {
        let (all, mut holdings) = (Table::Holdings.key([]), Holdings::default());
        for (key, value) in self.scan_under(&all, &all, usize::MAX)? {
            let holding = Holding::default().combine(decode(&key, &value)?, u64::saturating_add);
            if let ([1], shape) = keys::parse(&key)? {
                holdings.shapes.insert(decode(&key, shape)?, holding);
                continue;
            }
            let ([0, rack, position], []) = keys::parse(&key)? else { return Err(malformed(&key)) };
            let [rack, position] =
                [rack, position].map(|one| one.try_into().map_err(|_| malformed(&key)));
            holdings.nodes.insert(NodeId { rack: rack?, position: position? }, holding);
        }
        Ok(holdings)
    }

    /// The long way, over the layouts that `counts`.
    pub(super) fn add_up_layouts(&self, counts: fn(&Layout) -> bool) -> MetaResult<Holdings> {
        let mut holdings = Holdings::default();
        self.for_each_segment(|segment| {
            if counts(&segment.layout) {
                holdings.count(&segment.layout, u64::saturating_add);
            }
        })?;
        Ok(holdings)
    }
}
