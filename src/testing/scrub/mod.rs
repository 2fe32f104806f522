//! What a scrub finds, and what is repaired.

mod backup;
mod namespace;
mod periodic;
mod stripes;

use serde_json::Value;

use crate::fs::Fs;
use crate::upkeep::{Pace, scrub};

/// As `rackfs scrub --json` prints it.
fn report(fs: &Fs) -> Value {
    serde_json::to_value(scrub(fs, &Pace::full_speed("scrub")).unwrap()).unwrap()
}

#[track_caller]
fn assert_clean(fs: &Fs) {
    let report = report(fs);
    let has_bad_copies = report["bad_journal_copies"] != serde_json::json!([]);
    assert!(
        report["state"] == "healthy" && report["bad_bytes"] == 0 && !has_bad_copies,
        "{report}"
    );
}
