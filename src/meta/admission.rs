//! Whether some metadata and the nodes in sight belong together. Nothing here writes anything.

use super::ancestry::Past;
use super::{Ino, Kind, Map, MetaError, MetaResult};
use crate::pool::{Kinship, Lineage, Member, NodeState, Pool};
use crate::rack::{Home, Stamp};

/// How the nodes' stamps compare with what the metadata knows.
pub(super) struct Comparison {
    pub past: Past,
    /// It counts the stamps of `later` as known.
    pub lineage: Lineage,
    /// If the metadata is older than the nodes, or of another branch, the stamps that show it.
    pub later: Vec<Stamp>,
    /// The home that the nodes agree on.
    nodes_home: Option<Home>,
    /// Whether the nodes lack a stamp that they were known to have.
    are_nodes_older: bool,
}

/// Without a root, everything would look dead.
pub(super) fn check_root(map: &dyn Map) -> MetaResult<()> {
    match map.inode(Ino::ROOT)? {
        Some(root) if root.kind == Kind::Directory => Ok(()),
        _ => Err(MetaError::NoRoot),
    }
}

impl Comparison {
    /// The nodes must have been looked at before `map` was, or they could be ahead by a moment.
    pub fn new(map: &dyn Map, pool: &Pool, first: Home) -> MetaResult<Self> {
        let (past, roster) = (map.past(first)?, pool.roster());
        let mut lineage = Lineage { authors: map.authors()?, ..Lineage::default() };
        let stamps: Vec<Stamp> = roster.members.iter().filter_map(|member| member.stamp).collect();
        let mut later = stamps.clone();
        later.retain(|&stamp| lineage.kinship(Some(stamp)) != Kinship::Known);
        let nodes_home = pool.quorum().agreed(stamps.iter().map(|stamp| stamp.home));

        // A few nodes with an unknown past are out of place. If most have one, the metadata is.
        let is_behind = pool.quorum().is_decisive(later.len(), stamps.len());
        let last_home = nodes_home.unwrap_or_default().max(past.latest.home);
        lineage.strangers =
            later.extract_if(.., |stamp| !is_behind || stamp.home > last_home).collect();
        later.iter().for_each(|&stamp| lineage.learn(stamp));

        let is_labelled =
            |member: &&Member| member.is_readable() && member.state != NodeState::Unlabelled;
        let labelled: Vec<_> = roster.members.iter().filter(is_labelled).collect();
        let is_older = |member: &&&Member| member.stamp.unwrap_or_default().serial < past.on_nodes;
        let older = labelled.iter().filter(is_older).count();
        let are_nodes_older = !is_behind && pool.quorum().is_decisive(older, labelled.len());
        Ok(Self { past, lineage, later, nodes_home, are_nodes_older })
    }

    /// Whether later metadata may exist, and someone may yet want it back.
    pub fn is_in_doubt(&self, pool: &Pool) -> bool {
        let keep = pool.config().keep_unclaimed();
        !self.later.is_empty() || self.past.hold.is_some_and(|hold| !hold.since.has_lasted(keep))
    }

    /// Fails if the nodes have been given to another home. One that is later than theirs is the
    /// result of a move or restore that has yet to reach them.
    pub fn check_home(&self) -> MetaResult<()> {
        let own = self.past.latest.home;
        match self.nodes_home {
            Some(theirs) if theirs != own && theirs.number >= own.number => {
                Err(MetaError::AnotherHome)
            }
            _ => Ok(()),
        }
    }

    /// Fails if changing these nodes on the word of this metadata could harm another history.
    pub fn check_writable(&self) -> MetaResult<()> {
        self.check_home()?;
        if self.are_nodes_older { Err(MetaError::NodesAreOlder) } else { Ok(()) }
    }
}
