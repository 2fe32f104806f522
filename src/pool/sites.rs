//! What the nodes lie on, taken together: which would be lost with one disk, and what room is unused.

use std::collections::BTreeMap;

use bytesize::ByteSize;

use super::Pool;
use super::members::{Member, Members, NodeState, Roster};
use crate::rack::{NodeId, Space};

/// The nodes in sight, by the disks that they lie on.
pub(crate) struct Sites<'a> {
    members: &'a Members,
    roster: &'a Roster,
    parity: usize,
    is_wide: bool,
    /// Each disk's name. Disks that hold the very same nodes, as those of a mirror do, are one.
    disks: BTreeMap<Vec<NodeId>, &'a str>,
}

/// Whether what the roster knows of a member's disk is of the disk that is to hold it.
pub(super) fn is_in_sight(member: &&Member) -> bool {
    member.is_readable() || matches!(member.state, NodeState::Wiped | NodeState::Slow)
}

impl Member {
    pub(super) fn is_on_system(&self) -> bool {
        self.site.as_ref().is_some_and(|site| site.is_on_system)
    }
}

impl<'a> Sites<'a> {
    pub fn new(pool: &'a Pool, roster: &'a Roster) -> Self {
        let mut by_id = BTreeMap::<u64, (Vec<NodeId>, &str)>::new();
        for member in roster.members.iter().filter(is_in_sight) {
            for device in member.site.iter().flat_map(|site| &site.devices) {
                by_id.entry(device.id).or_insert((Vec::new(), &device.name)).0.push(member.id());
            }
        }
        Self {
            members: &pool.members,
            roster,
            parity: pool.shape().parity(),
            is_wide: roster.members.len() > pool.shape().nodes(),
            disks: by_id.into_values().collect(),
        }
    }

    /// How many nodes each disk holds, leaving out those `lacking`. `None` if a server does not say.
    pub fn nodes_on_each_disk(&self, lacking: &[NodeId]) -> Option<Vec<usize>> {
        let count = |nodes: &Vec<NodeId>| nodes.iter().filter(|id| !lacking.contains(id)).count();
        let is_known = self.roster.readable().all(|member| member.site.is_some());
        is_known.then(|| self.disks.keys().map(count).collect())
    }

    /// A member's part of its filesystem, which it may share with others.
    pub fn space(&self, member: &Member) -> Option<Space> {
        is_in_sight(&member).then(|| Space {
            total_bytes: member.space.total_bytes / member.sharers,
            free_bytes: member.space.free_bytes / member.sharers,
            ..member.space
        })
    }

    fn sizes(&self) -> impl Iterator<Item = (u64, NodeId)> {
        self.roster.readable().filter_map(|one| Some((self.space(one)?.total_bytes, one.id())))
    }

    /// A sentence for each disk that holds several nodes.
    fn shared_disks(&self) -> Vec<String> {
        let describe = |(nodes, disk): (&Vec<NodeId>, &&str)| {
            let outcome = match nodes.len() {
                count if count == self.roster.members.len() => {
                    return format!(
                        "all {count} nodes share {disk}, which will do for a trial, but if it \
                         fails the pool is lost"
                    );
                }
                count if count > self.parity => "the pool is lost",
                _ => "they are lost together",
            };
            format!("{} share {disk}, so if it fails {outcome}", names(nodes))
        };
        self.disks.iter().filter(|(nodes, _)| nodes.len() > 1).map(describe).collect()
    }

    /// The cautions that may be about a slip. Nobody puts all nodes on one disk by mistake.
    pub fn hazards(&self) -> Vec<String> {
        if self.disks.len() > 1 { self.misplacements() } else { Vec::new() }
    }

    fn misplacements(&self) -> Vec<String> {
        let mut on_system: Vec<_> =
            self.roster.readable().filter(|one| one.is_on_system()).collect();
        // Where most nodes are there, that is no slip.
        if 2 * on_system.len() >= self.roster.members.len() {
            on_system.clear();
        }
        let describe = |member: &Member| {
            let (node, path) = (member.id(), self.members.location(member));
            format!("{node} at {path:?} lies on the system disk, and can fill it")
        };
        self.shared_disks().into_iter().chain(on_system.into_iter().map(describe)).collect()
    }

    /// What is doubtful about the places of the nodes, in sentences.
    pub fn cautions(&self) -> Vec<String> {
        let roster = self.roster;
        let mut cautions = self.misplacements();
        let is_in_memory = |one: &&Member| one.site.as_ref().is_some_and(|site| site.is_in_memory);
        let in_memory: Vec<_> = roster.readable().filter(is_in_memory).map(Member::id).collect();
        if !in_memory.is_empty() {
            let which = if in_memory.len() == roster.members.len() {
                "every node".into()
            } else {
                names(&in_memory)
            };
            cautions.push(format!("a reboot empties {which}, being in memory"));
        }
        if let (Some((least, node)), Some((most, _))) = (self.sizes().min(), self.sizes().max())
            && least < most / 2
            && !self.is_wide
        {
            cautions.push(format!(
                "{node} has only {}, and no node stores more than the smallest",
                ByteSize(least)
            ));
        }
        cautions
    }
}

fn names(nodes: &[NodeId]) -> String {
    const NAMED: usize = 4;
    let mut names: Vec<_> = nodes.iter().map(ToString::to_string).collect();
    if nodes.len() > NAMED {
        names.truncate(NAMED - 1);
        names.push(format!("{} more", nodes.len() - names.len()));
    }
    match names.split_last() {
        Some((last, others @ [_, ..])) => format!("{} and {last}", others.join(", ")),
        _ => names.concat(),
    }
}
