//! The one place where errors become errno.

use std::time::Duration;

use fuser::Errno;

use crate::fs::FsError;
use crate::meta::{MetaError, SnapshotError};
use crate::rarely::Rarely;
use crate::store::StoreError;

impl From<FsError> for Errno {
    fn from(error: FsError) -> Self {
        let errno = match &error {
            FsError::NotFound => return Self::ENOENT,
            FsError::Exists => return Self::EEXIST,
            FsError::NotDirectory => return Self::ENOTDIR,
            FsError::IsDirectory => return Self::EISDIR,
            FsError::NotEmpty => return Self::ENOTEMPTY,
            FsError::NameTooLong => return Self::ENAMETOOLONG,
            FsError::Invalid => return Self::EINVAL,
            FsError::NotPermitted => return Self::EPERM,
            FsError::InSnapshot => return Self::EROFS,
            FsError::NotSupported => return Self::EOPNOTSUPP,
            FsError::TooManyLinks => return Self::EMLINK,
            FsError::FileTooLarge => return Self::EFBIG,
            FsError::PastTheEnd => return Self::ENXIO,
            FsError::NoAttribute => return Self::ENODATA,
            FsError::NoSpace => return Self::ENOSPC,
            FsError::Stale | FsError::Meta(MetaError::Snapshot(SnapshotError::Deleted)) => {
                return Self::ESTALE;
            }
            FsError::Locked => return Self::EAGAIN,
            FsError::TooManyLocks => return Self::ENOLCK,
            FsError::Meta(
                MetaError::Store(StoreError::Full) | MetaError::Snapshot(SnapshotError::NoRoom),
            )
            | FsError::NotDurable(MetaError::Store(StoreError::Full)) => Self::ENOSPC,
            FsError::Meta(MetaError::Store(StoreError::ReadOnly | StoreError::NoQuorum { .. })) => {
                Self::EROFS
            }
            FsError::Meta(_) | FsError::NotDurable(_) => Self::EIO,
        };
        // An errno cannot say which nodes are at fault, so the log does, though not for every call.
        static RARELY: Rarely = Rarely::new(Duration::from_secs(1));
        if RARELY.is_due() {
            log::error!("{error}");
        }
        errno
    }
}
