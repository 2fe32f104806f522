//! Extended attributes.

use super::keys::{self, Key, Table};
use super::veil::Spot;
use super::{Ino, Map, MetaResult, Pair};

impl dyn Map + '_ {
    fn xattr_key(&self, ino: Ino, name: &[u8]) -> Key {
        Table::Xattrs.key([ino.0]).named(&self.hide(Spot::XattrName(ino), name))
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        let stored = self.get(&self.xattr_key(ino, name))?;
        stored.map(|value| self.reveal(Spot::XattrValue(ino, name), value)).transpose()
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        let key = self.xattr_key(ino, name);
        match value.map(|value| self.hide(Spot::XattrValue(ino, name), value)) {
            Some(value) => self.put(&key, &value),
            None => self.delete(&key),
        }
    }

    /// Each attribute's name and value, in the order of the names.
    pub fn xattrs(&self, ino: Ino) -> MetaResult<Vec<Pair>> {
        let all = Table::Xattrs.key([ino.0]);
        let reveal = |(key, value): Pair| {
            let name = self.reveal(Spot::XattrName(ino), keys::parse::<1>(&key)?.1.to_vec())?;
            self.reveal(Spot::XattrValue(ino, &name), value).map(|value| (name, value))
        };
        let pairs = self.scan_under(&all, &all, usize::MAX)?.into_iter().map(reveal);
        let mut pairs = pairs.collect::<MetaResult<Vec<_>>>()?;
        pairs.sort_unstable();
        Ok(pairs)
    }
}
