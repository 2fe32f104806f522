//! How a call to a rack fails. Callers add which node it was.

use std::io;

use super::Epoch;

pub(crate) type RackResult<T> = Result<T, RackError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RackError {
    #[error("the file is missing or cut short")]
    Missing,
    #[error("the bytes fail their checksum")]
    Corrupt,
    #[error("the disk is full")]
    Full,
    #[error("the disk refuses writes")]
    ReadOnly,
    #[error("another rackfs process is using it")]
    InUse,
    #[error("a later mount (epoch {}) has taken it over", .0.0)]
    Fenced(Epoch),
    /// The node, or its whole rack, is out of reach.
    #[error("{0}")]
    NoAnswer(String),
    /// The node is there, and still at work on this call or an earlier one.
    #[error("{0}")]
    Overdue(String),
    #[error("{0}")]
    Io(String),
    /// The request is at fault, not the node.
    #[error("invalid request: {0}")]
    Invalid(String),
}

impl RackError {
    /// Whether it says nothing of what the node holds.
    pub fn is_silence(&self) -> bool {
        matches!(self, Self::NoAnswer(_) | Self::Overdue(_))
    }
}

impl From<io::Error> for RackError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{
            NotFound, QuotaExceeded, ReadOnlyFilesystem, ResourceBusy, StorageFull, TimedOut,
            UnexpectedEof,
        };
        match error.kind() {
            NotFound | UnexpectedEof => Self::Missing,
            StorageFull | QuotaExceeded => Self::Full,
            ReadOnlyFilesystem => Self::ReadOnly,
            ResourceBusy => Self::InUse,
            TimedOut => Self::NoAnswer(error.to_string()),
            _ => Self::Io(error.to_string()),
        }
    }
}
