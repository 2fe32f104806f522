//! The contents of files.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::inodes::{checked_end, drop_privileges, inode, regular_file};
use super::write::Write;
use super::{Fs, FsError, FsResult, frozen};
use crate::meta::{Extent, Ino, Map, Time};
use crate::store::Span;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Allocation {
    /// Whether the range becomes a hole, which reads as zeros.
    pub clear: bool,
    /// Whether the file grows to the end of the range.
    pub extend: bool,
    /// Whether the change costs the file its setuid and setgid bits.
    pub drop_setid: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

impl Fs {
    #[cfg(test)]
    pub fn read(&self, ino: Ino, offset: u64, length: usize) -> FsResult<Bytes> {
        Ok(self.read_parts(ino, offset, length)?.concat().into())
    }

    /// Reads `length` bytes, or up to the end of the file. The kernel takes them in parts, and
    /// joining those would be a fifth of the work.
    pub fn read_parts(&self, ino: Ino, offset: u64, length: usize) -> FsResult<Vec<Bytes>> {
        self.counters.operations.fetch_add(1, Relaxed);
        let mut located = self.locate(ino, offset, length)?;
        loop {
            let spans: Vec<Span> = located.1.iter().map(|extent| extent.span).collect();
            match self.store.read(&spans, &*self.meta) {
                Ok(parts) => {
                    self.counters.read_bytes.fetch_add(located.0.end - offset, Relaxed);
                    return Ok(with_holes(located.0, &located.1, parts));
                }
                Err(error) => {
                    // The bytes may have been moved, and their segment dropped, since we looked.
                    let again = self.locate(ino, offset, length)?;
                    if std::mem::replace(&mut located, again) == located {
                        return Err(error.into());
                    }
                }
            }
        }
    }

    /// Reads on the caller's thread, which a hung disk keeps. `None` leaves anything but a
    /// healthy read of one chunk to [`Self::read_parts`].
    pub fn read_in_place(&self, ino: Ino, offset: u64, length: usize) -> Option<Bytes> {
        // A second look at a database would cost more than this saves.
        if !self.tenancy.has_cheap_reads() {
            return None;
        }
        self.counters.operations.fetch_add(1, Relaxed);
        let (range, extents) = self.locate(ino, offset, length).ok()?;
        let whole = extents.first().filter(|extent| (extent.start..extent.end()) == range)?;
        self.store.read_in_place(whole.span)
    }

    /// The part of a range that is within the file, and the extents in it.
    pub(super) fn locate(
        &self,
        ino: Ino,
        offset: u64,
        length: usize,
    ) -> FsResult<(Range<u64>, Vec<Extent>)> {
        self.read_extents(ino, |map, ino, size| {
            let range = offset..offset.saturating_add(length as u64).min(size).max(offset);
            let extents = map.extents(ino, range.clone(), usize::MAX)?;
            let extents = extents.iter().filter_map(|extent| extent.within(&range)).collect();
            Ok((range, map.resolve(extents)?))
        })
    }

    /// Reads the records of a regular file, live or not, given its number in them and its size.
    fn read_extents<T>(
        &self,
        ino: Ino,
        read: impl Fn(&dyn Map, Ino, u64) -> FsResult<T>,
    ) -> FsResult<T> {
        self.read_file(ino, |map| {
            frozen::at(map, ino, |map, ino| read(map, ino, regular_file(inode(map, ino)?)?.size))
        })
    }

    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], drop_setid: bool) -> FsResult<()> {
        checked_end(offset, data.len() as u64)?;
        self.write_at(ino, Some(offset), data, drop_setid)
    }

    /// Writes at the end of the file, even if other mounts are doing the same.
    pub fn append(&self, ino: Ino, data: &[u8], drop_setid: bool) -> FsResult<()> {
        self.write_at(ino, None, data, drop_setid)
    }

    fn write_at(
        &self,
        ino: Ino,
        offset: Option<u64>,
        data: &[u8],
        drop_setid: bool,
    ) -> FsResult<()> {
        if data.is_empty() {
            return Ok(());
        }
        self.make_room(data.len() as u64)?;
        let placed = self.store.writer.append(ino.0, data, offset.unwrap_or(0))?;
        let write = Write { ino, offset, placed, drop_setid, time: Time::now() };
        self.tenancy.prepare_write(ino)?;
        self.unless_closed(|| self.tenancy.write(write))?;
        self.counters.written_bytes.fetch_add(data.len() as u64, Relaxed);
        Ok(())
    }

    /// Every write takes new space, so none can be set aside: allocating checks that there is room now.
    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, how: Allocation) -> FsResult<()> {
        let end = checked_end(offset, length)?;
        self.settle(ino)?;
        if how.clear {
            // A hole can make two extents of one.
            self.check_room_for_metadata()?;
        } else {
            self.make_room(length.saturating_sub(self.attributes(ino)?.stored_bytes))?;
        }
        self.change(|map| {
            let mut inode = regular_file(inode(map, ino)?)?;
            if how.clear {
                inode.stored_bytes =
                    inode.stored_bytes.saturating_sub(map.punch(ino, offset..end)?);
            }
            if how.extend {
                inode.size = inode.size.max(end);
            }
            drop_privileges(map, ino, &mut inode, how.drop_setid);
            inode.mark_modified();
            map.put_inode(ino, &inode);
            Ok(())
        })
    }

    /// Where the next data or hole starts, from `offset` on.
    pub fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> FsResult<u64> {
        self.read_extents(ino, |map, ino, size| {
            let mut position =
                Some(offset).filter(|&offset| offset < size).ok_or(FsError::PastTheEnd)?;
            loop {
                match (map.extents(ino, position..size, 1)?.pop(), wanted) {
                    (Some(next), Seek::Data) => return Ok(position.max(next.start)),
                    (None, Seek::Data) => return Err(FsError::PastTheEnd),
                    (Some(next), Seek::Hole) if next.start <= position => position = next.end(),
                    (_, Seek::Hole) => return Ok(position),
                }
            }
        })
    }
}

/// Puts zeros for the holes among the parts that hold `extents`.
fn with_holes(range: Range<u64>, extents: &[Extent], parts: Vec<Bytes>) -> Vec<Bytes> {
    let hole = |hole: Range<u64>| {
        (!hole.is_empty()).then(|| Bytes::from(vec![0; (hole.end - hole.start) as usize]))
    };
    let (mut all, mut parts, mut position) = (Vec::new(), parts.into_iter(), range.start);
    for extent in extents {
        all.extend(hole(position..extent.start));
        position = extent.start;
        while position < extent.end()
            && let Some(part) = parts.next()
        {
            position += part.len() as u64;
            all.push(part);
        }
    }
    all.extend(hole(position..range.end));
    all
}
