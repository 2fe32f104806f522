//! Deleting an orphan.

use super::FsResult;
use crate::meta::{Ino, Map};

/// Keeps the transaction that deletes a huge file from stalling everyone else.
const EXTENTS_PER_TRANSACTION: usize = 1024;

/// Deletes an orphan that `may_go`, or the next part of one. Returns whether there is more.
pub(super) fn purge(
    map: &mut dyn Map,
    ino: Ino,
    may_go: impl FnOnce(&mut dyn Map) -> FsResult<bool>,
) -> FsResult<bool> {
    // The inode goes first, so that nobody can read a file that has lost some of its extents.
    match map.inode(ino)? {
        Some(inode) if inode.links > 0 || !may_go(map)? => return Ok(false),
        Some(inode) => map.delete_inode(ino, &inode)?,
        None => {}
    }
    let extents = map.extents(ino, 0..u64::MAX, EXTENTS_PER_TRANSACTION)?;
    extents.iter().try_for_each(|&extent| map.remove_extent(ino, extent))?;
    let has_more = extents.len() == EXTENTS_PER_TRANSACTION;
    map.set_orphan(ino, has_more);
    Ok(has_more)
}
