//! What the probes of one survey saw, and which node each is to stand for.

use std::collections::{BTreeMap, HashSet};

use crate::pool::members::{Member, Roster};
use crate::rack::{NodeId, PoolId, Probe, RackResult, Slot};

/// What one probe saw.
pub(super) struct Sighting {
    pub slot: Slot,
    pub losses: Option<u64>,
    /// Whether the probe tried a write.
    pub tested: bool,
    pub probe: RackResult<Probe>,
}

impl Sighting {
    pub fn holds(&self, pool: PoolId, node: NodeId) -> bool {
        self.probe.as_ref().is_ok_and(|probe| probe.found.identity() == Some((pool, node)))
    }
}

/// Pairs each node with the slot that holds it, or else with a free one, its own if it can.
pub(super) fn seat<'a>(
    pool: PoolId,
    roster: &Roster,
    sightings: &'a [Sighting],
) -> BTreeMap<NodeId, &'a Sighting> {
    let holds = |sighting: &Sighting, node| sighting.holds(pool, node);
    type Preference<'a> = &'a dyn Fn(&Sighting, NodeId) -> bool;
    let preferences: [Preference<'_>; 5] = [
        &|sighting, node| holds(sighting, node) && sighting.slot == node.home(),
        &holds,
        &|sighting, node| sighting.slot == node.home(),
        &|sighting, node| sighting.slot.rack == node.rack,
        &|_, _| true,
    ];
    let mut free: Vec<&Sighting> = sightings.iter().collect();
    let mut seats = BTreeMap::new();
    // The others are benched, and keep their slots.
    let slots: HashSet<Slot> = sightings.iter().map(|sighting| sighting.slot).collect();
    let seen = roster.members.iter().filter(|member| slots.contains(&member.at.slot));
    for suits in preferences {
        for node in seen.clone().map(Member::id) {
            if !seats.contains_key(&node)
                && let Some(index) = free.iter().position(|sighting| suits(sighting, node))
            {
                seats.insert(node, free.remove(index));
            }
        }
    }
    seats
}
