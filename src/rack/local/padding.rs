//! The zeros after a journal copy. An append that overwrites them changes nothing but data, so one
//! write and one flush make it durable. One that lengthens the file needs the filesystem's own
//! journal too.
//!
//! ```text
//! frames
//! mark     ff ff ff ff, which no frame starts with; its own offset as a u64; "end\n"
//! zeros    at most 1 MiB
//! ```
//!
//! A file that does not end like this has no padding. If that is because an append was torn, the
//! frames show it.

use std::io;

use super::DiskFile;
use crate::rack::BLOCK_BYTES;

const MARK_BYTES: usize = 16;
const MOST_ZEROS: usize = 1 << 20;
/// Padding has room for this many appends like the one that needed it.
const APPENDS: usize = 32;
/// Writing a longer append twice, once as zeros, would cost more than a flush.
const LONGEST_PADDED_BYTES: usize = 128 << 10;

fn mark(offset: u64) -> Vec<u8> {
    [&[0xff; 4][..], &offset.to_le_bytes(), b"end\n"].concat()
}

/// Where the frames end.
pub(super) fn unpadded_length(file: &dyn DiskFile) -> io::Result<u64> {
    let length = file.length()?;
    let start = length.saturating_sub((MOST_ZEROS + MARK_BYTES) as u64);
    let (mut end, mut part) = (length, [0; 16 * BLOCK_BYTES]);
    while end > start {
        let part = &mut part[..(end - start).min(16 * BLOCK_BYTES as u64) as usize];
        end -= part.len() as u64;
        file.read_at(end, part)?;
        if let Some(last) = part.iter().rposition(|&byte| byte != 0) {
            let offset = (end + last as u64 + 1).saturating_sub(MARK_BYTES as u64);
            return Ok(if has_mark_at(file, offset)? { offset } else { length });
        }
    }
    Ok(length)
}

/// The same, for a guess.
pub(super) fn ends_at(file: &dyn DiskFile, offset: u64) -> io::Result<bool> {
    Ok(file.length()? == offset || has_mark_at(file, offset)?)
}

fn has_mark_at(file: &dyn DiskFile, offset: u64) -> io::Result<bool> {
    let mut found = [0; MARK_BYTES];
    let has_room = file.length()?.saturating_sub(offset) >= MARK_BYTES as u64;
    Ok(has_room && file.read_at(offset, &mut found).map(|()| mark(offset) == found)?)
}

/// Adds to the frames, which end at `offset`. New padding takes at most `spare_bytes()`.
pub(super) fn append(
    file: &dyn DiskFile,
    offset: u64,
    bytes: &[u8],
    spare_bytes: impl FnOnce() -> u64,
) -> io::Result<()> {
    let (end, length) = (offset + bytes.len() as u64, file.length()?);
    let marked = || [bytes, &mark(end)].concat();
    if end + MARK_BYTES as u64 <= length {
        return file.write_at(offset, &[&marked()]);
    }
    let zeros = (APPENDS * bytes.len()).clamp(BLOCK_BYTES, MOST_ZEROS).min(spare_bytes() as usize);
    if bytes.len() <= LONGEST_PADDED_BYTES && zeros >= BLOCK_BYTES {
        return file.write_at(offset, &[&[marked(), vec![0; zeros]].concat()]);
    }
    if length > end {
        file.set_length(end)?;
    }
    file.write_at(offset, &[bytes])
}
