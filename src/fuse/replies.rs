//! Answers that several requests share. Each inode given to the kernel is held until it forgets it.

use std::time::Duration;

use fuser::{
    Errno, FileAttr, Generation, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyXattr,
};

use super::Adapter;
use super::convert::{attributes, generation};
use super::setid::is_setid;
use crate::fs::{FsError, FsResult, comes_and_goes};
use crate::meta::{Ino, Inode, Kind};

/// Answers with the value or the errno. Replies share no trait that could do this.
macro_rules! respond {
    ($reply:ident, $result:expr, $value:pat => $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(error) => $reply.error(error.into()),
        }
    };
}
pub(super) use respond;

pub(super) fn done(reply: ReplyEmpty, result: FsResult<()>) {
    respond!(reply, result, () => reply.ok());
}

/// A `size` of zero asks only for the length.
pub(super) fn sized(reply: ReplyXattr, size: u32, result: FsResult<Vec<u8>>) {
    respond!(reply, result, bytes => match size {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

impl Adapter {
    /// An inode's attributes, and how long the kernel may trust them.
    pub(super) fn describe(&self, ino: Ino, inode: &Inode) -> (Duration, FileAttr) {
        self.setid.note(ino, inode);
        self.coherence.note_size(ino, inode.size);
        // The answer to a write cannot say that it has cleared these bits, least of all to other
        // mounts. A kernel that remembered them would run the new contents with the old powers.
        let must_ask = (is_setid(inode) && inode.kind == Kind::File) || comes_and_goes(ino);
        (if must_ask { Duration::ZERO } else { self.cache_time }, attributes(ino, inode))
    }

    pub(super) fn entry(&self, reply: ReplyEntry, result: FsResult<(Ino, Inode)>) {
        respond!(reply, result, (ino, inode) => {
            self.fs.hold(ino);
            let (cache_time, attributes) = self.describe(ino, &inode);
            reply.entry(&cache_time, &attributes, generation(ino, &inode));
        });
    }

    /// Answers for a file handle, whose inode the kernel may have forgotten or never known.
    pub(super) fn recalled(&self, reply: ReplyEntry, ino: FsResult<Ino>) {
        respond!(reply, ino, ino => {
            // No directory is locked, so only this keeps it from being deleted meanwhile.
            self.fs.hold(ino);
            self.entry(reply, self.fs.recall(ino).map(|inode| (ino, inode)));
            self.fs.release(ino, 1);
        });
    }

    /// Inode number zero lets the kernel remember that a name does not exist.
    pub(super) fn absent(&self, reply: ReplyEntry, parent: Ino, name: &[u8]) {
        if !self.coherence.caches_absence() || self.fs.may_appear(parent, name) {
            return reply.error(Errno::ENOENT);
        }
        reply.entry(
            &self.cache_time,
            &attributes(Ino(0), &Inode::new(Kind::File, 0, 0, 0)),
            Generation(0),
        );
    }

    pub(super) fn created(&self, reply: ReplyCreate, flags: i32, held: FsResult<(Ino, Inode)>) {
        respond!(reply, held, (ino, inode) => {
            let (handle, how) = self.open_new_file(ino, flags);
            let (cache_time, attributes) = self.describe(ino, &inode);
            reply.created(&cache_time, &attributes, generation(ino, &inode), handle.0, how);
        });
    }

    pub(super) fn attributes(
        &self,
        request: &fuser::Request,
        reply: ReplyAttr,
        ino: Ino,
        result: FsResult<Inode>,
    ) {
        respond!(reply, self.or_stale(request, result), inode => {
            let (cache_time, attributes) = self.describe(ino, &inode);
            reply.attr(&cache_time, &attributes);
        });
    }

    /// Another mount may have deleted an inode that the kernel remembers by some name.
    pub(super) fn or_stale(
        &self,
        request: &fuser::Request,
        inode: FsResult<Inode>,
    ) -> FsResult<Inode> {
        inode.map_err(|error| match error {
            FsError::NotFound => self.coherence.surprise(request.pid(), error),
            error => error,
        })
    }
}
