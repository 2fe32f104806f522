//! How many more losses the pool can take.

use std::collections::{BTreeMap, BTreeSet};

use super::inspect::PAGE;
use crate::code::Shape;
use crate::fs::Fs;
use crate::meta::{Holdings, MetaResult};
use crate::pool::{Member, Pool, Roster, Sites};
use crate::rack::{NodeId, SegmentId};
use crate::store::Gap;

/// The members that pass `test` and hold any shard.
pub(super) fn holders_that(pool: &Pool, test: fn(&Member) -> bool) -> Vec<NodeId> {
    let roster = pool.roster();
    let members =
        roster.members.iter().filter(|one| test(one) && pool.usage.shard_bytes(one.id()) > 0);
    members.map(Member::id).collect()
}

/// Some stripes, or the journal, and what they lack.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct WeakSpot {
    lacking: Vec<NodeId>,
    parity: usize,
    /// The most shards in one rack.
    group: usize,
}

#[derive(Default)]
pub(super) struct Exposure {
    spots: BTreeSet<WeakSpot>,
    /// The segments that may have bytes that can be neither read nor decoded.
    pub suspects: BTreeSet<SegmentId>,
}

pub(super) struct Tolerance {
    pub nodes: usize,
    pub racks: usize,
    pub disks: Option<usize>,
}

impl Exposure {
    /// Only the layouts tell whether two nodes that are down share a stripe. It takes it that they
    /// do, unless the layouts are few or data could be lost.
    pub fn of(
        fs: &Fs,
        roster: &Roster,
        holdings: &Holdings,
        gaps: &[(Gap, u64)],
        lacking_journal: &[NodeId],
    ) -> MetaResult<Self> {
        let those = |test: fn(&Member) -> bool| -> Vec<_> {
            holdings
                .nodes
                .keys()
                .copied()
                .filter(|&node| roster.get(node).is_none_or(test))
                .collect()
        };
        let (down, gone, census) =
            (those(|one| !one.is_readable()), those(Member::is_gone), &fs.store.census);
        let (mut exposure, shape) = (Self::default(), fs.pool.shape());
        exposure.add(Vec::new(), &shape);
        for set in fs.meta.keepers() {
            exposure.add(
                lacking_journal.iter().copied().filter(|node| set.nodes.contains(node)).collect(),
                &set.shape,
            );
        }
        for (gap, _) in gaps.iter().filter(|(gap, _)| gap.with(&gone).len() > gap.parity) {
            exposure.suspects.extend(census.segments_with(gap));
        }
        let segments: u64 = holdings.shapes.values().map(|held| held.segments).sum();
        let may_be_lost = holdings.shapes.keys().any(|shape| gone.len() > shape.parity());
        if !may_be_lost && (down.is_empty() || fs.pool.is_as_made() || segments > PAGE as u64) {
            for shape in holdings.shapes.keys() {
                exposure.add(down.clone(), shape);
                let alike = gaps.iter().filter(|(gap, _)| gap.parity == shape.parity());
                alike.for_each(|(gap, _)| exposure.add(gap.with(&down), shape));
            }
            return Ok(exposure);
        }
        let mut gaps_of = BTreeMap::<SegmentId, Vec<&Gap>>::new();
        for (gap, _) in gaps {
            census.segments_with(gap).for_each(|id| gaps_of.entry(id).or_default().push(gap));
        }
        fs.meta.walk_segments(None, |page| -> MetaResult<_> {
            for segment in page
                .iter()
                .filter(|segment| segment.is_in_use() && !segment.layout.widths.is_empty())
            {
                let layout = &segment.layout;
                let own = |nodes: &[NodeId]| {
                    Vec::from_iter(nodes.iter().copied().filter(|node| layout.nodes.contains(node)))
                };
                exposure.add(own(&down), &layout.shape);
                for gap in gaps_of.get(&segment.id).into_iter().flatten() {
                    exposure.add(gap.with(&own(&down)), &layout.shape);
                }
                exposure
                    .suspects
                    .extend((own(&gone).len() > layout.shape.parity()).then_some(segment.id));
            }
            Ok(true)
        })?;
        Ok(exposure)
    }

    fn add(&mut self, lacking: Vec<NodeId>, shape: &Shape) {
        let group = shape.rack_sizes().iter().copied().max().unwrap_or(0);
        self.spots.insert(WeakSpot { lacking, parity: shape.parity(), group });
    }

    /// How many nodes, racks or disks the unluckiest loss may take.
    pub fn tolerance(&self, roster: &Roster, sites: &Sites<'_>) -> Tolerance {
        let spare = |spot: &WeakSpot| spot.parity.saturating_sub(spot.lacking.len());
        let racks = |spot: &WeakSpot| groups_within(spare(spot), spot.shards_in_each_rack(roster));
        let disks = |spot: &WeakSpot| {
            Some(groups_within(spare(spot), sites.nodes_on_each_disk(&spot.lacking)?))
        };
        Tolerance {
            nodes: self.spots.iter().map(spare).min().unwrap_or(0),
            racks: self.spots.iter().map(racks).min().unwrap_or(0),
            disks: self.spots.iter().map(disks).min().flatten(),
        }
    }
}

impl WeakSpot {
    /// The most that there may be. A disk that has been moved to another rack counts there.
    fn shards_in_each_rack(&self, roster: &Roster) -> Vec<usize> {
        let mut by_racks = BTreeMap::<_, usize>::new();
        for member in roster.members.iter().filter(|member| !self.lacking.contains(&member.id())) {
            *by_racks.entry((member.at.slot.rack, member.id().rack)).or_default() += 1;
        }
        let mut held = vec![0; roster.racks.len()];
        by_racks
            .into_iter()
            .for_each(|((rack, _), nodes)| held[usize::from(rack)] += nodes.min(self.group));
        held
    }
}

/// How many of these groups of nodes, whichever they are, come to no more than `spare` nodes.
fn groups_within(spare: usize, mut sizes: Vec<usize>) -> usize {
    sizes.retain(|&size| size > 0);
    sizes.sort_unstable();
    let largest = |groups: usize| sizes.iter().rev().take(groups).sum::<usize>();
    (1..=sizes.len()).take_while(|&groups| largest(groups) <= spare).count()
}
