//! What the command line asks of a pool. The mount's daemon does it, or with none, this process.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::{Client, Daemon, open_pool};
use crate::fs::{Fs, FsError};
use crate::meta::MetaError;
use crate::pool::{Config, Options};
use crate::rack::NodeId;
use crate::store::{Flush, Ledger};
use crate::upkeep::{self, Pace, Progress, Status};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Request {
    /// Answered by a [`Status`], as are `Heal` and `Replace`.
    Status,
    /// Answered by [`crate::store::Figures`].
    Stats,
    Heal,
    /// Answered by a [`upkeep::ScrubReport`].
    Scrub,
    Replace {
        node: NodeId,
        path: Option<PathBuf>,
    },
}

/// Has a request carried out on the pool in `directory`, mounted or not.
pub(crate) fn ask<T: DeserializeOwned>(
    directory: &Path,
    request: &Request,
    report: &mut dyn FnMut(Progress),
) -> anyhow::Result<T> {
    let answer = match Client::connect(directory)?.pop() {
        Some(client) => client.request(request, report)?,
        None => perform_unmounted(directory, request, report)?,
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
        Request::Status => Options::READ_ONLY,
        _ => Options::WRITABLE,
    };
    let pool = open_pool(directory, options)?;
    let fs = match Fs::open(pool.clone()) {
        Err(FsError::Meta(error @ (MetaError::TooFewCopies { .. } | MetaError::Divided(_))))
            if matches!(request, Request::Status | Request::Heal) =>
        {
            return Ok(to_value(Status::unreadable(&pool, error.to_string()))?);
        }
        opened => opened?,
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
    fs: &Fs,
    daemon: Option<&Daemon>,
    request: &Request,
    report: &mut dyn FnMut(Progress) -> bool,
) -> anyhow::Result<Value> {
    let only_reads = matches!(request, Request::Status | Request::Stats);
    ensure!(only_reads || fs.pool.options.write, "the pool is mounted read-only; unmount it first");
    match request {
        Request::Stats => return totals(&fs.store.ledger),
        Request::Scrub => {
            return Ok(to_value(watch("scrub", report, |pace| upkeep::scrub(fs, pace))?)?);
        }
        Request::Status => {
            fs.pool.refresh();
            fs.meta.review_stamps()?;
            // It brings the segments' records, and any journal copy that is due, up to date.
            fs.meta.commit(Flush::Quick).ok();
        }
        Request::Heal => watch("heal", report, |pace| upkeep::heal(fs, pace))?,
        Request::Replace { node, path } => {
            fs.pool.look();
            fs.meta.review_stamps()?;
            fs.pool.replace(*node, path.as_deref())?;
            watch("heal", report, |pace| upkeep::heal(fs, pace))?;
        }
    }
    let mut status = Status::of(fs, true)?;
    if let Some(daemon) = daemon {
        status.mount_point = Some(daemon.mount.point.to_string_lossy().into_owned());
        (status.heal, status.jobs) = (Some(daemon.heal), daemon.upkeep.progress());
    }
    Ok(to_value(status)?)
}

fn totals(ledger: &Ledger) -> anyhow::Result<Value> {
    Ok(to_value(ledger.totals().context("cannot read the repair log")?)?)
}

/// Runs a job at full speed, reporting on it meanwhile and once at its end.
fn watch<T: Send>(
    name: &'static str,
    report: &mut dyn FnMut(Progress) -> bool,
    job: impl FnOnce(&Pace) -> T + Send,
) -> T {
    let (pace, (running, ended)) = (&Pace::full_speed(name), channel::<()>());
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
