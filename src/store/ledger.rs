//! The repair log: a line of `repairs.jsonl` for each run of like repairs, and their totals.
//!
//! A full log becomes `repairs.N.jsonl`. Before an old one is deleted, its totals move to
//! `repairs.totals.json`, which says up to which N it counts; so no crash counts a line twice.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::ops::AddAssign;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::rack::repair::Traffic;
use crate::rack::{FORMAT_VERSION, NewerFormat};

const LOG_FILE: &str = "repairs.jsonl";
const TOTALS_FILE: &str = "repairs.totals.json";
const MAX_LOG_BYTES: u64 = 1 << 20;
const KEPT_LOGS: u64 = 4;
/// A run ends at a pause, or when it has gone on for long enough to be worth a line.
const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_RUN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Figures {
    pub repaired_bytes: u64,
    /// The part of `repaired_bytes` that was stored. The rest was rebuilt for a reader alone.
    pub written_back_bytes: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
    /// For comparison only: the cut-set bound for these repairs.
    pub bound_bytes: u64,
    /// For comparison only: what plain Reed-Solomon would have sent across racks.
    pub reed_solomon_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Cause {
    Missing,
    Corrupt,
    NodeDown,
}

/// What the repairs of one run have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(super) struct Kind {
    pub node: String,
    pub cause: Cause,
    pub scheme: &'static str,
    pub helper_racks: Vec<u16>,
}

struct Run {
    figures: Figures,
    started: Instant,
    ended: Instant,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    #[serde(flatten)]
    kind: &'a Kind,
    seconds: f64,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Default, Serialize, Deserialize)]
struct Folded {
    format_version: u16,
    through_log: u64,
    totals: Figures,
}

pub(crate) struct Ledger {
    directory: PathBuf,
    runs: Mutex<BTreeMap<Kind, Run>>,
}

impl AddAssign for Figures {
    fn add_assign(&mut self, other: Self) {
        self.repaired_bytes += other.repaired_bytes;
        self.written_back_bytes += other.written_back_bytes;
        self.traffic += other.traffic;
        self.bound_bytes += other.bound_bytes;
        self.reed_solomon_bytes += other.reed_solomon_bytes;
    }
}

impl Figures {
    /// What has been added to the `earlier` totals.
    pub fn since(self, earlier: Self) -> Self {
        let added = |figure: fn(&Self) -> u64| figure(&self).saturating_sub(figure(&earlier));
        Self {
            repaired_bytes: added(|all| all.repaired_bytes),
            written_back_bytes: added(|all| all.written_back_bytes),
            traffic: Traffic {
                inter_rack_bytes: added(|all| all.traffic.inter_rack_bytes),
                intra_rack_bytes: added(|all| all.traffic.intra_rack_bytes),
                disk_read_bytes: added(|all| all.traffic.disk_read_bytes),
                checksum_bytes: added(|all| all.traffic.checksum_bytes),
            },
            bound_bytes: added(|all| all.bound_bytes),
            reed_solomon_bytes: added(|all| all.reed_solomon_bytes),
        }
    }

    pub fn per_repaired_byte(&self, bytes: u64) -> f64 {
        bytes as f64 / self.repaired_bytes.max(1) as f64
    }
}

impl Ledger {
    pub fn new(directory: &Path) -> Self {
        Self { directory: directory.to_owned(), runs: Mutex::default() }
    }

    pub(super) fn record(&self, kind: Kind, figures: Figures, started: Instant) {
        if figures != Figures::default() {
            let mut runs = self.runs.lock();
            let run = runs.entry(kind).or_insert(Run {
                figures: Figures::default(),
                started,
                ended: started,
            });
            run.figures += figures;
            run.ended = Instant::now();
        }
    }

    /// Logs the runs that have ended by themselves.
    pub fn tick(&self) {
        self.end_runs(|run| run.ended.elapsed() >= PAUSE || run.started.elapsed() >= LONGEST_RUN);
    }

    /// Logs the runs that have changed a node, for whoever looks as soon as a file has been read.
    pub fn end_write_backs(&self) {
        self.end_runs(|run| run.figures.written_back_bytes > 0);
    }

    pub fn end_all(&self) {
        self.end_runs(|_| true);
    }

    /// The totals over the pool's life.
    pub fn totals(&self) -> io::Result<Figures> {
        self.end_all();
        let unlogged = self.runs.lock();
        let (mut totals, _) = self.rotated_totals()?;
        totals += sum_log(&self.directory.join(LOG_FILE))?.unwrap_or_default();
        unlogged.values().for_each(|run| totals += run.figures);
        Ok(totals)
    }

    /// A run that cannot be logged goes on, so that its figures are not lost.
    fn end_runs(&self, has_ended: impl Fn(&Run) -> bool) {
        self.runs.lock().retain(|kind, run| {
            if !has_ended(run) {
                return true;
            }
            let Err(error) = self.log(kind, run) else { return false };
            log::warn!("cannot append to {LOG_FILE} in {:?}: {error}", self.directory);
            (run.started, run.ended) = (Instant::now(), Instant::now() + LONGEST_RUN);
            true
        });
    }

    fn log(&self, kind: &Kind, run: &Run) -> io::Result<()> {
        let (figures, seconds) = (run.figures, (run.ended - run.started).as_secs_f64());
        let line = Line { time: format!("{:.3}", jiff::Timestamp::now()), kind, seconds, figures };
        self.append(&serde_json::to_string(&line)?)?;
        if figures.repaired_bytes == 0 {
            let sent = ByteSize(figures.traffic.inter_rack_bytes);
            log::info!("a repair of {} failed after {sent} had crossed racks", kind.node);
            return Ok(());
        }
        log::info!(
            "{} {} of {} in {seconds:.2} s: {} crossed racks, {:.2} a byte (bound {:.2}, Reed-Solomon {:.2}); scheme {}",
            if figures.written_back_bytes > 0 { "repaired" } else { "decoded" },
            ByteSize(figures.repaired_bytes),
            kind.node,
            ByteSize(figures.traffic.inter_rack_bytes),
            figures.per_repaired_byte(figures.traffic.inter_rack_bytes),
            figures.per_repaired_byte(figures.bound_bytes),
            figures.per_repaired_byte(figures.reed_solomon_bytes),
            kind.scheme,
        );
        Ok(())
    }

    fn append(&self, line: &str) -> io::Result<()> {
        let path = self.directory.join(LOG_FILE);
        if fs::metadata(&path).is_ok_and(|log| log.len() >= MAX_LOG_BYTES) {
            self.rotate(&path)?;
        }
        let open = || OpenOptions::new().read(true).append(true).create(true).open(&path);
        let mut log = crate::pool::owner(&self.directory).create(open)?;
        // A line that a crash cut short must not take the next one with it.
        let mut last = *b"\n";
        log.read_at(&mut last, log.metadata()?.len().saturating_sub(1))?;
        log.write_all(format!("{}{line}\n", if last == *b"\n" { "" } else { "\n" }).as_bytes())
    }

    fn rotate(&self, path: &Path) -> io::Result<()> {
        fs::rename(path, self.rotated(self.rotated_totals()?.1 + 1))?;
        let (totals, through_log) = self.rotated_totals()?;
        let folded =
            serde_json::to_vec(&Folded { format_version: FORMAT_VERSION, through_log, totals })?;
        crate::durable::replace_file(&self.directory.join(TOTALS_FILE), &folded)?;
        if let Some(expired) = through_log.checked_sub(KEPT_LOGS) {
            fs::remove_file(self.rotated(expired)).ok();
        }
        Ok(())
    }

    /// The totals of all rotated logs, and the number of the last.
    fn rotated_totals(&self) -> io::Result<(Figures, u64)> {
        let Folded { format_version, mut through_log, mut totals } =
            match read_if_any(&self.directory.join(TOTALS_FILE))? {
                Some(bytes) => serde_json::from_slice(&bytes).map_err(|error| {
                    io::Error::other(format!(
                        "{TOTALS_FILE} is damaged ({error}); delete it to start the totals afresh"
                    ))
                })?,
                None => Folded::default(),
            };
        NewerFormat::check(TOTALS_FILE, format_version).map_err(io::Error::other)?;
        while let Some(figures) = sum_log(&self.rotated(through_log + 1))? {
            totals += figures;
            through_log += 1;
        }
        Ok((totals, through_log))
    }

    fn rotated(&self, number: u64) -> PathBuf {
        self.directory.join(format!("repairs.{number}.jsonl"))
    }
}

fn sum_log(path: &Path) -> io::Result<Option<Figures>> {
    let Some(log) = read_if_any(path)? else { return Ok(None) };
    let mut totals = Figures::default();
    let lines = log.split(|&byte| byte == b'\n');
    lines
        .filter_map(|line| serde_json::from_slice(line).ok())
        .for_each(|figures| totals += figures);
    Ok(Some(totals))
}

fn read_if_any(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        bytes => bytes.map(Some),
    }
}

#[test]
fn totals_survive_rotation_and_a_torn_line() {
    let directory = tempfile::tempdir().unwrap();
    let ledger = Ledger::new(directory.path());
    fs::write(directory.path().join(LOG_FILE), "{\"repaired_by").unwrap();
    let kind = Kind {
        node: "n".repeat(100_000),
        cause: Cause::Missing,
        scheme: "test",
        helper_racks: vec![],
    };
    for _ in 0..100 {
        ledger.record(
            kind.clone(),
            Figures { repaired_bytes: 3, ..Figures::default() },
            Instant::now(),
        );
        ledger.end_all();
    }
    assert_eq!(Ledger::new(directory.path()).totals().unwrap().repaired_bytes, 300);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count() as u64, KEPT_LOGS + 2);
}
