//! Which nodes belong to the metadata's history, going by their stamps.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

use super::survey::Survey;
use super::{Member, Pool};
use crate::rack::Stamp;

/// What the metadata has said of its past. Until it has, the pool changes nothing on any node.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lineage {
    /// The last stamp of each author that the metadata knows, by its serial.
    pub authors: BTreeMap<u64, u64>,
    /// Stamps that the metadata was asked about, and does not know.
    pub strangers: BTreeSet<Stamp>,
    /// The stamp that every node is to bear.
    pub current: Option<Stamp>,
    /// Whether no other process makes stamps, so that `authors` is complete.
    pub is_sole_author: bool,
}

/// How a node stands to the metadata's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kinship {
    Known,
    /// Its stamp is new, and most likely another mount's. Only its label and stamp are left alone.
    Unconfirmed,
    /// Its stamp is unknown, so its journal is left alone too.
    Doubted,
    /// It has a past that the metadata lacks, and is not used at all.
    Stranger,
}

impl Lineage {
    pub fn learn(&mut self, stamp: Stamp) {
        let serial = self.authors.entry(stamp.author).or_default();
        *serial = stamp.serial.max(*serial);
    }

    pub fn kinship(&self, stamp: Option<Stamp>) -> Kinship {
        match stamp {
            None => Kinship::Known,
            Some(stamp) if self.authors.get(&stamp.author) >= Some(&stamp.serial) => Kinship::Known,
            Some(stamp) if self.strangers.contains(&stamp) => Kinship::Stranger,
            Some(_) if self.is_sole_author => Kinship::Doubted,
            Some(_) => Kinship::Unconfirmed,
        }
    }
}

impl Survey {
    pub(super) fn kinship(&self, stamp: Option<Stamp>) -> Kinship {
        self.lineage.as_ref().map_or(Kinship::Known, |lineage| lineage.kinship(stamp))
    }
}

impl Pool {
    /// Changes what is known of the history, and judges the nodes by that. It writes nothing.
    pub fn update_lineage(&self, update: impl FnOnce(&mut Lineage)) {
        let mut survey = self.survey.lock();
        if survey.lineage.is_none() {
            // It may have been a stranger's label that came out as the newest.
            (survey.newest, survey.own_disks) = Default::default();
        }
        update(survey.lineage.get_or_insert_default());
        self.probe_slots(&mut survey);
    }

    /// Ends all writing for good, since the nodes follow other metadata now.
    pub fn leave_behind(&self) {
        self.is_left_behind.store(true, SeqCst);
    }

    pub fn is_left_behind(&self) -> bool {
        self.is_left_behind.load(SeqCst)
    }

    /// Gives the current stamp to the nodes of this history that bear an earlier one.
    /// Returns whether there were any.
    pub(super) fn stamp_nodes(&self, survey: &Survey) -> bool {
        let current = survey.lineage.as_ref().and_then(|lineage| lineage.current);
        let is_due = |member: &Member| member.kinship == Kinship::Known && member.stamp < current;
        self.call_each(
            "stamp",
            |member| &mut member.backoff,
            |member| {
                let new = current.filter(|_| member.takes_changes() && is_due(member))?;
                Some(member.rack.stamp(member.at, member.stamp, new))
            },
        )
    }
}
