//! Seeing this mount's own writes, which the metadata may not have been told of yet.

use std::time::Duration;

use super::{Fs, FsResult};
use crate::meta::{Ino, Map};

impl Fs {
    /// Puts the writes so far in the metadata. If that fails they stay, for the next try.
    pub fn publish(&self) -> FsResult<()> {
        self.tenancy.publish(Duration::ZERO)
    }

    /// The same, if any write has waited for so long.
    pub fn publish_older_than(&self, age: Duration) -> FsResult<()> {
        self.tenancy.publish(age)
    }

    /// Brings the metadata of a file up to date with this mount's writes.
    pub fn settle(&self, ino: Ino) -> FsResult<()> {
        if self.tenancy.unsettled().contains(&ino) { self.publish() } else { Ok(()) }
    }

    /// Reads the metadata of a file, with this mount's writes in it.
    pub(super) fn read_file<T>(
        &self,
        ino: Ino,
        read: impl Fn(&dyn Map) -> FsResult<T>,
    ) -> FsResult<T> {
        if self.tenancy.unsettled().contains(&ino) {
            self.read_with_writes(read, |written| written == ino)
        } else {
            self.meta.read(read)
        }
    }

    /// For reads that learn only as they go which files they are `about`.
    pub(super) fn read_settled<T>(
        &self,
        read: impl Fn(&dyn Map) -> FsResult<T>,
        about: impl Fn(&T, Ino) -> bool,
    ) -> FsResult<T> {
        // Taken first, as writes may be published just after a read that missed them.
        let unsettled = self.tenancy.unsettled();
        let found = self.meta.read(&read)?;
        if !unsettled.into_iter().any(|ino| about(&found, ino)) {
            return Ok(found);
        }
        self.read_with_writes(read, |ino| about(&found, ino))
    }

    fn read_with_writes<T>(
        &self,
        read: impl Fn(&dyn Map) -> FsResult<T>,
        is_about: impl Fn(Ino) -> bool,
    ) -> FsResult<T> {
        let mut found = None;
        let mut keep = |map: &dyn Map| read(map).map(|value| found = Some(value));
        self.tenancy.read_with_writes(&is_about, &mut keep)?;
        Ok(found.expect("a tenancy runs the read or fails"))
    }
}
