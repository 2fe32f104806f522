//! Reads every block from the disks, and repairs what is bad.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use log::Level;
use serde::{Deserialize, Serialize};

use super::inspect::Inspection;
use super::report::{Health, Status};
use super::scrub_notes::{Gaps, Note, Tally, has_passed, note_errors};
use super::{Job, Pace, heal, parity};
use crate::fs::{Fs, FsResult};
use crate::meta::Duty;
use crate::pool::Member;
use crate::rack::{Durability, NodeId, SegmentId, Stripe};
use crate::store::{Flush, Segment};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ScrubReport {
    pub state: Health,
    #[serde(flatten)]
    pub tally: Tally,
    pub missing_bytes: u64,
    pub bad_journal_copies: Vec<String>,
    /// The stripes whose parity does not fit their data.
    #[serde(default)]
    pub wrong_parity: Vec<String>,
    pub metadata_errors: Vec<String>,
    pub damaged_files: Vec<String>,
}

/// One scrub, and what it has found so far.
struct Scrub<'a> {
    fs: &'a Fs,
    pace: &'a Pace,
    /// Without it, stripes that only lack chunks are left to the reads that touch them.
    rebuilds: bool,
    tally: Tally,
    unseen: BTreeSet<NodeId>,
    wrong_parity: Vec<String>,
}

/// Scrubs the whole pool now.
pub(crate) fn scrub(fs: &Fs, pace: &Pace) -> FsResult<ScrubReport> {
    fs.pool.refill_now();
    fs.meta.commit(Flush::Stripe).ok();
    let mut scrub = Scrub::new(fs, pace, true);
    scrub.check_shards(None, |_, _| Ok(()))?;
    scrub.finish(|| heal(fs, &Pace::full_speed("heal")))
}

/// Starts or resumes the periodic scrub if it is time, and returns its report if it ends.
pub(crate) fn scrub_if_due(fs: &Fs, pace: &Pace, rebuilds: bool) -> FsResult<Option<ScrubReport>> {
    let Some(interval) = fs.pool.config().scrub_interval() else { return Ok(None) };
    if !fs.meta.has_duty(Duty::Scrub)? {
        return Ok(None);
    }
    let (now, gaps) = (Timestamp::now().as_second(), Gaps::load(fs)?);
    let Some(note) = Note::load(fs)? else {
        return Note { since: now, ..Note::default() }.save(fs, &gaps).map(|()| None);
    };
    let mut scrub = Scrub::new(fs, pace, rebuilds);
    match note.unfinished {
        Some((_, tally)) => (scrub.tally, scrub.unseen) = (tally, gaps.so_far.clone()),
        None if !has_passed(interval, note.since, now) => return Ok(None),
        None if gaps.must_wait(fs, now, interval) => return Ok(None),
        None => {}
    }
    scrub.check_shards(note.unfinished.map(|(done, _)| done), |done, scrub| {
        let gaps = Gaps { so_far: scrub.unseen.clone(), ..gaps.clone() };
        Note { unfinished: Some((done, scrub.tally)), ..note }.save(fs, &gaps)
    })?;
    if pace.is_stopped() {
        return Ok(None);
    }
    // The commit replaces bad journal copies. Any other healing is the healer's, at its own pace.
    scrub.finish(|| Ok(fs.meta.commit(Flush::Quick)?)).map(Some)
}

impl<'a> Scrub<'a> {
    fn new(fs: &'a Fs, pace: &'a Pace, rebuilds: bool) -> Self {
        let (tally, unseen, wrong_parity) = Default::default();
        Self { fs, pace, rebuilds, tally, unseen, wrong_parity }
    }

    /// Checks and repairs the segments after `done`, and tells `reached` of each that is done.
    fn check_shards(
        &mut self,
        done: Option<SegmentId>,
        mut reached: impl FnMut(SegmentId, &Self) -> FsResult<()>,
    ) -> FsResult<()> {
        let fs = self.fs;
        let total_bytes = fs.meta.read(|map| map.holdings_in_use())?.chunk_bytes();
        self.pace.begin(total_bytes.saturating_sub(self.tally.checked_bytes));
        Inspection::of(fs).walk(done, true, |segment| {
            for stripe in fs.store.health(segment).iter().map(|health| health.stripe) {
                if !self.check_stripe(segment, stripe)? {
                    break;
                }
                if !self.pace.advance((segment.places().len() * stripe.payload_bytes()) as u64) {
                    return Ok(false);
                }
            }
            fs.store.verify_seals(segment);
            self.wrong_parity.extend(parity::deal_with(fs, self.pace, segment));
            reached(segment.id, self).map(|()| true)
        })
    }

    /// Returns false if another mount has dropped the segment meanwhile.
    fn check_stripe(&mut self, segment: &Segment, stripe: Stripe) -> FsResult<bool> {
        let (fs, places, mut checked) =
            (self.fs, segment.places(), self.fs.store.verify(segment, stripe));
        if checked.bad_bytes > 0 {
            let Some(layout) = fs.meta.read(|map| map.layout(segment.id))? else {
                return Ok(false);
            };
            // Or it may have moved a shard.
            if fs.store.adopt(segment.id, &layout).places() != places {
                checked = fs.store.verify(segment, stripe);
            }
        }
        self.tally.checked_bytes += checked.read_bytes;
        self.tally.bad_bytes += checked.bad_bytes;
        self.unseen.extend(checked.unseen);
        if self.rebuilds || checked.has_rot {
            let repaired = fs
                .store
                .repair(segment, stripe, Durability::Now)
                .inspect_err(|error| log::warn!("{error}"));
            let repaired_bytes = repaired.unwrap_or(0);
            self.tally.repaired_bytes += repaired_bytes;
            if repaired_bytes > 0 && !checked.has_all_data {
                // Only now is there all the data to check the parity against.
                fs.store.verify(segment, stripe);
            }
        }
        Ok(true)
    }

    /// Checks the metadata, and reports how the pool is once `heal` has run.
    fn finish(self, heal: impl FnOnce() -> FsResult<()>) -> FsResult<ScrubReport> {
        let Self { fs, tally, .. } = self;
        let bad_copies = fs.meta.verify();
        let metadata_errors = fs.meta.audit(&|segment| fs.store.writer.is_writing(segment))?;
        // A pool that takes no writes can still be checked.
        note_errors(fs, &metadata_errors).ok();
        if !self.pace.is_stopped() {
            self.note_end().ok();
        }
        heal()?;
        let Status { state, missing_bytes, damaged_files, .. } = Status::of(fs, false)?;
        // The status knows nothing of a database's backup.
        let lacks_backup = || !bad_copies.is_empty() && !fs.meta.verify().is_empty();
        let state = match state {
            _ if !metadata_errors.is_empty() => Health::Failed,
            Health::Healthy if lacks_backup() => Health::Degraded,
            state => state,
        };
        Ok(ScrubReport {
            state,
            tally,
            missing_bytes,
            bad_journal_copies: bad_copies.iter().map(ToString::to_string).collect(),
            wrong_parity: self.wrong_parity,
            metadata_errors,
            damaged_files,
        })
    }

    fn note_end(&self) -> FsResult<()> {
        let (fs, roster, now) = (self.fs, self.fs.pool.roster(), Timestamp::now().as_second());
        let is_missed = |one: &&Member| {
            (!one.is_readable()
                && (fs.pool.is_as_made() || fs.pool.usage.shard_bytes(one.id()) > 0))
                || self.unseen.contains(&one.id())
        };
        let nodes: BTreeSet<_> = roster.members.iter().filter(is_missed).map(Member::id).collect();
        if nodes.is_empty() {
            let note = Note { since: now, last: Some(self.tally), unfinished: None };
            return note.save(fs, &Gaps::default());
        }
        let is_repeat = !Gaps::load(fs)?.nodes.is_empty();
        let note = Note::load(fs)?.unwrap_or(Note { since: now, ..Note::default() });
        Note { unfinished: None, ..note }
            .save(fs, &Gaps { so_far: BTreeSet::new(), nodes, ended: now, is_repeat })
    }
}

/// Scrubs every so many days.
pub(super) struct Scrubber {
    /// As in a [`Scrub`].
    pub rebuilds: bool,
}

impl Job for Scrubber {
    fn name(&self) -> &'static str {
        "scrub"
    }

    fn interval(&self) -> Duration {
        Duration::from_mins(1)
    }

    fn round(&mut self, fs: &Fs, pace: &Pace) -> FsResult<()> {
        if let Some(report) = scrub_if_due(fs, pace, self.rebuilds)? {
            let level = if report.state == Health::Healthy { Level::Info } else { Level::Warn };
            let report = serde_json::to_string(&report).unwrap_or_default();
            log::log!(level, "scrub finished: {report}");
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
        let fs = Fs::create(Pool::create(directory.path(), config.clone(), false).unwrap(), owner)
            .unwrap();
        config.save(directory.path()).unwrap();
        let (ino, _) =
            fs.make(Ino::ROOT, Some(b"f"), NewInode::new(Kind::File, 0o644, owner)).unwrap();
        for (offset, length) in [(0, 1024), (1024, 2048)] {
            fs.write(ino, offset, &vec![7; length], false).unwrap();
            fs.meta.commit(Flush::Segment).unwrap();
        }
        let pace = Pace::full_speed("scrub");
        scrub_if_due(&fs, &pace, true).unwrap();
        assert!(Note::load(&fs).unwrap().unwrap().last.is_none(), "a new pool is not due");

        let first = fs.meta.read(|map| map.segments(None, 1)).unwrap()[0].id;
        let so_far = Tally { checked_bytes: 1, ..Tally::default() };
        Note { since: 0, last: None, unfinished: Some((first, so_far)) }
            .save(&fs, &Gaps::default())
            .unwrap();
        fs.close().unwrap();
        drop(fs);

        let fs = Fs::open(Pool::open(directory.path(), Options::WRITABLE).unwrap()).unwrap();
        scrub_if_due(&fs, &pace, true).unwrap();
        let note = Note::load(&fs).unwrap().unwrap();
        assert_eq!(
            (note.last.unwrap().checked_bytes, note.unfinished.is_none()),
            (1 + 2048 * 3 / 2, true)
        );
    }
}
