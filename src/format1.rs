//! Reading format 1. Its structures are turned into the current ones here, so that nothing else
//! knows of two formats.
//!
//! Labels, promises and shards need nothing: the first two have not changed, and a shard of
//! format 1 is one whose segment has no salt. Its nodes are ones that have no stamp yet.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Deserializer};

use crate::code::Shape;
use crate::encoding::{decode, encode};

const VERSION: u8 = 1;

/// A layout had a width and a list of digests for each stripe, and no salt. `None` if it is malformed.
pub(crate) fn layout(stored: &[u8]) -> Option<Cow<'_, [u8]>> {
    type Old = (u8, u8, Shape, Vec<(u16, u16)>, Vec<(u32, Vec<u32>)>, bool);
    if stored.first() > Some(&VERSION) {
        return Some(stored.into());
    }
    let (version, transform, shape, nodes, stripes, closed): Old = decode(stored)?;
    let runs: Vec<_> = stripes.iter().map(|(width, _)| (1_u16, width)).collect();
    let digests = stripes.iter().flat_map(|(_, digests)| digests);
    let digests: Bytes = digests.flat_map(|digest| digest.to_le_bytes()).collect();
    let (salt, keeps_surplus, listed) = (0_u64, false, (0_u32, digests));
    let unmoved = (0_u64, Vec::<u32>::new());
    let new =
        (version, transform, shape, nodes, closed, salt, keeps_surplus, runs, listed, unmoved);
    Some(encode(&new).into())
}

/// Of a segment's summary, there were only its live bytes.
pub(crate) fn live_bytes(stored: &[u8]) -> Option<u64> {
    decode(stored)
}

/// A field that an inode has since gained at its end.
pub(crate) fn added_field<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(
    stored: D,
) -> Result<T, D::Error> {
    Ok(T::deserialize(stored).unwrap_or_default())
}

/// The body of a journal frame has since gained its epoch's claimant at its start.
pub(crate) fn frame_body(version: u8, stored: Bytes) -> Bytes {
    if version <= VERSION { [&[0; 8][..], &stored].concat().into() } else { stored }
}
