//! Inodes, their numbers, and those that have no name left.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::engine::malformed;
use super::keys::{self, Table};
use super::veil::Spot;
use super::{Map, MetaResult};
use crate::format1;

/// No stored size, offset or count is greater, so adding two of them cannot overflow.
pub(super) const MAX_NUMBER: u64 = i64::MAX as u64;

/// An inode's number. None is ever used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// The numbers from here on stand for other things: snapshots' files, and forwards.
    pub const END: Self = Self(1 << 62);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

/// Nanoseconds since 1970, as whole seconds rounded down and the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Time(i64, u32);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// The bytes that its extents cover.
    pub stored_bytes: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub device: u32,
    /// The directory that it was last given a name in. Format 1 has it only for directories.
    pub parent: Option<Ino>,
    /// For a directory, the position that its latest entry was given.
    pub last_position: u64,
    /// False spares most inodes a search for attributes.
    pub may_have_xattrs: bool,
    /// That of this name in `parent`, which may have been removed since.
    #[serde(deserialize_with = "format1::added_field")]
    pub position: u64,
    /// Format 1 did not keep it.
    #[serde(deserialize_with = "format1::added_field")]
    pub born: Option<Time>,
    /// When the snapshot was taken that it has been read from.
    #[serde(skip)]
    pub frozen_at: Option<Time>,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn at_nanosecond(nanosecond: i128) -> Self {
        Self(
            nanosecond.div_euclid(1_000_000_000) as i64,
            nanosecond.rem_euclid(1_000_000_000) as u32,
        )
    }

    pub fn second(self) -> i64 {
        self.0
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::at_nanosecond(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(Time(seconds, nanoseconds): Time) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let whole =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        whole
            .and_then(|time| time.checked_add(Duration::from_nanos(nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

impl Inode {
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32) -> Self {
        let now = Time::now();
        Self {
            kind,
            mode,
            uid,
            gid,
            links: if kind == Kind::Directory { 2 } else { 1 },
            size: 0,
            stored_bytes: 0,
            atime: now,
            mtime: now,
            ctime: now,
            device: 0,
            parent: None,
            last_position: 0,
            may_have_xattrs: false,
            position: 0,
            born: Some(now),
            frozen_at: None,
        }
    }

    /// Tells it from another that has had its number, in a history that a crash or a restore undid.
    pub fn generation(&self) -> u32 {
        let mix = |Time(seconds, nanoseconds)| (seconds as u32).rotate_left(16) ^ nanoseconds;
        self.born.map_or(0, mix) ^ self.frozen_at.map_or(0, mix)
    }

    pub fn mark_modified(&mut self) {
        self.ctime = Time::now();
        self.mtime = self.ctime;
    }
}

impl dyn Map + '_ {
    pub fn inode(&self, ino: Ino) -> MetaResult<Option<Inode>> {
        let key = Table::Inodes.key([ino.0]);
        match self.load::<Inode>(&key)? {
            Some(inode)
                if inode.size.max(inode.stored_bytes).max(inode.last_position) > MAX_NUMBER =>
            {
                Err(malformed(&key))
            }
            inode => Ok(inode),
        }
    }

    pub fn prefetch_inodes(&self, inodes: impl Iterator<Item = Ino>) -> MetaResult<()> {
        self.prefetch(&mut inodes.map(|ino| Table::Inodes.key([ino.0]).to_vec()))
    }

    pub fn prefetch_orphans(&self, orphans: &[Ino]) -> MetaResult<()> {
        let keys =
            |ino: &Ino| [Table::Inodes, Table::Orphans].map(|table| table.key([ino.0]).to_vec());
        self.prefetch(&mut orphans.iter().flat_map(keys))
    }

    pub fn put_inode(&mut self, ino: Ino, inode: &Inode) {
        self.save(&Table::Inodes.key([ino.0]), inode);
    }

    /// Deletes an inode with everything that belongs to it, except its extents.
    pub fn delete_inode(&mut self, ino: Ino, inode: &Inode) -> MetaResult<()> {
        self.delete(&Table::Inodes.key([ino.0]));
        if inode.kind == Kind::Symlink {
            self.delete(&Table::Links.key([ino.0]));
        }
        if inode.may_have_xattrs {
            let xattrs = Table::Xattrs.key([ino.0]);
            self.delete_range(&xattrs..&xattrs.after_all())?;
        }
        Ok(())
    }

    pub fn link_target(&self, ino: Ino) -> MetaResult<Option<Vec<u8>>> {
        let stored = self.get(&Table::Links.key([ino.0]))?;
        stored.map(|target| self.reveal(Spot::Target(ino), target)).transpose()
    }

    pub fn put_link_target(&mut self, ino: Ino, target: &[u8]) {
        let target = self.hide(Spot::Target(ino), target);
        self.put(&Table::Links.key([ino.0]), &target);
    }

    /// An orphan is listed from the loss of its last name until its last extent is gone, so
    /// that no crash in between leaks its space.
    pub fn set_orphan(&mut self, ino: Ino, is_orphan: bool) {
        let key = Table::Orphans.key([ino.0]);
        if is_orphan { self.put(&key, &[]) } else { self.delete(&key) }
    }

    pub fn orphans(&self) -> MetaResult<Vec<Ino>> {
        let all = Table::Orphans.key([]);
        let pairs = self.scan_under(&all, &all, usize::MAX)?;
        pairs.iter().map(|(key, _)| keys::parse(key).map(|([ino], _)| Ino(ino))).collect()
    }

    pub(super) fn first_unreserved(&self) -> MetaResult<Ino> {
        Ok(self.load(&Table::Counter.key([]))?.unwrap_or(Ino(Ino::ROOT.0 + 1)))
    }

    pub(super) fn reserve_inodes(&mut self, count: u64) -> MetaResult<Range<u64>> {
        let (key, Ino(first)) = (Table::Counter.key([]), self.first_unreserved()?);
        if first > Ino::END.0 - count {
            return Err(malformed(&key));
        }
        self.save(&key, &(first + count));
        Ok(first..first + count)
    }
}

#[test]
fn times_before_1970_keep_their_nanoseconds() {
    let time = UNIX_EPOCH - Duration::new(5, 1);
    assert_eq!(Time::from(time), Time(-6, 999_999_999));
    assert_eq!(SystemTime::from(Time::from(time)), time);
}
