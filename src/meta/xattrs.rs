//! Extended attributes.

use super::keys::{self, Table};
use super::{Ino, Map, MetaResult};

impl dyn Map + '_ {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        self.get(&Table::Xattrs.key([ino.0]).named(name))
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        let key = Table::Xattrs.key([ino.0]).named(name);
        match value {
            Some(value) => self.put(&key, value),
            None => self.delete(&key),
        }
    }

    /// Each attribute's name and value.
    pub fn xattrs(&self, ino: Ino) -> MetaResult<Vec<(Vec<u8>, Vec<u8>)>> {
        let all = Table::Xattrs.key([ino.0]);
        let pairs = self.scan_under(&all, &all, usize::MAX)?;
        pairs
            .into_iter()
            .map(|(key, value)| Ok((keys::parse::<1>(&key)?.1.to_vec(), value)))
            .collect()
    }
}
