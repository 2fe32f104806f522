//! Reads every block from the disks, and mends what is bad.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::heal::survey;
use super::status::{Health, Status};
use super::{Job, Pace, audit, heal};
use crate::fs::{Duty, Fs, FsResult};
use crate::rack::SegmentId;
use crate::store::Flush;

const NOTE: &str = "scrub";

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub checked_bytes: u64,
    /// Shard payload that was absent or failed its checksums.
    pub bad_bytes: u64,
    pub repaired_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ScrubReport {
    pub state: Health,
    #[serde(flatten)]
    pub tally: Tally,
    pub missing_bytes: u64,
    pub bad_journal_copies: Vec<String>,
    pub metadata_errors: Vec<String>,
    pub damaged_files: Vec<String>,
}

/// What the metadata remembers, so that a periodic scrub resumes after a restart.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Note {
    /// Seconds since 1970 at the end of the last scrub, or at the first mount.
    pub since: i64,
    pub last: Option<Tally>,
    /// The last segment that an unfinished scrub has done.
    unfinished: Option<(SegmentId, Tally)>,
}

impl Note {
    pub fn load(fs: &Fs) -> FsResult<Option<Self>> {
        Ok(fs.meta.read(|map| map.note(NOTE))?)
    }

    fn save(self, fs: &Fs) -> FsResult<()> {
        fs.meta.write(|map| {
            map.put_note(NOTE, &self);
            Ok(())
        })
    }
}

/// Scrubs the whole pool now.
pub(crate) fn scrub(fs: &Fs, pace: &Pace) -> FsResult<ScrubReport> {
    fs.pool.refill_now();
    fs.meta.commit(Flush::Stripe).ok();
    let tally = check_shards(fs, pace, None, |_, _| Ok(()))?;
    finish(fs, pace, tally)
}

/// Checks and mends the segments after `resume`'s, and tells `reached` of each that is done.
fn check_shards(
    fs: &Fs,
    pace: &Pace,
    resume: Option<(SegmentId, Tally)>,
    mut reached: impl FnMut(SegmentId, Tally) -> FsResult<()>,
) -> FsResult<Tally> {
    let (mut segments, mut total_bytes) = (Vec::new(), 0);
    survey(fs, true, |known, segment| {
        if resume.is_none_or(|(done, _)| known.id > done) {
            let shape = &known.layout.shape;
            total_bytes +=
                known.layout.data_bytes() / shape.data_nodes() as u64 * shape.nodes() as u64;
            segments.push((segment.clone(), shape.nodes()));
        }
        Ok(())
    })?;
    pace.begin(total_bytes);
    let mut tally = resume.map(|(_, tally)| tally).unwrap_or_default();
    for (segment, shards) in segments {
        for stripe in fs.store.health(&segment).iter().map(|health| health.stripe) {
            let (read_bytes, bad_bytes) = fs.store.verify(&segment, stripe);
            // Another mount may have dropped the segment meanwhile.
            if bad_bytes > 0
                && fs.is_shared()
                && fs.meta.read(|map| map.layout(segment.id))?.is_none()
            {
                break;
            }
            tally.checked_bytes += read_bytes;
            tally.bad_bytes += bad_bytes;
            tally.repaired_bytes += fs
                .store
                .mend(&segment, stripe)
                .inspect_err(|error| log::warn!("{error}"))
                .unwrap_or(0);
            if !pace.advance((shards * stripe.payload_bytes()) as u64) {
                return Ok(tally);
            }
        }
        reached(segment.id, tally)?;
    }
    Ok(tally)
}

fn finish(fs: &Fs, pace: &Pace, tally: Tally) -> FsResult<ScrubReport> {
    let bad_journal_copies = fs.meta.verify().iter().map(ToString::to_string).collect();
    let metadata_errors = audit::check_metadata(fs)?;
    if !pace.is_stopped() {
        // A pool that takes no writes can still be checked.
        Note { since: Timestamp::now().as_second(), last: Some(tally), unfinished: None }
            .save(fs)
            .ok();
    }
    heal(fs, &Pace::full_speed("heal"))?;
    let Status { state, missing_bytes, damaged_files, .. } = Status::of(fs, false)?;
    let state = if metadata_errors.is_empty() { state } else { Health::Failed };
    Ok(ScrubReport {
        state,
        tally,
        missing_bytes,
        bad_journal_copies,
        metadata_errors,
        damaged_files,
    })
}

/// Scrubs every so many days.
pub(super) struct Scrubber;

impl Job for Scrubber {
    fn name(&self) -> &'static str {
        "scrub"
    }

    fn interval(&self) -> Duration {
        Duration::from_mins(1)
    }

    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()> {
        let Some(interval) = fs.pool.config().scrub_interval() else { return Ok(()) };
        if !fs.has_duty(Duty::Scrub)? {
            return Ok(());
        }
        let now = Timestamp::now().as_second();
        let Some(note) = Note::load(fs)? else {
            return Note { since: now, ..Note::default() }.save(fs);
        };
        if note.unfinished.is_none() && now.saturating_sub(note.since) < interval.as_secs() as i64 {
            return Ok(());
        }
        let remember = |done, tally| Note { unfinished: Some((done, tally)), ..note }.save(fs);
        let tally = check_shards(fs, pace, note.unfinished, remember)?;
        if !pace.is_stopped() {
            let report = finish(fs, pace, tally)?;
            log::info!("scrub finished: {}", serde_json::to_string(&report).unwrap_or_default());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::{Caller, NewInode};
    use crate::meta::{Ino, Kind};
    use crate::pool::{Config, Options, Pool};

    #[test]
    fn a_periodic_scrub_resumes_after_a_restart() {
        let directory = tempfile::tempdir().unwrap();
        let shape =
            crate::code::Shape::new(crate::code::Family::LowAccess, &[3; 4], None, None).unwrap();
        let (config, owner) = (Config::new(&shape, None), Caller { uid: 0, gid: 0 });
        let fs =
            Fs::create(Pool::create(directory.path(), config.clone()).unwrap(), owner).unwrap();
        config.save(directory.path()).unwrap();
        let (ino, _) =
            fs.make(Ino::ROOT, Some(b"f"), NewInode::new(Kind::File, 0o644, owner)).unwrap();
        for (offset, length) in [(0, 1024), (1024, 2048)] {
            fs.write(ino, offset, &vec![7; length], false).unwrap();
            fs.meta.commit(Flush::Segment).unwrap();
        }
        let pace = Pace::full_speed("scrub");
        Scrubber.round(&fs, &pace).unwrap();
        assert!(Note::load(&fs).unwrap().unwrap().last.is_none(), "a new pool is not due");

        let first = fs.meta.read(|map| map.segments(None, 1)).unwrap()[0].id;
        let so_far = Tally { checked_bytes: 1, ..Tally::default() };
        Note { since: 0, last: None, unfinished: Some((first, so_far)) }.save(&fs).unwrap();
        fs.close().unwrap();
        drop(fs);

        let fs = Fs::open(Pool::open(directory.path(), Options::WRITABLE).unwrap()).unwrap();
        Scrubber.round(&fs, &pace).unwrap();
        let note = Note::load(&fs).unwrap().unwrap();
        assert_eq!(
            (note.last.unwrap().checked_bytes, note.unfinished.is_none()),
            (1 + 2048 * 3 / 2, true)
        );
    }
}
