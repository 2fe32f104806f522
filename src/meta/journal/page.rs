//! Records in the order of their keys, packed into one allocation.
//!
//! ```text
//! key length     a byte, or 255 and then a little-endian u32
//! value length   the same
//! key
//! value
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use super::fence::head;

/// A page is searched from its start, so a longer one is slower, and a shorter one takes more
/// memory for its bookkeeping. Only a page with a single record stays longer than this.
pub(super) const PAGE_BYTES: usize = 1024;
/// A page has less than this to spare. Chunks of a few sizes are easy for the allocator to reuse.
const CAPACITY_STEP: usize = 32;
const LONG: u8 = u8::MAX;

pub(super) type Record<'a> = (&'a [u8], &'a [u8]);

#[derive(Default)]
pub(super) struct Page(Vec<u8>);

/// What is left of a page.
pub(super) struct Cursor<'a>(&'a [u8]);

impl Page {
    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn records(&self) -> Cursor<'_> {
        Cursor(&self.0)
    }

    /// The records from the first whose key is not less than `key`.
    pub fn records_from(&self, key: &[u8]) -> Cursor<'_> {
        Cursor(&self.0[self.find(key).0.start..])
    }

    /// The place of a key's record and its value, or else the empty place where it would be.
    pub fn find(&self, key: &[u8]) -> (Range<usize>, Option<&[u8]>) {
        let (mut cursor, mut start, wanted) = (self.records(), 0, head(key, key.len()));
        while let Some((found, value)) = cursor.next() {
            let end = self.bytes() - cursor.0.len();
            let from_key = &self.0[end - value.len() - found.len()..];
            match head(from_key, found.len()).cmp(&wanted).then_with(|| found.cmp(key)) {
                Ordering::Less => start = end,
                Ordering::Equal => return (start..end, Some(value)),
                Ordering::Greater => break,
            }
        }
        (start..start, None)
    }

    /// Puts a record, or nothing, in a place that [`Self::find`] gave. Returns where it ends.
    pub fn replace(&mut self, place: Range<usize>, record: Option<Record<'_>>) -> usize {
        let (old_bytes, end) = (self.bytes(), place.start + record.map_or(0, packed_bytes));
        let new_bytes = old_bytes - place.end + end;
        if new_bytes > old_bytes {
            self.make_room(new_bytes);
            self.0.resize(new_bytes, 0);
        }
        if end != place.end {
            self.0.copy_within(place.end..old_bytes, end);
        }
        if let Some(record) = record {
            pack(record, &mut self.0[place.start..end]);
        }
        if new_bytes < old_bytes {
            self.truncate(new_bytes);
        }
        end
    }

    /// Adds a record whose key is greater than all here, and leaves room for a page of them.
    pub fn push(&mut self, record: Record<'_>) {
        self.make_room(PAGE_BYTES);
        self.replace(self.bytes()..self.bytes(), Some(record));
    }

    pub fn has_room_for(&self, record: Record<'_>) -> bool {
        self.bytes() + packed_bytes(record) <= PAGE_BYTES
    }

    /// Gives back the room that [`Self::push`] has left.
    pub fn trim(&mut self) {
        self.truncate(self.bytes());
    }

    /// If the page is too long, takes off the records that start at or after both its middle and
    /// `keep`, and at least the last.
    pub fn split(&mut self, keep: usize) -> Option<Self> {
        if self.bytes() <= PAGE_BYTES {
            return None;
        }
        let (mut cursor, mut cut) = (self.records(), 0);
        while cut < keep.max(self.bytes() / 2) && cursor.next().is_some() && !cursor.0.is_empty() {
            cut = self.bytes() - cursor.0.len();
        }
        (cut > 0).then(|| {
            let mut rest = Self::default();
            rest.extend(&self.0[cut..]);
            self.truncate(cut);
            rest
        })
    }

    /// Adds the records of a page whose keys are greater than all here.
    pub fn join(&mut self, next: Self) {
        if self.0.is_empty() { *self = next } else { self.extend(&next.0) }
    }

    fn extend(&mut self, packed: &[u8]) {
        self.make_room(self.bytes() + packed.len());
        self.0.extend_from_slice(packed);
    }

    fn make_room(&mut self, bytes: usize) {
        self.0.reserve_exact(bytes.next_multiple_of(CAPACITY_STEP).saturating_sub(self.bytes()));
    }

    fn truncate(&mut self, bytes: usize) {
        self.0.truncate(bytes);
        self.0.shrink_to(bytes.next_multiple_of(CAPACITY_STEP));
    }

    #[cfg(test)]
    pub fn has_exact_fit(&self) -> bool {
        self.0.capacity() - self.bytes() < CAPACITY_STEP
    }
}

impl Cursor<'_> {
    fn length(&mut self) -> Option<usize> {
        match *self.0.split_off_first()? {
            LONG => Some(u32::from_le_bytes(*self.0.split_off(..4)?.first_chunk()?) as usize),
            short => Some(short.into()),
        }
    }
}

impl<'a> Iterator for Cursor<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        let (key_bytes, value_bytes) = (self.length()?, self.length()?);
        Some((self.0.split_off(..key_bytes)?, self.0.split_off(..value_bytes)?))
    }
}

fn packed_bytes((key, value): Record<'_>) -> usize {
    let with_length = |part: &[u8]| part.len() + if part.len() < LONG.into() { 1 } else { 5 };
    with_length(key) + with_length(value)
}

fn pack((key, value): Record<'_>, mut room: &mut [u8]) {
    let mut put = |bytes: &[u8]| {
        room.split_off_mut(..bytes.len()).expect("the room was measured").copy_from_slice(bytes);
    };
    for length in [key.len(), value.len()] {
        if length < LONG.into() {
            put(&[length as u8]);
        } else {
            put(&[LONG]);
            put(&u32::try_from(length).expect("a record fits in a frame").to_le_bytes());
        }
    }
    put(key);
    put(value);
}
