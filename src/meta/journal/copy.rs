//! Reading one node's copy of the journal.

use bytes::Bytes;

use super::frame::{Frame, HEADER_BYTES, Head, TRAILER_BYTES, Unreadable, frame_bytes};
use super::table::{Builder, Table};
use crate::pool::Member;
use crate::rack::MAX_JOURNAL_TRANSFER;

/// How far a copy goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reach {
    /// Its last whole commit.
    pub head: Head,
    /// The file's length, if nothing follows that commit: only then can it be appended to.
    pub clean_length: Option<u64>,
}

/// Finds a copy's reach from its last frame alone if that is sound, and else from its start.
pub(super) fn reach(member: &Member) -> Result<Reach, Unreadable> {
    let from_the_end = || {
        let read = |offset, length| member.rack.read_journal(member.at, offset, length).wait().ok();
        let length = read(0, 0)?.file_length;
        let size =
            frame_bytes(&read(length.checked_sub(TRAILER_BYTES as u64)?, TRAILER_BYTES)?.bytes)?;
        let frame =
            Frame::decode(member.at.pool, &read(length.checked_sub(size as u64)?, size)?.bytes)
                .ok()?;
        frame.ends_commit().then_some(Reach { head: frame.head, clean_length: Some(length) })
    };
    from_the_end().map_or_else(|| scan(member, None), Ok)
}

/// Checks copies, and fetches only those that differ from all that it has found sound.
#[derive(Default)]
pub(super) struct Checker {
    sound: Vec<(Head, Vec<u64>)>,
}

impl Checker {
    /// Whether the first `length` bytes of a copy are sound and end with `head`.
    pub fn passes(&mut self, member: &Member, head: Head, length: u64) -> bool {
        let digest = |offset: u64| {
            let size = (length - offset).min(MAX_JOURNAL_TRANSFER as u64) as usize;
            member.rack.digest_journal(member.at, offset, size).wait()
        };
        let digests = (0..length).step_by(MAX_JOURNAL_TRANSFER).map(digest).collect();
        let Ok(copy) = Result::map(digests, |digests| (head, digests)) else { return false };
        if self.sound.contains(&copy) {
            return true;
        }
        let is_sound = scan(member, Some(length)) == Ok(Reach { head, clean_length: Some(length) });
        self.sound.extend(is_sound.then_some(copy));
        is_sound
    }
}

/// Checks every frame of a copy, or of its first `length` bytes.
fn scan(member: &Member, length: Option<u64>) -> Result<Reach, Unreadable> {
    walk(member, length, |_| Ok(()))
}

/// The commit that `head` was built on, in a copy that has it.
pub(super) fn before(member: &Member, head: Head) -> Option<Head> {
    let mut base = None;
    let note = |frame: &Frame| {
        base = base.max(Some(frame.head).filter(|&earlier| earlier < head));
        Ok(())
    };
    walk(member, None, note).ok().filter(|reach| reach.head == head).and(base)
}

/// Replays a copy up to its last whole commit.
pub(super) fn load(member: &Member) -> Result<(Table, Reach), Unreadable> {
    let (mut snapshot, mut table, mut commit) = (Builder::default(), Table::default(), Vec::new());
    let reach = walk(member, None, |frame| {
        if frame.is_snapshot {
            frame.for_each_change(|(key, value)| snapshot.add(key, value.unwrap_or_default()))?;
            if frame.is_last {
                table = std::mem::take(&mut snapshot).build();
            }
            return Ok(());
        }
        commit.push(frame.clone());
        if frame.is_last {
            commit.drain(..).try_for_each(|frame| {
                frame.for_each_change(|(key, value)| table.replay(key, value))
            })?;
        }
        Ok(())
    })?;
    Ok((table, reach))
}

/// Visits frames for as long as they are sound and in order. A snapshot is taken while the map
/// changes, so a copy counts only from the commit that follows it.
fn walk(
    member: &Member,
    length: Option<u64>,
    mut visit: impl FnMut(&Frame) -> Result<(), Unreadable>,
) -> Result<Reach, Unreadable> {
    let mut reader = Reader { member, offset: 0, buffer: Bytes::new(), length };
    let (mut before, mut reach) = (None, Err(Unreadable::Damaged));
    while Some(reader.offset) != reader.length {
        let frame = match reader.next_frame() {
            Ok(frame) if frame.follows(before.as_ref()) => frame,
            Err(error @ (Unreadable::NewerFormat(_) | Unreadable::Failed)) => return Err(error),
            _ => break,
        };
        visit(&frame)?;
        if frame.ends_commit() {
            reach = Ok(Reach {
                head: frame.head,
                clean_length: reader.length.filter(|&length| length == reader.offset),
            });
        }
        before = Some(frame);
    }
    reach
}

struct Reader<'a> {
    member: &'a Member,
    /// Where `buffer` starts in the file.
    offset: u64,
    buffer: Bytes,
    length: Option<u64>,
}

impl Reader<'_> {
    fn next_frame(&mut self) -> Result<Frame, Unreadable> {
        self.fill(HEADER_BYTES)?;
        let size = frame_bytes(&self.buffer).ok_or(Unreadable::Damaged)?;
        self.fill(size)?;
        self.offset += size as u64;
        Frame::decode(self.member.at.pool, &self.buffer.split_to(size))
    }

    fn fill(&mut self, size: usize) -> Result<(), Unreadable> {
        if self.buffer.len() < size {
            let call =
                self.member.rack.read_journal(self.member.at, self.offset, MAX_JOURNAL_TRANSFER);
            let slice = call.wait().map_err(|_| Unreadable::Failed)?;
            self.length.get_or_insert(slice.file_length);
            self.buffer = slice.bytes;
        }
        if self.buffer.len() < size { Err(Unreadable::Damaged) } else { Ok(()) }
    }
}
