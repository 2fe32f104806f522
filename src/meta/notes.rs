//! What background jobs remember from one mount to the next.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::keys::Table;
use super::{Map, MetaResult};

impl dyn Map + '_ {
    pub fn note<T: DeserializeOwned>(&self, name: &str) -> MetaResult<Option<T>> {
        self.load(&Table::Notes.key([]).named(name.as_bytes()))
    }

    pub(super) fn delete_note(&mut self, name: &str) {
        self.delete(&Table::Notes.key([]).named(name.as_bytes()));
    }

    pub fn put_note(&mut self, name: &str, note: &impl Serialize) {
        self.save(&Table::Notes.key([]).named(name.as_bytes()), note);
    }
}
