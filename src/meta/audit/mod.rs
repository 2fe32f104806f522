//! Checks the metadata against itself, while users and other mounts go on changing it.
//!
//! Tables are read a page at a time. Nothing is called an error unless one consistent read shows it.

mod records;
mod shared;
mod summaries;
mod sums;
mod tree;

use super::walk::{PAGE, Source};
use super::{Meta, MetaError, MetaResult};
use crate::rack::SegmentId;

const MAX_ERRORS: usize = 100;

impl Meta {
    /// Describes what does not add up. `is_writing` tells the segments whose bytes may be in memory.
    pub fn audit(&self, is_writing: &dyn Fn(SegmentId) -> bool) -> MetaResult<Vec<String>> {
        let mut errors = tree::check(self)?;
        errors.extend(records::check(self, is_writing)?);
        errors.extend(sums::check(self)?);
        errors.extend(summaries::check(self)?);
        errors.extend(shared::check(self)?);
        errors.truncate(MAX_ERRORS);
        Ok(errors)
    }
}

/// A record that cannot be parsed is one more finding, and no reason to stop.
fn or_malformed(finding: MetaResult<Option<String>>) -> MetaResult<Option<String>> {
    match finding {
        Err(MetaError::Inconsistent(problem)) => Ok(Some(problem)),
        finding => finding,
    }
}
