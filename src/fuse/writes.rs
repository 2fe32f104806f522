//! Where a write lands, and which changes are committed before they are acknowledged.

use fuser::{InitFlags, ReplyWrite, Request};

use super::Adapter;
use super::handle::Handle;
use super::replies::respond;
use crate::fs::{Changes, FsResult};
use crate::meta::Ino;

pub(super) struct Write<'a> {
    pub ino: Ino,
    pub handle: Handle,
    pub offset: u64,
    pub data: &'a [u8],
    /// The file's flags as `fcntl` has left them, and `O_DSYNC` if `pwritev2` or `-o sync` asks.
    pub flags: i32,
    pub drop_setid: bool,
}

impl Adapter {
    /// Answers what a program wrote, as opposed to pages that the kernel writes back.
    pub(super) fn answer_write(&self, request: &Request, write: &Write, reply: ReplyWrite) {
        let &Write { ino, offset, data, flags, drop_setid, .. } = write;
        let appends = flags & libc::O_APPEND != 0 && !self.coherence.knows_ends();
        let written = self.prepare_change(request, ino, drop_setid).and_then(|()| match appends {
            true => self.fs.append(ino, data, drop_setid),
            false => self.fs.write(ino, offset, data, drop_setid),
        });
        let must_commit = flags & libc::O_DSYNC != 0 && !self.is_followed_by_fsync(write);
        let written = self.commit_if(must_commit, written);
        let end = offset.saturating_add(data.len() as u64);
        if written.is_ok() {
            self.coherence.note_write(ino, end);
        } else if flags & libc::O_DIRECT != 0 {
            self.coherence.direct_write_failed(write.handle, end);
        }
        respond!(reply, written, () => reply.written(data.len() as u32));
    }

    /// Commits a change to an open file, if the mount or the file asks for that.
    pub(super) fn changed_through<T>(&self, handle: Handle, result: FsResult<T>) -> FsResult<T> {
        self.commit_if(self.is_synchronous || handle.is_synchronous(), result)
    }

    /// Before someone outside a file's group changes its contents, it loses setgid in any case.
    pub(super) fn prepare_change(
        &self,
        request: &Request,
        ino: Ino,
        drop_setid: bool,
    ) -> FsResult<()> {
        if drop_setid && self.setid.is_outsider(request, ino) {
            let changes = Changes { drop_setid, drop_setgid: true, ..Changes::default() };
            self.setid.note(ino, &self.fs.set_attributes(ino, changes)?);
        }
        Ok(())
    }

    /// The kernel ends a synchronous write with one `FSYNC` for all of its parts, unless the file
    /// bypasses the cache or the write was queued. Any direct write may have been queued, if
    /// the mount allows that.
    fn is_followed_by_fsync(&self, write: &Write) -> bool {
        let may_be_queued = write.flags & libc::O_DIRECT != 0
            && self.coherence.capabilities().contains(InitFlags::FUSE_ASYNC_DIO);
        !write.handle.bypasses_cache() && !may_be_queued
    }

    pub(super) fn commit_if<T>(&self, must_commit: bool, changed: FsResult<T>) -> FsResult<T> {
        if must_commit && changed.is_ok() {
            self.fs.sync()?;
        }
        changed
    }

    /// Under `-o sync` the kernel sees only to writes, so every other change passes through here.
    pub(super) fn changed<T>(&self, changed: FsResult<T>) -> FsResult<T> {
        self.commit_if(self.is_synchronous, changed)
    }

    /// The same for a change to a directory, which `-o dirsync` commits too.
    pub(super) fn changed_names<T>(&self, changed: FsResult<T>) -> FsResult<T> {
        self.commit_if(self.commits_names, changed)
    }
}
