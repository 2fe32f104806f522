//! Keeping files apart that are written side by side in small pieces.
//!
//! Such a file gets a *lane*: room in the open stripe that only its next bytes may fill. So its
//! extents are long, and reading it does not mean reading its neighbours. What a lane has left
//! when its stripe ends is waste.

use std::collections::HashMap;
use std::ops::Range;

use crate::rack::{BLOCK_BYTES, Buffer};

/// Longer writes make long enough extents by themselves.
const LONGEST_WRITE_BYTES: usize = 32 << 10;
/// A lane is this part of what its file has had since the last flush, which bounds the waste.
const GROWTH_SHARE: usize = 8;
const NARROWEST_BYTES: usize = 4 * BLOCK_BYTES;
const MOST_FILES: usize = 256;

/// A flush may copy any of the open stripe into the journal, so it starts these afresh.
#[derive(Default)]
pub(super) struct Lanes {
    runs: HashMap<u64, Run>,
    last_file: u64,
}

/// Writes that each began where the last one ended.
#[derive(Default)]
struct Run {
    end: u64,
    bytes: usize,
    /// What is left of its lane.
    room: Range<usize>,
}

impl Lanes {
    /// Takes note of a write to a file. Returns the width of a new lane, if it has earned one.
    pub fn note(&mut self, file: u64, write: Range<u64>) -> Option<usize> {
        let length = (write.end - write.start) as usize;
        let has_company = std::mem::replace(&mut self.last_file, file) != file;
        if self.runs.len() >= MOST_FILES {
            self.runs.retain(|_, run| !run.room.is_empty());
        }
        let run = self.runs.entry(file).or_default();
        if run.end != write.start {
            *run = Run::default();
        }
        (run.end, run.bytes) = (write.end, run.bytes + length);
        let is_wanted = run.room.is_empty() && has_company && length <= LONGEST_WRITE_BYTES;
        Some(run.bytes / GROWTH_SHARE).filter(|&width| is_wanted && width >= NARROWEST_BYTES)
    }

    /// Lanes narrow as the stripe's `buffer` nears its `capacity`, so that they are used up by then.
    pub fn open(&mut self, file: u64, width: usize, buffer: &mut Buffer, capacity: usize) {
        let lanes = 1 + self.runs.values().filter(|run| !run.room.is_empty()).count();
        let width = width.min((capacity - buffer.len()) / (2 * lanes)) / BLOCK_BYTES * BLOCK_BYTES;
        if let Some(run) = self.runs.get_mut(&file).filter(|_| width >= NARROWEST_BYTES) {
            run.room = buffer.len()..buffer.len() + width;
            buffer.pad_to(run.room.end);
        }
    }

    /// Where in the buffer a file's next bytes go, or the first of them.
    pub fn take(&mut self, file: u64, length: usize) -> Option<Range<usize>> {
        let room = &mut self.runs.get_mut(&file)?.room;
        let taken = room.start..room.end.min(room.start + length);
        room.start = taken.end;
        (!taken.is_empty()).then_some(taken)
    }

    pub fn end_with_stripe(&mut self) {
        self.runs.values_mut().for_each(|run| run.room = 0..0);
    }
}
