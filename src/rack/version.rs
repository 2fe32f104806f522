//! The version of everything that is stored.

pub(crate) const FORMAT_VERSION: u16 = 2;

/// Something that a later release has written. It is never guessed at, and never changed.
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "{what} has format version {version}, and this rackfs knows {FORMAT_VERSION}; upgrade rackfs"
)]
pub(crate) struct NewerFormat {
    what: String,
    version: u16,
}

impl NewerFormat {
    pub fn of(what: impl ToString, version: u16) -> Self {
        Self { what: what.to_string(), version }
    }

    pub fn check(what: impl ToString, version: u16) -> Result<(), Self> {
        if version > FORMAT_VERSION { Err(Self::of(what, version)) } else { Ok(()) }
    }
}
