//! The model of a file's bytes.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::fs::Seek;
use crate::rack::crc32c;

/// Bytes that print as a summary.
#[derive(Clone, Default, PartialEq)]
pub struct Data(pub Bytes);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    pub size: u64,
    /// What is not a hole, by its offset. Runs are in order, and no two touch.
    pub runs: Vec<(u64, Data)>,
}

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes ({:08x})", self.0.len(), crc32c(&self.0))
    }
}

impl Contents {
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        let end = offset + data.len() as u64;
        let (mut runs, mut after) = (self.within(0..offset), self.within(end..u64::MAX));
        let before = runs.pop_if(|run| end_of(run) == offset).unwrap_or((offset, Data::default()));
        let next = after.extract_if(.., |run| run.0 == end).next().unwrap_or_default();
        runs.push((before.0, Data([&before.1.0, data, &next.1.0].concat().into())));
        (self.runs, self.size) = ([runs, after].concat(), self.size.max(end));
    }

    pub fn punch(&mut self, range: Range<u64>) {
        self.runs = [self.within(0..range.start), self.within(range.end..u64::MAX)].concat();
    }

    /// Copies a range of another file, holes and all.
    pub fn paste(&mut self, start: u64, source: &Self, range: Range<u64>) {
        let end = start + (range.end - range.start);
        self.punch(start..end);
        for (offset, data) in source.within(range.clone()) {
            self.write(start + offset - range.start, &data.0);
        }
        self.size = self.size.max(end);
    }

    pub fn truncate(&mut self, size: u64) {
        (self.runs, self.size) = (self.within(0..size), size);
    }

    pub fn read(&self, offset: u64, length: usize) -> Data {
        let mut bytes = vec![0; length.min(self.size.saturating_sub(offset) as usize)];
        for (start, Data(run)) in self.within(offset..offset + length as u64) {
            bytes[(start - offset) as usize..][..run.len()].copy_from_slice(&run);
        }
        Data(bytes.into())
    }

    pub fn seek(&self, offset: u64, wanted: Seek) -> Option<u64> {
        let next = self.within(offset..u64::MAX).into_iter().next();
        match wanted {
            _ if offset >= self.size => None,
            Seek::Data => next.map(|run| run.0),
            Seek::Hole => {
                Some(next.filter(|run| run.0 == offset).map_or(offset, |run| end_of(&run)))
            }
        }
    }

    pub fn stored_bytes(&self) -> u64 {
        self.runs.iter().map(|(_, data)| data.0.len() as u64).sum()
    }

    fn within(&self, range: Range<u64>) -> Vec<(u64, Data)> {
        let cut = |run @ (offset, data): &(u64, Data)| {
            let (start, end) = (range.start.max(*offset), range.end.min(end_of(run)));
            let part = || data.0.slice((start - offset) as usize..(end - offset) as usize);
            (start < end).then(|| (start, Data(part())))
        };
        self.runs.iter().filter_map(cut).collect()
    }
}

fn end_of((offset, data): &(u64, Data)) -> u64 {
    offset + data.0.len() as u64
}
