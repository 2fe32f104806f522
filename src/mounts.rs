//! The kernel's mount table, which can be read even when a mounted filesystem is hung.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub(crate) struct Mount {
    pub point: PathBuf,
    /// `major:minor`, which also names the mount's settings under `/sys/class/bdi`.
    pub device: String,
    pub kind: String,
    pub source: PathBuf,
}

/// Every mount, oldest first.
pub(crate) fn all() -> io::Result<Vec<Mount>> {
    let table = fs::read("/proc/thread-self/mountinfo")?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// How many directories above the canonical `path` its filesystem is mounted; `None` on the root.
pub(crate) fn depth(path: &Path) -> io::Result<Option<usize>> {
    let mounts = all()?;
    let mut below_root = path.ancestors().filter(|ancestor| ancestor.parent().is_some());
    Ok(below_root.position(|ancestor| mounts.iter().any(|mount| mount.point == ancestor)))
}

fn parse(line: &[u8]) -> Option<Mount> {
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let mut fields = line.split(|&byte| byte == b' ');
    let device = text(fields.nth(2)?);
    let point = unescape(fields.nth(1)?);
    fields.find(|field| field == b"-")?;
    Some(Mount { point, device, kind: text(fields.next()?), source: unescape(fields.next()?) })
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
