//! Between the kernel's types and flags, and ours.

use fuser::{FileAttr, FileType, Generation, INodeNo, Owner, RenameFlags, TimeOrNow};

use crate::fs::{Allocation, Caller, FsError, FsResult, NewInode, Rename, Seek, XattrMode};
use crate::meta::{Ino, Inode, Kind, Time};

pub(super) const BLOCK_BYTES: u32 = 4096;

impl From<INodeNo> for Ino {
    fn from(ino: INodeNo) -> Self {
        Self(ino.0)
    }
}

impl From<Kind> for FileType {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::File => Self::RegularFile,
            Kind::Directory => Self::Directory,
            Kind::Symlink => Self::Symlink,
            Kind::Fifo => Self::NamedPipe,
            Kind::Socket => Self::Socket,
            Kind::CharacterDevice => Self::CharDevice,
            Kind::BlockDevice => Self::BlockDevice,
        }
    }
}

pub(super) fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: if inode.kind == Kind::Directory { BLOCK_BYTES.into() } else { inode.size },
        blocks: inode.stored_bytes.div_ceil(512),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.ctime.into(),
        kind: inode.kind.into(),
        perm: inode.mode,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

pub(super) fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub(super) fn new_inode(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    NewInode { umask: permissions(umask), ..NewInode::new(kind, permissions(mode), caller(owner)) }
}

pub(super) fn caller(Owner { uid, gid, .. }: Owner) -> Caller {
    Caller { uid, gid }
}

/// The kernel takes the root's to be zero.
pub(super) fn generation(ino: Ino, inode: &Inode) -> Generation {
    Generation(if ino == Ino::ROOT { 0 } else { inode.generation().into() })
}

pub(super) fn node_kind(mode: u32) -> FsResult<Kind> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharacterDevice),
        libc::S_IFBLK => Ok(Kind::BlockDevice),
        _ => Err(FsError::Invalid),
    }
}

pub(super) fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

pub(super) fn rename(flags: RenameFlags) -> FsResult<Rename> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(Rename::Replace),
        libc::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        libc::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ => Err(FsError::Invalid),
    }
}

pub(super) fn allocation(mode: i32, drop_setid: bool) -> FsResult<Allocation> {
    let extend = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation { clear: false, extend, drop_setid }),
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
            Ok(Allocation { clear: true, extend, drop_setid })
        }
        _ => Err(FsError::NotSupported),
    }
}

pub(super) fn seek(offset: i64, whence: i32) -> FsResult<(u64, Seek)> {
    let offset = u64::try_from(offset).map_err(|_| FsError::PastTheEnd)?;
    match whence {
        libc::SEEK_DATA => Ok((offset, Seek::Data)),
        libc::SEEK_HOLE => Ok((offset, Seek::Hole)),
        _ => Err(FsError::Invalid),
    }
}

pub(super) fn xattr_mode(flags: i32) -> FsResult<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(FsError::Invalid),
    }
}
