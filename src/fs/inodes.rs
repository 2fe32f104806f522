//! Rules for inodes that many operations share.

use super::{FsError, FsResult};
use crate::meta::{Ino, Inode, Kind, Map};

pub(super) const MAX_FILE_BYTES: u64 = i64::MAX as u64;
const CAPABILITY: &[u8] = b"security.capability";

/// Whoever reads a snapshot has its own numbers for that. So one of the kernel's means a change.
pub(super) fn inode(map: &dyn Map, ino: Ino) -> FsResult<Inode> {
    check_live(ino)?;
    map.inode(ino)?.ok_or(FsError::NotFound)
}

pub(super) fn check_live(ino: Ino) -> FsResult<()> {
    if ino < Ino::END { Ok(()) } else { Err(FsError::InSnapshot) }
}

pub(super) fn regular_file(inode: Inode) -> FsResult<Inode> {
    match inode.kind {
        Kind::File => Ok(inode),
        Kind::Directory => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}

pub(super) fn checked_end(offset: u64, length: u64) -> FsResult<u64> {
    offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES).ok_or(FsError::FileTooLarge)
}

/// A file whose contents or owner change must not keep the powers that it was given.
pub(super) fn drop_privileges(map: &mut dyn Map, ino: Ino, inode: &mut Inode, drop_setid: bool) {
    if inode.may_have_xattrs {
        map.set_xattr(ino, CAPABILITY, None);
    }
    if drop_setid {
        // Without group execute the setgid bit grants nothing, and the group's members keep it.
        let is_setgid = u32::from(inode.mode) & libc::S_IXGRP != 0;
        inode.mode &= !(libc::S_ISUID | if is_setgid { libc::S_ISGID } else { 0 }) as u16;
    }
}
