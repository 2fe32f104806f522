//! Checks the metadata against itself, while users and other mounts go on changing it.
//!
//! Tables are read a page at a time. Nothing is called an error unless one consistent read shows it.

mod records;
mod summaries;
mod sums;
mod tree;

use super::keys::Table;
use super::{Map, Meta, MetaError, MetaResult, Pair};
use crate::rack::SegmentId;

const PAGE: usize = 2048;
const MAX_ERRORS: usize = 100;

impl Meta {
    /// Describes what does not add up. `is_writing` tells the segments whose bytes may be in memory.
    pub fn audit(&self, is_writing: &dyn Fn(SegmentId) -> bool) -> MetaResult<Vec<String>> {
        let mut errors = tree::check(self)?;
        errors.extend(records::check(self, is_writing)?);
        errors.extend(sums::check(self)?);
        errors.extend(summaries::check(self)?);
        errors.truncate(MAX_ERRORS);
        Ok(errors)
    }
}

/// Where pages come from: each from a moment of its own, or all from one.
#[derive(Clone, Copy)]
enum Source<'a> {
    Changing(&'a Meta),
    Still(&'a dyn Map),
}

impl Source<'_> {
    /// Visits the records whose keys start with a table's letter and these numbers.
    fn for_each<const N: usize>(
        self,
        table: Table,
        numbers: [u64; N],
        mut visit: impl FnMut(&Pair),
    ) -> MetaResult<()> {
        let all = table.key(numbers);
        let mut from = all.to_vec();
        loop {
            let scan = |map: &dyn Map| map.scan(&from..&all.after_all(), PAGE);
            let page = match self {
                Self::Changing(meta) => meta.read(scan),
                Self::Still(map) => scan(map),
            }?;
            page.iter().for_each(&mut visit);
            let Some((last, _)) = page.get(PAGE - 1) else { return Ok(()) };
            from = after(last);
        }
    }
}

/// The very next key.
fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// A record that cannot be parsed is one more finding, and no reason to stop.
fn or_malformed(finding: MetaResult<Option<String>>) -> MetaResult<Option<String>> {
    match finding {
        Err(MetaError::Inconsistent(problem)) => Ok(Some(problem)),
        finding => finding,
    }
}
