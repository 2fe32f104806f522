//! The lines of fstab.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use crate::mounts::unescape;

pub(crate) struct Fstab(pub(super) Vec<Line>);

pub(crate) struct Line {
    pub(super) source: PathBuf,
    pub(super) point: PathBuf,
    kind: String,
    pub(super) options: String,
}

impl Fstab {
    /// Reads the file that systemd does.
    pub fn load() -> io::Result<Self> {
        let text = match fs::read(env::var_os("SYSTEMD_FSTAB").unwrap_or("/etc/fstab".into())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            text => text?,
        };
        Ok(Self(text.split(|&byte| byte == b'\n').filter_map(Line::parse).collect()))
    }

    pub fn at(&self, point: &Path) -> Option<&Line> {
        self.0.iter().find(|line| line.point == point)
    }
}

impl Line {
    fn parse(line: &[u8]) -> Option<Self> {
        let text = |field| String::from_utf8_lossy(field).into_owned();
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        Some(Self {
            source: unescape(fields.next().filter(|first| !first.starts_with(b"#"))?),
            point: unescape(fields.next()?),
            kind: text(fields.next()?),
            options: fields.next().map(text).unwrap_or_default(),
        })
    }

    pub fn is_rackfs(&self) -> bool {
        matches!(&*self.kind, "rackfs" | "fuse.rackfs")
    }

    fn has(&self, option: &str) -> bool {
        self.options.split(',').any(|given| given == option)
    }

    pub(super) fn is_remote(&self) -> bool {
        let kind = self.kind.trim_start_matches("fuse.");
        self.has("_netdev")
            || matches!(kind, "nfs" | "nfs4" | "cifs" | "smb3" | "ceph" | "glusterfs" | "sshfs")
    }

    /// Whether it comes before `local-fs.target`, and so cannot wait for the network or a service.
    pub fn precedes_network(&self) -> bool {
        !self.is_remote() && !self.has("nofail")
    }
}
