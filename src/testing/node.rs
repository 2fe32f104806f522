//! The model of one inode.

use std::collections::BTreeMap;

use super::contents::{Contents, Data};
use crate::meta::{Ino, Kind};

pub type Nodes = BTreeMap<Ino, Node>;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub mode: u16,
    pub contents: Contents,
    pub target: Vec<u8>,
    /// In the order of a listing.
    pub entries: Vec<(Vec<u8>, Ino)>,
    pub xattrs: BTreeMap<Vec<u8>, Data>,
}

impl Node {
    pub fn new(kind: Kind) -> Self {
        let (contents, target, entries, xattrs) = Default::default();
        Self { kind, mode: 0o755, contents, target, entries, xattrs }
    }

    /// Whether it differs in more than its entries.
    pub fn is_modified(&self, old: &Self) -> bool {
        Self { entries: old.entries.clone(), ..self.clone() } != *old
    }
}
