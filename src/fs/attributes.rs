//! Modes, owners, sizes and times.

use super::inodes::{MAX_FILE_BYTES, drop_privileges, inode, regular_file};
use super::{Fs, FsError, FsResult, acl, frozen};
use crate::meta::{Ino, Inode, Time};

#[derive(Clone, Copy, Default)]
pub(crate) struct Changes {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Whether the change costs the file its setuid and setgid bits.
    pub drop_setid: bool,
    /// Whether it costs the setgid bit even without group execute.
    pub drop_setgid: bool,
}

impl Fs {
    pub fn attributes(&self, ino: Ino) -> FsResult<Inode> {
        self.read_file(ino, |map| frozen::any_inode(map, ino))
    }

    pub fn set_attributes(&self, ino: Ino, changes: Changes) -> FsResult<Inode> {
        self.settle(ino)?;
        self.change(|map| {
            let mut inode = inode(map, ino)?;
            if let Some(size) = changes.size {
                inode = regular_file(inode)?;
                if size > MAX_FILE_BYTES {
                    return Err(FsError::FileTooLarge);
                }
                inode.stored_bytes =
                    inode.stored_bytes.saturating_sub(map.punch(ino, size..inode.size)?);
                inode.size = size;
                inode.mark_modified();
            }
            if changes.size.is_some() || changes.drop_setid {
                drop_privileges(map, ino, &mut inode, changes.drop_setid);
            }
            if changes.drop_setgid {
                inode.mode &= !libc::S_ISGID as u16;
            }
            if let Some(mode) = changes.mode {
                inode.mode = mode;
                acl::follow_mode(map, ino, &inode)?;
            }
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.atime = changes.atime.unwrap_or(inode.atime);
            inode.mtime = changes.mtime.unwrap_or(inode.mtime);
            inode.ctime = Time::now();
            map.put_inode(ino, &inode);
            Ok(inode)
        })
    }
}
