//! The kernel's mount table, which can be read even when a mounted filesystem is hung.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

/// What the table calls a mounted pool. Its source is the pool's directory.
pub(crate) const RACKFS: &str = "fuse.rackfs";
const TABLE: &str = "/proc/thread-self/mountinfo";

pub(crate) struct Mount {
    id: String,
    parent: String,
    pub point: PathBuf,
    /// `major:minor`, which also names the mount's settings under `/sys/class/bdi`. Unlike
    /// `st_dev`, it is the same for all subvolumes of a btrfs.
    pub device: String,
    /// The directory of the filesystem that shows at `point`: `/`, unless only a part is mounted.
    pub root: PathBuf,
    pub kind: String,
    pub source: PathBuf,
}

/// Every mount, oldest first.
pub(crate) fn all() -> io::Result<Vec<Mount>> {
    Ok(parse_table(&fs::read(TABLE)?))
}

/// A count that moves when something is mounted or unmounted. It does not read the table, which
/// on a host of containers has thousands of lines.
pub(crate) fn changes() -> io::Result<u64> {
    static WATCHED: Mutex<Option<(File, u64)>> = Mutex::new(None);
    let mut watched = WATCHED.lock();
    let (table, count) = match &mut *watched {
        Some(watched) => watched,
        unopened => unopened.insert((File::open(TABLE)?, 0)),
    };
    let mut change = [PollFd::new(table.as_fd(), PollFlags::POLLPRI)];
    *count += u64::from(poll(&mut change, PollTimeout::ZERO) != Ok(0));
    Ok(*count)
}

/// The mount that the canonical `path` leads into. The longest match may lie hidden under another,
/// so this descends as the kernel does.
pub(crate) fn holding<'a>(mounts: &'a [Mount], path: &Path) -> Option<&'a Mount> {
    let above: Vec<_> = mounts.iter().filter(|mount| path.starts_with(&mount.point)).collect();
    let is_child = |child: &Mount, of: &Mount| child.parent == of.id && child.id != of.id;
    let first = |test: &dyn Fn(&Mount) -> bool| {
        above.iter().copied().filter(|mount| test(mount)).min_by_key(|mount| &mount.point)
    };
    let top = first(&|mount| !above.iter().any(|other| is_child(mount, other)));
    let descent = std::iter::successors(top, |parent| first(&|mount| is_child(mount, parent)));
    // The table is not read at one instant, so its links could form a ring.
    descent.take(above.len()).last()
}

/// The mount points that the text of an fstab lists.
pub(crate) fn listed_in(fstab: &[u8]) -> impl Iterator<Item = PathBuf> {
    fstab.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        fields.next().filter(|source| !source.starts_with(b"#"))?;
        fields.next().map(unescape).filter(|point| point.is_absolute())
    })
}

pub(crate) fn parse_table(table: &[u8]) -> Vec<Mount> {
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let mut fields = line.split(|&byte| byte == b' ');
    let (id, parent, device) = (text(fields.next()?), text(fields.next()?), text(fields.next()?));
    let (root, point) = (unescape(fields.next()?), unescape(fields.next()?));
    fields.find(|field| field == b"-")?;
    let (kind, source) = (text(fields.next()?), unescape(fields.next()?));
    Some(Mount { id, parent, point, device, root, kind, source })
}

/// The kernel writes spaces, newlines and backslashes as three octal digits.
pub(crate) fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes).into(),
        };
    }
}

#[test]
fn paths_with_spaces_and_backslashes_are_restored() {
    let line = br"36 35 0:52 / /mnt/my\040disk rw shared:1 - fuse.rackfs /a\134b rw,user_id=0";
    let mount = parse(line).unwrap();
    assert_eq!((&*mount.point, &*mount.source), (Path::new("/mnt/my disk"), Path::new(r"/a\b")));
    assert_eq!((&*mount.device, &*mount.kind), ("0:52", "fuse.rackfs"));
}

#[test]
fn a_path_is_held_by_the_mount_that_is_not_hidden() {
    let mounts = parse_table(
        b"2 1 0:2 / /a/b rw - tmpfs hidden rw\n1 1 8:1 / / rw - ext4 root rw\n\
          3 1 0:3 / /a rw - tmpfs covered rw\n4 3 0:4 / /a rw - tmpfs top rw\n\
          5 4 0:5 / /a/c rw - tmpfs inner rw",
    );
    for (path, source) in [("/a/b/x", "top"), ("/a/c", "inner"), ("/ab", "root")] {
        assert_eq!(holding(&mounts, Path::new(path)).unwrap().source, Path::new(source));
    }
}
