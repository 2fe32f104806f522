//! What the nodes lie on, taken together: which would be lost with one disk, and what room is unused.

use std::collections::BTreeMap;

use bytesize::ByteSize;

use super::{Member, NodeState, Pool, Roster};
use crate::rack::{NodeId, Space};

/// The nodes in sight, by the disks that they lie on.
pub(crate) struct Sites<'a> {
    roster: &'a Roster,
    parity: usize,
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
    pub fn new(pool: &Pool, roster: &'a Roster) -> Self {
        let mut by_id = BTreeMap::<u64, (Vec<NodeId>, &str)>::new();
        for member in roster.members.iter().filter(is_in_sight) {
            for device in member.site.iter().flat_map(|site| &site.devices) {
                by_id.entry(device.id).or_insert((Vec::new(), &device.name)).0.push(member.id());
            }
        }
        Self { roster, parity: pool.shape.parity(), disks: by_id.into_values().collect() }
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

    /// The room that is out of use because every node stores as much as the smallest.
    pub fn stranded_bytes(&self) -> u64 {
        let smallest = self.sizes().map(|(bytes, _)| bytes).min().unwrap_or(0);
        self.sizes().map(|(bytes, _)| bytes - smallest).fold(0, u64::saturating_add)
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
}

impl Pool {
    /// The cautions that may be about a slip. Nobody puts all nodes on one disk by mistake.
    pub fn hazards(&self) -> Vec<String> {
        let roster = self.roster();
        let sites = Sites::new(self, &roster);
        if sites.disks.len() > 1 { self.misplacements(&sites) } else { Vec::new() }
    }

    fn misplacements(&self, sites: &Sites<'_>) -> Vec<String> {
        let mut on_system: Vec<_> =
            sites.roster.readable().filter(|one| one.is_on_system()).collect();
        // Where most nodes are there, that is no slip.
        if 2 * on_system.len() >= sites.roster.members.len() {
            on_system.clear();
        }
        let describe = |member: &Member| {
            let (node, path) = (member.id(), self.location(member));
            format!("{node} at {path:?} lies on the system disk, and can fill it")
        };
        sites.shared_disks().into_iter().chain(on_system.into_iter().map(describe)).collect()
    }

    /// What is doubtful about the places of the nodes, in sentences.
    pub fn cautions(&self) -> Vec<String> {
        let roster = self.roster();
        let sites = Sites::new(self, &roster);
        let mut cautions = self.misplacements(&sites);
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
        if let (Some((least, node)), Some((most, _))) = (sites.sizes().min(), sites.sizes().max())
            && least < most / 2
        {
            cautions.push(format!(
                "{node} has only {}, and no node stores more than the smallest",
                ByteSize(least)
            ));
        }
        cautions
    }

    /// Says so if a member's server was started with a path that the config does not have.
    pub fn other_path(&self, member: &Member) -> Option<String> {
        let (config, slot, site) = (self.config.read(), member.at.slot, member.site.as_ref()?);
        let rack = &config.racks[usize::from(slot.rack)];
        let is_listed = rack.nodes.iter().any(|path| self.directory.join(path) == site.path);
        (rack.address.is_some() && !is_listed).then(|| {
            format!(
                "its server was started with {:?} in place of {:?}; if that is meant, \
                 `rackfs replace` records it",
                site.path,
                config.path(slot)
            )
        })
    }

    /// Whether any rack's server is out of reach.
    pub fn misses_a_server(&self) -> bool {
        let calls: Vec<_> = self.roster().racks.iter().map(|rack| rack.losses()).collect();
        calls.into_iter().any(|call| call.wait().is_err())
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
