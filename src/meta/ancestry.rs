//! What the metadata records of its own past: its home, and who has stamped the nodes in its name.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::engine::{decode, malformed};
use super::keys::{self, Table};
use super::{Map, MetaResult, Since};
use crate::rack::{Epoch, Home, SegmentId, Stamp, unique_number};

const NOTE: &str = "history";

/// Where the metadata of a pool is until it is first moved or restored.
pub(super) const FIRST_JOURNAL: Home = Home { number: 0, id: 0 };
pub(super) const FIRST_DATABASE: Home = Home { number: 0, id: 1 };

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Past {
    /// The last stamp that was made. Its home is where this metadata lives.
    pub latest: Stamp,
    /// The serial of the last stamp that is known to have reached a write quorum.
    pub on_nodes: u64,
    pub hold: Option<Hold>,
}

/// Says that other metadata may be the right one, and name segments that this has dropped.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Hold {
    pub since: Since,
    /// It can know nothing of segments from this epoch on.
    pub before: Epoch,
}

#[derive(Clone, Copy)]
pub(super) enum Relation {
    Ancestor = 0,
    /// Of a branch that was given up, whose nodes this history has taken over.
    Adopted = 1,
}

impl Hold {
    pub fn covers(self, segment: SegmentId) -> bool {
        segment.epoch < self.before
    }
}

impl Past {
    /// The same past, going on in a home that comes after its own and `others`.
    pub fn moved(self, others: impl Iterator<Item = Home>) -> Self {
        let last = others.map(|home| home.number).fold(self.latest.home.number, u32::max);
        let home = Home { number: last.saturating_add(1), id: unique_number() };
        Self { latest: Stamp { home, ..self.latest }, ..self }
    }
}

impl dyn Map + '_ {
    /// Metadata that has never made a stamp is still in its `first` home.
    pub(super) fn past(&self, first: Home) -> MetaResult<Past> {
        let latest = Stamp { home: first, ..Stamp::default() };
        Ok(self.note(NOTE)?.unwrap_or(Past { latest, on_nodes: 0, hold: None }))
    }

    pub(super) fn put_past(&mut self, past: &Past) {
        self.put_note(NOTE, past);
    }

    pub(super) fn is_related(&self, stamp: Stamp, relation: Relation) -> MetaResult<bool> {
        let last: Option<u64> = self.load(&Table::Authors.key([stamp.author, relation as u64]))?;
        Ok(last.unwrap_or(0) >= stamp.serial)
    }

    pub(super) fn knows(&self, stamp: Stamp) -> MetaResult<bool> {
        Ok(self.is_related(stamp, Relation::Ancestor)?
            || self.is_related(stamp, Relation::Adopted)?)
    }

    pub(super) fn relate(&mut self, stamp: Stamp, relation: Relation) -> MetaResult<()> {
        if !self.is_related(stamp, relation)? {
            self.save(&Table::Authors.key([stamp.author, relation as u64]), &stamp.serial);
        }
        Ok(())
    }

    /// The serial of the last known stamp of each author.
    pub(super) fn authors(&self) -> MetaResult<BTreeMap<u64, u64>> {
        let (all, mut authors) = (Table::Authors.key([]), BTreeMap::new());
        for (key, value) in self.scan_under(&all, &all, usize::MAX)? {
            let ([author, _], []) = keys::parse(&key)? else { return Err(malformed(&key)) };
            let serial: &mut u64 = authors.entry(author).or_default();
            *serial = decode::<u64>(&key, &value)?.max(*serial);
        }
        Ok(authors)
    }
}
