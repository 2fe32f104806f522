//! Extended attributes.

use super::inodes::inode;
use super::{Fs, FsError, FsResult, acl, frozen};
use crate::meta::{Ino, Map, Time};

const MAX_NAME_BYTES: usize = 255;
/// For one inode. All its names must fit in what `listxattr` can return.
const MAX_NAMES_BYTES: usize = 64 << 10;
const MAX_VALUES_BYTES: usize = 1 << 20;
const MAX_VALUE_BYTES: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Any,
    Create,
    Replace,
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> FsResult<Vec<u8>> {
        check_name(name)?;
        let read = |map: &dyn Map, ino| map.xattr(ino, name)?.ok_or(FsError::NoAttribute);
        self.meta.read(|map| frozen::at(map, ino, read))
    }

    /// It asks whether the caller `is_admin` only if that matters.
    pub fn xattr_names(&self, ino: Ino, is_admin: impl Fn() -> bool) -> FsResult<Vec<Vec<u8>>> {
        let all = self.meta.read(|map| frozen::at(map, ino, |map, ino| Ok(map.xattrs(ino)?)))?;
        let names = all.into_iter().map(|(name, _)| name);
        Ok(names.filter(|name| !name.starts_with(b"trusted.") || is_admin()).collect())
    }

    /// Sets an attribute or, with no value, removes it. `drop_setgid` says whether setting an ACL
    /// costs the inode that bit.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        drop_setgid: bool,
    ) -> FsResult<()> {
        check_name(name)?;
        if let Some(value) = value {
            self.make_room(value.len() as u64)?;
        }
        self.settle(ino)?;
        self.change(|map| {
            let mut inode = inode(map, ino)?;
            let mut others = map.xattrs(ino)?;
            let existed = others.extract_if(.., |(other, _)| other == name).count() > 0;
            let names: usize = others.iter().map(|(name, _)| name.len() + 1).sum();
            let values: usize = others.iter().map(|(_, value)| value.len()).sum();
            let is_too_much = |value: &[u8]| {
                value.len() > MAX_VALUE_BYTES
                    || names + name.len() >= MAX_NAMES_BYTES
                    || values + value.len() > MAX_VALUES_BYTES
            };
            match mode {
                XattrMode::Create if existed => return Err(FsError::Exists),
                XattrMode::Replace if !existed && !acl::is_acl(name) => {
                    return Err(FsError::NoAttribute);
                }
                _ if value.is_some_and(is_too_much) => return Err(FsError::NoSpace),
                _ => {}
            }
            let value = match value {
                Some(value) if acl::is_acl(name) => {
                    acl::admit(name, value, &mut inode, drop_setgid)?
                }
                value => value,
            };
            map.set_xattr(ino, name, value);
            inode.may_have_xattrs = value.is_some() || !others.is_empty();
            inode.ctime = Time::now();
            map.put_inode(ino, &inode);
            Ok(())
        })
    }
}

fn check_name(name: &[u8]) -> FsResult<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME_BYTES => Err(FsError::NameTooLong),
        Some([]) => Err(FsError::Invalid),
        None if !acl::is_acl(name) => Err(FsError::NotSupported),
        _ => Ok(()),
    }
}
