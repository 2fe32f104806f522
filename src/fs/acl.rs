//! POSIX ACLs. The kernel enforces them; we keep them in step with the mode, and hand them down.
//!
//! They are extended attributes in the kernel's form: a little-endian u32 version of 2, then for
//! each entry a u16 tag, u16 permissions and a u32 id.

use super::{FsError, FsResult};
use crate::meta::{Ino, Inode, Kind, Map};

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode's owner, group and other bits stand for.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: &[u8]) -> FsResult<Self> {
        let parse = || {
            let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<ENTRY_BYTES>() else {
                return None;
            };
            let find = |tag| {
                Some(
                    VERSION.len()
                        + entries.iter().position(|entry| entry[..2] == [tag, 0])? * ENTRY_BYTES
                        + 2,
                )
            };
            Some([find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHERS)?])
        };
        Ok(Self { bytes: bytes.to_vec(), classes: parse().ok_or(FsError::Invalid)? })
    }

    fn mode(&self) -> u16 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    fn set_mode(&mut self, mode: u16) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift) as u8 & 7;
        }
    }

    /// Whether it says more than the mode can.
    fn is_extended(&self) -> bool {
        self.bytes.len() > VERSION.len() + self.classes.len() * ENTRY_BYTES
    }
}

pub(super) fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

/// Checks a new ACL and has the mode follow it. Returns what to store, if the mode is not enough.
pub(super) fn admit<'a>(
    name: &[u8],
    value: &'a [u8],
    inode: &mut Inode,
    drop_setgid: bool,
) -> FsResult<Option<&'a [u8]>> {
    let acl = Acl::parse(value)?;
    if name == DEFAULT {
        return if inode.kind == Kind::Directory {
            Ok(Some(value))
        } else {
            Err(FsError::NotPermitted)
        };
    }
    inode.mode = inode.mode & !0o777 | acl.mode();
    if drop_setgid {
        inode.mode &= !libc::S_ISGID as u16;
    }
    Ok(acl.is_extended().then_some(value))
}

/// Has an inode's ACL follow a change of its mode.
pub(super) fn follow_mode(map: &mut dyn Map, ino: Ino, inode: &Inode) -> FsResult<()> {
    if let Some(mut acl) = load(map, (ino, inode), ACCESS)? {
        acl.set_mode(inode.mode);
        map.set_xattr(ino, ACCESS, Some(&acl.bytes));
    }
    Ok(())
}

/// Limits a new inode's mode by its directory's default ACL or, if there is none, by the umask.
pub(super) fn inherit(
    map: &mut dyn Map,
    directory: (Ino, &Inode),
    (ino, inode): (Ino, &mut Inode),
    umask: u16,
) -> FsResult<()> {
    let Some(mut acl) = load(map, directory, DEFAULT)? else {
        inode.mode &= !umask;
        return Ok(());
    };
    inode.may_have_xattrs = true;
    if inode.kind == Kind::Directory {
        map.set_xattr(ino, DEFAULT, Some(&acl.bytes));
    }
    inode.mode &= !0o777 | acl.mode();
    acl.set_mode(inode.mode);
    if acl.is_extended() {
        map.set_xattr(ino, ACCESS, Some(&acl.bytes));
    }
    Ok(())
}

fn load(map: &dyn Map, (ino, inode): (Ino, &Inode), name: &[u8]) -> FsResult<Option<Acl>> {
    let bytes = if inode.may_have_xattrs { map.xattr(ino, name)? } else { None };
    bytes.map(|bytes| Acl::parse(&bytes)).transpose()
}
