//! Answers that several requests share. Each inode given to the kernel is held until it forgets it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{
    Errno, INodeNo, ReplyAttr, ReplyCreate, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyXattr,
};

use super::convert::attributes;
use super::handle::Handle;
use super::{Adapter, GENERATION};
use crate::fs::{FsError, FsResult, Listed};
use crate::meta::{Ino, Inode, Kind};

/// The least that one entry takes in a listing, without and with its attributes.
const ENTRY_BYTES: usize = 32;
const FULL_ENTRY_BYTES: usize = 160;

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
    pub(super) fn entry(&self, reply: ReplyEntry, result: FsResult<(Ino, Inode)>) {
        respond!(reply, result, (ino, inode) => {
            self.fs.hold(ino);
            reply.entry(&self.cache_time, &attributes(ino, &inode), GENERATION);
        });
    }

    /// Inode number zero lets the kernel remember that a name does not exist.
    pub(super) fn absent(&self, reply: ReplyEntry) {
        if self.shared.is_some() {
            // A file that another mount makes is to be found at once.
            return reply.error(Errno::ENOENT);
        }
        reply.entry(
            &self.cache_time,
            &attributes(Ino(0), &Inode::new(Kind::File, 0, 0, 0)),
            GENERATION,
        );
    }

    pub(super) fn created(&self, reply: ReplyCreate, flags: i32, held: FsResult<(Ino, Inode)>) {
        respond!(reply, held, (ino, inode) => {
            let opened = self.shared.as_ref().map(|shared| shared.created(ino, flags));
            let handle = opened.unwrap_or(Handle::new(flags));
            self.mappings.opened(ino, handle);
            let attributes = attributes(ino, &inode);
            reply.created(&self.cache_time, &attributes, GENERATION, handle.0, handle.open_flags());
        });
    }

    /// Another mount may have deleted an inode that the kernel remembers by some name.
    pub(super) fn attributes(
        &self,
        request: &fuser::Request,
        reply: ReplyAttr,
        ino: Ino,
        result: FsResult<Inode>,
    ) {
        match result {
            Ok(inode) => reply.attr(&self.cache_time, &attributes(ino, &inode)),
            Err(FsError::NotFound) if let Some(shared) = &self.shared => {
                reply.error(shared.stale(request.pid()).into())
            }
            Err(error) => reply.error(error.into()),
        }
    }

    pub(super) fn list(&self, mut reply: ReplyDirectory, directory: Ino, after: u64) {
        let listing =
            self.fs.list(directory, after, reply.remaining_capacity() / ENTRY_BYTES + 1, false);
        respond!(reply, listing, listing => {
            for Listed { name, entry, .. } in listing {
                if reply.add(INodeNo(entry.ino.0), entry.position, entry.kind.into(), OsStr::from_bytes(&name)) {
                    break;
                }
            }
            reply.ok();
        });
    }

    pub(super) fn list_with_attributes(
        &self,
        mut reply: ReplyDirectoryPlus,
        directory: Ino,
        after: u64,
    ) {
        let listing =
            self.fs.list(directory, after, reply.remaining_capacity() / FULL_ENTRY_BYTES + 1, true);
        respond!(reply, listing, listing => {
            for Listed { name, entry, inode } in listing {
                // Leaving the name out would pass off a shorter listing as the whole.
                let Some(inode) = inode else { return reply.error(Errno::EIO) };
                let (ino, attributes) = (INodeNo(entry.ino.0), attributes(entry.ino, &inode));
                if reply.add(ino, entry.position, OsStr::from_bytes(&name), &self.cache_time, &attributes, GENERATION) {
                    break;
                }
                if name != b"." && name != b".." {
                    self.fs.hold(entry.ino);
                }
            }
            reply.ok();
        });
    }
}
