//! Which nodes belong to the metadata's history, going by their stamps.

use std::collections::{BTreeMap, BTreeSet};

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
