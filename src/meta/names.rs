//! Directory entries. Each is kept by name for lookups, and by position for listings: positions
//! count up as entries are made, so a listing can resume whatever has changed meanwhile.

use serde::{Deserialize, Serialize};

use super::engine::decode;
use super::keys::{self, Table};
use super::veil::Spot;
use super::{Ino, Kind, Map, MetaResult};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub ino: Ino,
    pub kind: Kind,
    pub position: u64,
}

impl dyn Map + '_ {
    pub fn entry(&self, directory: Ino, name: &[u8]) -> MetaResult<Option<Entry>> {
        self.stored_entry(directory, &self.hide(Spot::Name(directory), name))
    }

    /// The same for a name as it is stored.
    pub(super) fn stored_entry(&self, directory: Ino, name: &[u8]) -> MetaResult<Option<Entry>> {
        self.load(&Table::Names.key([directory.0]).named(name))
    }

    pub fn put_entry(&mut self, directory: Ino, name: &[u8], entry: Entry) {
        let name = &*self.hide(Spot::Name(directory), name);
        self.save(&Table::Names.key([directory.0]).named(name), &entry);
        self.save(
            &Table::Positions.key([directory.0, entry.position]),
            &(entry.ino, entry.kind, name),
        );
    }

    pub fn delete_entry(&mut self, directory: Ino, name: &[u8], entry: Entry) {
        let name = &*self.hide(Spot::Name(directory), name);
        self.delete(&Table::Names.key([directory.0]).named(name));
        self.delete(&Table::Positions.key([directory.0, entry.position]));
    }

    /// Up to `limit` of a directory's entries after the position `after`.
    pub fn entries(
        &self,
        directory: Ino,
        after: u64,
        limit: usize,
    ) -> MetaResult<Vec<(Vec<u8>, Entry)>> {
        let from = Table::Positions.key([directory.0, after]).after_all();
        let pairs = self.scan_under(&Table::Positions.key([directory.0]), &from, limit)?;
        let entry = |(key, value): &(Vec<u8>, Vec<u8>)| {
            let (([_, position], _), (ino, kind, name)) = (keys::parse(key)?, decode(key, value)?);
            Ok((self.reveal(Spot::Name(directory), name)?, Entry { ino, kind, position }))
        };
        pairs.iter().map(entry).collect()
    }
}
