//! What the command line asks of a pool. The mount's daemon does it, or with none, this process.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::{Client, Daemon, Overview, Request, mount_point, open_pool};
use crate::crypto::KeyError;
use crate::fs::{Fs, FsError};
use crate::meta::{Ino, MetaError};
use crate::mounts;
use crate::pool::{Config, Options};
use crate::store::{Figures, Flush, Ledger};
use crate::upkeep::{self, Pace, Progress, Status, snapshots};

const NOT_MOUNTED: &str = "the pool is not mounted, so nothing moves; `rackfs status` shows it";
const READ_ONLY: &str = "the pool is mounted read-only; unmount it first";
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Whoever asks for the status wants to see the nodes, not to wait out an outage of the database.
const DATABASE_PATIENCE: Duration = Duration::from_secs(3);
/// A mount without a daemon fails a call at once. One that takes longer has a daemon.
const DEAD_MOUNT_PATIENCE: Duration = Duration::from_millis(500);

/// The status after a heal, and what the heal did. A daemon of 0.1 gives only the status.
#[derive(Serialize, Deserialize)]
pub(crate) struct Healed {
    #[serde(flatten)]
    pub status: Status,
    /// All repairs while it ran, those of background jobs and readers too.
    pub repairs: Option<Figures>,
    #[serde(default)]
    pub seconds: f64,
    /// The objection to a replacement that `--force` has overruled.
    pub overruled: Option<String>,
}

/// Where the pool in `directory` is mounted with no daemon behind it.
pub(crate) fn dead_mounts(directory: &Path) -> anyhow::Result<Vec<String>> {
    let mut mounts = mounts::all()?;
    mounts.retain(|mount| mount.kind == mounts::RACKFS && mount.source == directory);
    let if_dead = |mount: mounts::Mount| {
        let point = mount.point.to_string_lossy().into_owned();
        within(DEAD_MOUNT_PATIENCE, move || mount_point::is_dead(&mount))?.then_some(point)
    };
    Ok(mounts.into_iter().filter_map(if_dead).collect())
}

/// Gives up on `work` after a while, and leaves it to end by itself.
fn within<T: Send + 'static>(
    patience: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (done, answer) = channel();
    thread::spawn(move || done.send(work()).ok());
    answer.recv_timeout(patience).ok()
}

/// Has a request carried out on the pool in `directory`, mounted or not. Of several mounts, it asks
/// the one at `point` first, whose unclosed files only that one knows, and passes over any that
/// cannot write.
pub(crate) fn ask<T: DeserializeOwned>(
    directory: &Path,
    point: Option<&Path>,
    request: &Request,
    report: &mut dyn FnMut(Progress),
) -> anyhow::Result<T> {
    let mut clients = Client::connect(directory)?;
    clients.sort_by_key(|client| Some(&*client.mount_point) == point);
    let answer = loop {
        match clients.pop().map(|client| client.request(request, report)) {
            Some(Err(error)) if error.to_string() == READ_ONLY && !clients.is_empty() => {}
            Some(answer) => break answer?,
            None => break perform_unmounted(directory, request, report)?,
        }
    };
    Ok(serde_json::from_value(answer)?)
}

fn perform_unmounted(
    directory: &Path,
    request: &Request,
    report: &mut dyn FnMut(Progress),
) -> anyhow::Result<Value> {
    let options = match request {
        Request::Stats => {
            return Config::load(directory).and_then(|_| totals(&Ledger::new(directory)));
        }
        Request::Overview => return Config::load(directory).and_then(|_| bail!(NOT_MOUNTED)),
        _ if request.only_reads() => Options::READ_ONLY,
        _ => Options::WRITABLE,
    };
    let pool = open_pool(directory, options)?;
    let fs = match Fs::open(pool.clone()) {
        Err(FsError::Meta(error @ (MetaError::TooFewCopies { .. } | MetaError::Divided(_))))
            if matches!(request, Request::Status | Request::Heal) =>
        {
            let is_outage =
                matches!(error, MetaError::TooFewCopies { .. }) && pool.misses_a_server();
            let status = if is_outage { Status::out_of_reach } else { Status::unreadable };
            return Ok(to_value(status(&pool, error.to_string()))?);
        }
        Err(FsError::Meta(error @ MetaError::Database { .. }))
            if matches!(request, Request::Status) =>
        {
            return Ok(to_value(Status::out_of_reach(&pool, error.to_string()))?);
        }
        opened => Arc::new(opened?),
    };
    let answer = perform(&fs, None, request, &mut |progress| {
        report(progress);
        true
    });
    fs.close()?;
    answer
}

/// Long jobs `report` their progress, and stop if that returns false.
pub(super) fn perform(
    fs: &Arc<Fs>,
    daemon: Option<&Daemon>,
    request: &Request,
    report: &mut dyn FnMut(Progress) -> bool,
) -> anyhow::Result<Value> {
    ensure!(request.only_reads() || fs.pool.options.write, READ_ONLY);
    Ok(match request {
        Request::Stats => totals(&fs.store.ledger)?,
        Request::Overview => to_value(Overview::of(daemon.context(NOT_MOUNTED)?)?)?,
        Request::Scrub => to_value(watch(Pace::full_speed("scrub"), daemon, report, |pace| {
            upkeep::scrub(fs, pace)
        })?)?,
        Request::Status => {
            fs.pool.refresh();
            to_value(with_mount(fresh_status(fs, daemon)?, daemon))?
        }
        Request::Rearrange { order, is_dry_run } => {
            let job = |pace: &Pace| upkeep::carry_out(fs, pace, order, *is_dry_run);
            to_value(watch(Pace::background(fs, "move"), daemon, report, job)?)?
        }
        Request::TakeSnapshot { name } => {
            daemon.map_or(Ok(()), |daemon| daemon.mappings.fetch_writes())?;
            to_value(snapshots::create(fs, name.as_deref())?)?
        }
        Request::DeleteSnapshot { name } => snapshots::delete(fs, name)?.into(),
        Request::ListSnapshots => to_value(snapshots::list(fs)?)?,
        Request::Diff { from, to } => to_value(snapshots::diff(fs, from, to.as_deref())?)?,
        Request::Keyring => {
            to_value(fs.meta.read(|map| map.keyring())?.ok_or(KeyError::NotEncrypted)?)?
        }
        Request::ReplaceKeyring { old, new } => to_value(fs.meta.replace_keyring(old, new)?)?,
        Request::Heal => to_value(heal(fs, daemon, report, || Ok(None))?)?,
        Request::Replace { node, path, force } => to_value(heal(fs, daemon, report, || {
            fs.pool.survey();
            fs.meta.review_stamps()?;
            fs.pool.replace(*node, path.as_deref(), *force)
        })?)?,
    })
}

fn fresh_status(fs: &Fs, daemon: Option<&Daemon>) -> anyhow::Result<Status> {
    if let Some(problem) = daemon.and_then(|daemon| database_outage(&daemon.fs)) {
        return Ok(Status::out_of_reach(&fs.pool, problem));
    }
    fs.meta.review_stamps()?;
    // It brings the segments' records, and any journal copy that is due, up to date.
    match daemon.map(|daemon| Arc::clone(&daemon.fs)) {
        None => {
            // There is no mount to go on looking afterwards.
            upkeep::finish_sweep(fs)?;
            let unclaimed_bytes = fs.space.collector.measure_unclaimed()?;
            return Ok(Status { unclaimed_bytes, ..Status::of(fs, true)? });
        }
        Some(_) if fs.pool.is_paused() => {}
        Some(shared) => {
            let patience = 2 * fs.pool.config().node_timeout();
            within(patience, move || shared.meta.commit(Flush::Quick));
        }
    }
    Ok(Status::of(fs, true)?)
}

fn database_outage(fs: &Arc<Fs>) -> Option<String> {
    let (url, fs) = (fs.pool.config().metadata.clone()?, Arc::clone(fs));
    match within(DATABASE_PATIENCE, move || fs.meta.read(|map| map.inode(Ino::ROOT).map(drop))) {
        Some(read) => read.err().map(|error| error.to_string()),
        None => Some(format!("the database {url} has not answered within {DATABASE_PATIENCE:?}")),
    }
}

fn with_mount(mut status: Status, daemon: Option<&Daemon>) -> Status {
    if let Some(daemon) = daemon {
        status.mount_point = Some(daemon.mount.point.to_string_lossy().into_owned());
        (status.heal, status.jobs) = (Some(daemon.heal), daemon.upkeep.progress());
    }
    status
}

/// Heals once `admit` has succeeded. The count starts before that, since a mount's own healer
/// sets to work on a new node at once.
fn heal(
    fs: &Fs,
    daemon: Option<&Daemon>,
    report: &mut dyn FnMut(Progress) -> bool,
    admit: impl FnOnce() -> anyhow::Result<Option<String>>,
) -> anyhow::Result<Healed> {
    let (started, before) = (Instant::now(), fs.store.ledger.totals().ok());
    let overruled = admit()?;
    watch(Pace::full_speed("heal"), daemon, report, |pace| upkeep::heal(fs, pace))?;
    let (seconds, after) = (started.elapsed().as_secs_f64(), fs.store.ledger.totals().ok());
    let repairs = after.zip(before).map(|(after, before)| after.since(before));
    Ok(Healed { status: with_mount(Status::of(fs, true)?, daemon), repairs, seconds, overruled })
}

fn totals(ledger: &Ledger) -> anyhow::Result<Value> {
    Ok(to_value(ledger.totals().context("cannot read the repair log")?)?)
}

/// Runs a job, reporting on it meanwhile and once at its end.
fn watch<T: Send>(
    pace: Pace,
    daemon: Option<&Daemon>,
    report: &mut dyn FnMut(Progress) -> bool,
    job: impl FnOnce(&Pace) -> T + Send,
) -> T {
    let (pace, (running, ended)) = (&Arc::new(pace), channel::<()>());
    daemon.inspect(|daemon| daemon.upkeep.show(pace));
    thread::scope(|scope| {
        let worker = scope.spawn(move || (job(pace), drop(running)).0);
        loop {
            let is_running =
                ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout);
            if pace.progress().is_some_and(|progress| !report(progress)) {
                pace.stop();
            }
            if !is_running {
                return worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            }
        }
    })
}
