//! What a read of a directory returns.

use crate::meta::{Entry, Ino, Inode, Kind};

/// Listings give `.` and `..` the positions before this.
pub(super) const FIRST_POSITION: u64 = 3;

pub(crate) struct Listed {
    pub name: Vec<u8>,
    pub entry: Entry,
    pub inode: Option<Inode>,
}

/// Part of a directory.
pub(crate) struct Listing {
    pub entries: Vec<Listed>,
    /// Every entry that is made later gets a higher position than this.
    pub last_position: u64,
}

/// Those of `.` and `..` that come after a position.
pub(super) fn dots(directory: Ino, parent: Ino, after: u64) -> Vec<(Vec<u8>, Entry)> {
    let dots = [(".", directory, 1), ("..", parent, 2)].into_iter().filter(|dot| dot.2 > after);
    dots.map(|(name, ino, position)| (name.into(), Entry { ino, kind: Kind::Directory, position }))
        .collect()
}
