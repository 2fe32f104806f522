//! Copying within the filesystem, by naming the same bytes again.

use super::inodes::{checked_end, drop_privileges, inode, regular_file};
use super::{Fs, FsError, FsResult, frozen};
use crate::meta::{Extent, Ino, Map};

/// Keeps the copy of a file in many pieces from stalling everyone else.
const EXTENTS_PER_TRANSACTION: usize = 1024;

/// A file, and an offset in it.
type Place = (Ino, u64);

impl Fs {
    /// Copies `length` bytes, or up to the end of the source, holes and all. Returns how many. The
    /// source may be in a snapshot.
    pub fn copy_range(
        &self,
        from: Place,
        to: Place,
        length: u64,
        drop_setid: bool,
    ) -> FsResult<u64> {
        self.settle(from.0).and_then(|()| self.settle(to.0))?;
        let mut copied = 0;
        while copied < length {
            let [from, to] = [from, to].map(|(ino, offset)| (ino, offset + copied));
            let step = self.make_room(0).and_then(|()| {
                self.change(|map| copy_some(map, from, to, length - copied, drop_setid))
            });
            match step {
                Ok((bytes, true)) => copied += bytes,
                Ok((bytes, false)) => return Ok(copied + bytes),
                // As with a short write, the next call meets the error.
                Err(error) if copied == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(copied)
    }
}

/// Returns how many bytes it has copied, and whether there are more.
fn copy_some(
    map: &mut dyn Map,
    (source, offset): Place,
    (ino, start): Place,
    length: u64,
    drop_setid: bool,
) -> FsResult<(u64, bool)> {
    let mut target = regular_file(inode(map, ino)?)?;
    let (last, extents) = frozen::at(map, source, |map, source| {
        let size = regular_file(inode(map, source)?)?.size;
        let end = offset.saturating_add(length).min(size).max(offset);
        Ok((end, map.extents(source, offset..end, EXTENTS_PER_TRANSACTION)?))
    })?;
    if source == ino && offset.abs_diff(start) < last - offset {
        return Err(FsError::Invalid);
    }
    let end = extents.get(EXTENTS_PER_TRANSACTION - 1).map_or(last, |one| one.end().min(last));
    if end == offset {
        return Ok((0, false));
    }
    let range = start..checked_end(start, end - offset)?;
    let parts = extents.iter().filter_map(|extent| extent.within(&(offset..end)));
    let parts: Vec<_> =
        parts.map(|one| Extent { start: one.start - offset + start, ..one }).collect();
    let added: u64 = parts.iter().map(|part| part.span.length).sum();
    let replaced = map.share(ino, range.clone(), &parts)?;
    target.stored_bytes = (target.stored_bytes + added).saturating_sub(replaced);
    target.size = target.size.max(range.end);
    target.mark_modified();
    drop_privileges(map, ino, &mut target, drop_setid);
    map.put_inode(ino, &target);
    Ok((end - offset, end < last))
}
