//! Who costs a file its setuid and setgid bits.
//!
//! The kernel leaves the clearing to us, and says only whether a writer is privileged. That does
//! not settle `fallocate`, ACLs, or a setgid bit without group execute, which members of the file's
//! group keep. Looking the caller up is too slow for every write, so it is done only for the
//! inodes that the kernel knows to have either bit.

use std::collections::HashMap;

use fuser::Request;
use parking_lot::RwLock;

use super::credentials::Credentials;
use crate::meta::{Ino, Inode};

#[derive(Default)]
pub(super) struct SetidInodes {
    /// Their groups.
    known: RwLock<HashMap<Ino, u32>>,
}

pub(super) fn is_setid(inode: &Inode) -> bool {
    u32::from(inode.mode) & (libc::S_ISUID | libc::S_ISGID) != 0
}

impl SetidInodes {
    /// To be called with all attributes that the kernel is given.
    pub fn note(&self, ino: Ino, inode: &Inode) {
        if is_setid(inode) {
            self.known.write().insert(ino, inode.gid);
        } else {
            self.forget(ino);
        }
    }

    pub fn forget(&self, ino: Ino) {
        if self.group(ino).is_some() {
            self.known.write().remove(&ino);
        }
    }

    fn group(&self, ino: Ino) -> Option<u32> {
        self.known.read().get(&ino).copied()
    }

    /// What the kernel would have said of a write by this caller.
    pub fn drops_setid(&self, request: &Request, ino: Ino) -> bool {
        match self.group(ino) {
            Some(_) => !Credentials::of(request).keeps_setid,
            None => request.uid() != Some(0),
        }
    }

    /// Whether the inode has either bit, and a group that the caller has no claim to.
    pub fn is_outsider(&self, request: &Request, ino: Ino) -> bool {
        self.group(ino).is_some_and(|group| !Credentials::of(request).may_grant(group))
    }
}
