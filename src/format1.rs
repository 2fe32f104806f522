//! Reading format 1. Its structures are turned into the current ones here, so that nothing else
//! knows of two formats.
//!
//! Labels, promises and shards need nothing: the first two have not changed, and a shard of
//! format 1 is one whose segment has no salt. Its nodes are ones that have no stamp yet.

use std::borrow::Cow;

use bytes::Bytes;

const VERSION: u8 = 1;

/// A layout has since gained a salt and a flag at its end, for which zero means none.
pub(crate) fn layout(stored: &[u8]) -> Cow<'_, [u8]> {
    match stored {
        [..=VERSION, ..] => [stored, &[0, 0]].concat().into(),
        _ => stored.into(),
    }
}

/// The body of a journal frame has since gained its epoch's claimant at its start.
pub(crate) fn frame_body(version: u8, stored: Bytes) -> Bytes {
    if version <= VERSION { [&[0; 8][..], &stored].concat().into() } else { stored }
}
