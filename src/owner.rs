//! Keeping a user's pool that user's, when root works on it.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{Gid, Uid, geteuid, setfsgid, setfsuid};

/// Whom new files are to belong to. By default, that is whoever runs this process.
#[derive(Clone, Copy, Default)]
pub(crate) struct Owner(Option<(Uid, Gid)>);

impl Owner {
    /// The owner of `file`, if this process is root's and so may act for them.
    pub fn of(file: &Path) -> Self {
        let metadata = geteuid().is_root().then(|| fs::metadata(file).ok()).flatten();
        let of_a_user = metadata.filter(|metadata| metadata.uid() != 0);
        Self(of_a_user.map(|metadata| (metadata.uid().into(), metadata.gid().into())))
    }

    /// Runs `create` with the owner's rights or, where those do not suffice, with our own. Unlike
    /// a `chown` afterwards, that gives them nothing that they could not have made themselves.
    pub fn create<T>(self, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let Some((uid, gid)) = self.0 else { return create() };
        // These two calls change only the calling thread.
        let (own_gid, own_uid) = (setfsgid(gid), setfsuid(uid));
        let created = create();
        setfsuid(own_uid);
        setfsgid(own_gid);
        match created {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => create(),
            created => created,
        }
    }
}
