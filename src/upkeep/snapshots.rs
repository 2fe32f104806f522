//! The commands on snapshots, and the job that follows their schedule.

use std::thread::sleep;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::audit::printable;
use super::{Job, Pace};
use crate::fs::{Fs, FsError, FsResult, is_frozen};
use crate::meta::{
    Change, Ino, Map, MetaError, MetaResult, Moment, Origin, Since, Snapshot, SnapshotError, Time,
};
use crate::pool::Schedule;
use crate::space::Urgency;

/// What Samba's `shadow_copy2` expects unless it is told otherwise.
const NAME_FORMAT: &str = "@GMT-%Y.%m.%d-%H.%M.%S";

#[derive(Serialize, Deserialize)]
pub(crate) struct Taken {
    pub name: String,
    /// Their directory, from the root of the filesystem.
    pub directory: String,
    /// Whether a real file of that name is in the way.
    pub is_hidden: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SnapshotReport {
    pub name: String,
    pub time: String,
    pub origin: Origin,
    /// The file data that deleting it, and no other, would free.
    pub exclusive_bytes: u64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PathChange {
    pub change: Change,
    pub path: String,
    /// Where it was, if it is renamed.
    pub from: Option<String>,
}

/// Without a name, it is named for its time.
pub(crate) fn create(fs: &Fs, name: Option<&str>) -> FsResult<Taken> {
    let taken = loop {
        let now = Timestamp::now();
        match take(fs, name, Origin::Manual, now) {
            Err(FsError::Meta(MetaError::Snapshot(SnapshotError::Exists(_)))) if name.is_none() => {
                sleep(Duration::from_millis(100));
            }
            taken => break taken?,
        }
    };
    let directory = fs.snapshot_directory.clone();
    let is_hidden = !is_frozen(fs.lookup(Ino::ROOT, directory.as_bytes())?.0);
    Ok(Taken { name: taken.name, directory, is_hidden })
}

fn take(fs: &Fs, name: Option<&str>, origin: Origin, now: Timestamp) -> FsResult<Snapshot> {
    let name = name.map_or_else(|| now.strftime(NAME_FORMAT).to_string(), Into::into);
    let snapshot = fs.take_snapshot(&name, origin, Time::at_nanosecond(now.as_nanosecond()))?;
    fs.sync().map(|()| snapshot)
}

/// Returns the file data that it has freed.
pub(crate) fn delete(fs: &Fs, name: &str) -> FsResult<u64> {
    let freed_bytes = fs.meta.weigh_snapshot(name)?;
    fs.delete_snapshot(name)?;
    fs.sync()?;
    fs.space.drop_dead_segments(Urgency::Busy)?;
    Ok(freed_bytes)
}

pub(crate) fn list(fs: &Fs) -> FsResult<Vec<SnapshotReport>> {
    let report = |(one, exclusive_bytes): (Snapshot, u64)| SnapshotReport {
        time: format!("{:.0}", time_of(&one)),
        name: one.name,
        origin: one.origin,
        exclusive_bytes,
    };
    fs.publish()?;
    Ok(fs.meta.weigh_snapshots()?.into_iter().map(report).collect())
}

/// Without `to`, it compares with the files as they are.
pub(crate) fn diff(fs: &Fs, from: &str, to: Option<&str>) -> FsResult<Vec<PathChange>> {
    let moment = |map: &dyn Map, name: Option<&str>| -> MetaResult<_> {
        name.map_or(Ok(Moment::Now), |name| Ok(Moment::Snapshot(map.snapshot_named(name)?.id)))
    };
    fs.pool.vault.check_unlocked().map_err(MetaError::from)?;
    fs.publish()?;
    let moments =
        fs.meta.read(|map| MetaResult::Ok([moment(map, Some(from))?, moment(map, to)?]))?;
    let changes = fs.meta.diff(moments)?.into_iter().map(|one| PathChange {
        change: one.change,
        path: printable(&one.path),
        from: one.from.as_deref().map(printable),
    });
    Ok(changes.collect())
}

fn time_of(snapshot: &Snapshot) -> Timestamp {
    Timestamp::from_second(snapshot.time.second()).unwrap_or_default()
}

/// Takes a snapshot if one is due, and deletes those of its own that it keeps no longer. If two
/// mounts both take one, the later is such a one.
pub(crate) fn follow_schedule(fs: &Fs, schedule: &Schedule, now: Timestamp) -> FsResult<()> {
    let own = || -> FsResult<(Vec<_>, Vec<_>)> {
        let all = fs.meta.read(|map| map.snapshots())?.into_iter();
        Ok(all
            .filter(|one| one.origin == Origin::Schedule)
            .map(|one| (time_of(&one), one.name))
            .unzip())
    };
    let taken = match schedule.is_due(&own()?.0, now) {
        true => take(fs, None, Origin::Schedule, now).map(drop),
        false => Ok(()),
    };
    let (times, names) = own()?;
    let kept = schedule.kept(&times, now);
    let old = names.iter().zip(times).filter(|(_, time)| !kept.contains(time));
    for done in old.map(|(name, _)| fs.delete_snapshot(name)).chain([taken]) {
        match done {
            // Another mount was quicker.
            Err(FsError::Meta(MetaError::Snapshot(
                SnapshotError::Exists(_) | SnapshotError::Unknown(_),
            ))) => {}
            done => done?,
        }
    }
    Ok(())
}

pub(super) struct Scheduler(pub Schedule);

impl Job for Scheduler {
    fn name(&self) -> &'static str {
        "snapshot"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(10)
    }

    fn round(&mut self, fs: &Fs, _: &Pace) -> FsResult<()> {
        if Since::has_clock() { follow_schedule(fs, &self.0, Timestamp::now()) } else { Ok(()) }
    }
}
