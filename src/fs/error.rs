//! How an operation fails.

use crate::meta::MetaError;
use crate::store::StoreError;

pub(crate) type FsResult<T> = Result<T, FsError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("it exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("invalid argument")]
    Invalid,
    #[error("not permitted")]
    NotPermitted,
    #[error("a snapshot cannot be changed")]
    InSnapshot,
    #[error("not supported")]
    NotSupported,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the offset is past the last data")]
    PastTheEnd,
    #[error("no such attribute")]
    NoAttribute,
    #[error("no space is left")]
    NoSpace,
    #[error("another mount has removed the file")]
    Stale,
    #[error("someone else holds the lock")]
    Locked,
    #[error("the file has too many locks")]
    TooManyLocks,
    #[error("recent changes are not on the disks: {0}")]
    NotDurable(MetaError),
    #[error(transparent)]
    Meta(#[from] MetaError),
}

impl From<StoreError> for FsError {
    fn from(error: StoreError) -> Self {
        Self::Meta(error.into())
    }
}
