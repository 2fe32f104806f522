//! Reads every block from the disks, and mends what is bad.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use log::Level;
use serde::{Deserialize, Serialize};

use super::heal::survey;
use super::status::{Health, Status};
use super::{Job, Pace, heal, parity};
use crate::fs::{Duty, Fs, FsResult};
use crate::meta::Since;
use crate::pool::Member;
use crate::rack::{NodeId, SegmentId, Stripe};
use crate::store::{Flush, Segment};

const NOTE: &str = "scrub";
const GAPS_NOTE: &str = "scrub gaps";
const ERRORS_NOTE: &str = "scrub errors";
/// Bounds that note.
const NOTED_ERRORS: usize = 20;
/// The clocks of a pool's machines may differ, and be set back a little.
const CLOCK_SLACK: Duration = Duration::from_hours(1);
/// A node that keeps going and returning must not have the pool scrubbed without end.
const RETRY_INTERVAL: Duration = Duration::from_hours(24);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub checked_bytes: u64,
    /// Shard payload that was absent or failed a check.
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
    /// The stripes whose parity does not fit their data.
    #[serde(default)]
    pub wrong_parity: Vec<String>,
    pub metadata_errors: Vec<String>,
    pub damaged_files: Vec<String>,
}

/// What the metadata remembers, so that a periodic scrub resumes after a restart.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Note {
    /// Seconds since 1970 at the end of the last scrub that reached every node, or at the first mount.
    pub since: i64,
    pub last: Option<Tally>,
    /// The last segment that an unfinished scrub has done.
    unfinished: Option<(SegmentId, Tally)>,
}

impl Note {
    pub fn load(fs: &Fs) -> FsResult<Option<Self>> {
        Ok(fs.meta.read(|map| map.note(NOTE))?)
    }

    fn save(self, fs: &Fs, gaps: &Gaps) -> FsResult<()> {
        fs.meta.write(|map| {
            map.put_note(NOTE, &self);
            map.put_note(GAPS_NOTE, gaps);
            Ok(())
        })
    }
}

/// The nodes that scrubs could not reach. A scrub with such gaps does not count as the last one.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Gaps {
    /// Those of the unfinished scrub.
    so_far: BTreeSet<NodeId>,
    /// Those of the one before, and when it ended.
    nodes: BTreeSet<NodeId>,
    ended: i64,
    /// Whether the one before that had gaps too.
    is_repeat: bool,
}

impl Gaps {
    fn load(fs: &Fs) -> FsResult<Self> {
        Ok(fs.meta.read(|map| map.note(GAPS_NOTE))?.unwrap_or_default())
    }

    /// Whether another scrub would do no more than repeat the one that left them.
    fn must_wait(&self, fs: &Fs, now: i64, interval: Duration) -> bool {
        let has_waited = |time: Duration| has_passed(time, self.ended, now);
        let is_back = fs.pool.roster().readable().any(|member| self.nodes.contains(&member.id()));
        let may_retry = is_back && (!self.is_repeat || has_waited(RETRY_INTERVAL));
        !(self.nodes.is_empty() || may_retry || has_waited(interval))
    }
}

/// A moment that a wrong clock has put in the future may have been any time ago.
fn has_passed(period: Duration, since: i64, now: i64) -> bool {
    let is_in_future = since.saturating_sub(now) > CLOCK_SLACK.as_secs() as i64;
    now.saturating_sub(since) >= period.as_secs() as i64 || (is_in_future && Since::has_clock())
}

/// The first of the errors that the last scrub found in the metadata.
pub(super) fn noted_errors(fs: &Fs) -> FsResult<Vec<String>> {
    Ok(fs.meta.read(|map| map.note(ERRORS_NOTE))?.unwrap_or_default())
}

fn note_errors(fs: &Fs, errors: &[String]) -> FsResult<()> {
    let errors = &errors[..errors.len().min(NOTED_ERRORS)];
    if noted_errors(fs).is_ok_and(|noted| noted == errors) {
        return Ok(());
    }
    fs.meta.write(|map| {
        map.put_note(ERRORS_NOTE, &errors);
        Ok(())
    })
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
    if !fs.has_duty(Duty::Scrub)? {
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

    /// Checks and mends the segments after `done`, and tells `reached` of each that is done.
    fn check_shards(
        &mut self,
        done: Option<SegmentId>,
        mut reached: impl FnMut(SegmentId, &Self) -> FsResult<()>,
    ) -> FsResult<()> {
        let (mut segments, mut total_bytes) = (Vec::new(), 0);
        survey(self.fs, true, |known, segment| {
            if Some(known.id) > done {
                let shape = &known.layout.shape;
                total_bytes +=
                    known.layout.data_bytes() / shape.data_nodes() as u64 * shape.nodes() as u64;
                segments.push((segment.clone(), shape.nodes()));
            }
            Ok(())
        })?;
        self.pace.begin(total_bytes);
        for (segment, shards) in segments {
            for stripe in self.fs.store.health(&segment).iter().map(|health| health.stripe) {
                if !self.check_stripe(&segment, stripe)? {
                    break;
                }
                if !self.pace.advance((shards * stripe.payload_bytes()) as u64) {
                    return Ok(());
                }
            }
            self.wrong_parity.extend(parity::deal_with(self.fs, self.pace, &segment));
            reached(segment.id, self)?;
        }
        Ok(())
    }

    /// Returns false if another mount has dropped the segment meanwhile.
    fn check_stripe(&mut self, segment: &Segment, stripe: Stripe) -> FsResult<bool> {
        let (fs, checked) = (self.fs, self.fs.store.verify(segment, stripe));
        if checked.bad_bytes > 0
            && fs.is_shared()
            && fs.meta.read(|map| map.layout(segment.id))?.is_none()
        {
            return Ok(false);
        }
        self.tally.checked_bytes += checked.read_bytes;
        self.tally.bad_bytes += checked.bad_bytes;
        self.unseen.extend(checked.unseen);
        if self.rebuilds || checked.has_rot {
            let mended = fs.store.mend(segment, stripe).inspect_err(|error| log::warn!("{error}"));
            let mended_bytes = mended.unwrap_or(0);
            self.tally.repaired_bytes += mended_bytes;
            if mended_bytes > 0 && !checked.has_all_data {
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
        let metadata_errors = fs.meta.audit(&|segment| fs.store.is_writing(segment))?;
        // A pool that takes no writes can still be checked.
        note_errors(fs, &metadata_errors).ok();
        if !self.pace.is_stopped() {
            self.note_end().ok();
        }
        heal()?;
        let Status { state, missing_bytes, damaged_files, .. } = Status::of(fs, false)?;
        // The status knows nothing of a database's backup.
        let lacks_backup =
            || fs.is_shared() && !bad_copies.is_empty() && !fs.meta.verify().is_empty();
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
        let is_missed = |one: &&Member| !one.is_readable() || self.unseen.contains(&one.id());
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
