//! What background jobs remember from one mount to the next.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::keys::Table;
use super::{Map, MetaResult};

impl dyn Map + '_ {
    pub fn note<T: DeserializeOwned>(&self, name: &str) -> MetaResult<Option<T>> {
        self.load(&Table::Notes.key([]).named(name.as_bytes()))
    }

    pub fn put_note(&mut self, name: &str, note: &impl Serialize) {
        self.save(&Table::Notes.key([]).named(name.as_bytes()), note);
    }
}

/// The note that makes a journal a mere copy of a database, which is never mounted.
const COPY: &str = "copy";

impl dyn Map + '_ {
    /// When the journal was current, if it is only a copy.
    pub(super) fn copied_at(&self) -> MetaResult<Option<String>> {
        self.note(COPY)
    }

    pub(super) fn mark_as_copy(&mut self) {
        self.put_note(COPY, &format!("{:.0}", jiff::Timestamp::now()));
    }

    pub(super) fn mark_as_live(&mut self) {
        self.delete(&Table::Notes.key([]).named(COPY.as_bytes()));
    }
}
