//! The repair log: a line of `repairs.jsonl` for each run of like repairs, and their totals.

mod files;
mod timeline;

use std::collections::BTreeMap;
use std::io;
use std::ops::AddAssign;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use files::Files;
use timeline::Timeline;
pub(crate) use timeline::{Flow, Point};

use crate::rack::repair::Traffic;
use crate::scribe::Scribe;

/// A run ends at a pause, or when it has gone on for long enough to be worth a line.
const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_RUN: Duration = Duration::from_secs(10);
/// For the disk that holds the log. No lock is held meanwhile.
const PATIENCE: Duration = Duration::from_secs(5);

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
    Slow,
}

/// What the repairs of one run have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(super) struct Kind {
    pub node: String,
    pub cause: Cause,
    pub scheme: &'static str,
    pub helper_racks: Vec<u16>,
    #[serde(skip)]
    pub host_rack: u16,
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

pub(crate) struct Ledger {
    books: Arc<Books>,
    scribe: Arc<Scribe>,
    timeline: Mutex<Timeline>,
}

struct Books {
    /// Only the scribe's tasks touch them.
    files: Files,
    unlogged: Mutex<Unlogged>,
}

#[derive(Default)]
struct Unlogged {
    runs: BTreeMap<Kind, Run>,
    /// The totals as they were last read, with all that has been recorded since.
    totals: Option<Result<Figures, String>>,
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
        let files = Files { directory: directory.to_owned() };
        Self {
            books: Arc::new(Books { files, unlogged: Mutex::default() }),
            scribe: Arc::default(),
            timeline: Mutex::default(),
        }
    }

    pub(super) fn record(&self, kind: Kind, figures: Figures, started: Instant) {
        if figures != Figures::default() {
            self.timeline.lock().add(&kind, figures, Instant::now());
            let mut unlogged = self.books.unlogged.lock();
            unlogged.totals.iter_mut().flatten().for_each(|totals| *totals += figures);
            unlogged.add(kind, Run { figures, started, ended: Instant::now() });
        }
    }

    /// Logs the runs that have ended by themselves.
    pub fn tick(&self) {
        if self.books.unlogged.lock().totals.is_none() {
            // From then on there are totals to give, whatever becomes of the disk.
            self.read_totals(PATIENCE);
        }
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
        let is_known = self.books.unlogged.lock().totals.is_some();
        self.read_totals(if is_known { PATIENCE } else { Duration::MAX });
        let totals = self.books.unlogged.lock().totals.clone();
        totals.unwrap_or(Err("its disk does not answer".into())).map_err(io::Error::other)
    }

    /// The same as far as they are known, without a look at the disk or a line in the log.
    pub fn known_totals(&self) -> Figures {
        self.books.unlogged.lock().totals.clone().and_then(Result::ok).unwrap_or_default()
    }

    /// The repairs since the pool was opened, and their traffic just now.
    pub fn activity(&self) -> (Vec<Point>, Vec<Flow>) {
        let (timeline, now) = (self.timeline.lock(), Instant::now());
        (timeline.points(now), timeline.flows(now))
    }

    fn read_totals(&self, patience: Duration) {
        let books = Arc::clone(&self.books);
        self.scribe.run(patience, move || {
            let mut totals = books.files.totals().map_err(|error| error.to_string());
            let mut unlogged = books.unlogged.lock();
            for run in unlogged.runs.values() {
                totals.iter_mut().for_each(|totals| *totals += run.figures);
            }
            unlogged.totals = Some(totals);
        });
    }

    fn end_runs(&self, has_ended: fn(&Run) -> bool) {
        if self.books.unlogged.lock().runs.values().any(has_ended) {
            let books = Arc::clone(&self.books);
            self.scribe.run(PATIENCE, move || books.end_runs(has_ended));
        }
    }
}

impl Unlogged {
    fn add(&mut self, kind: Kind, new: Run) {
        let run = self.runs.entry(kind).or_insert(Run { figures: Figures::default(), ..new });
        run.figures += new.figures;
        run.ended = new.ended;
    }
}

impl Books {
    /// A run that cannot be logged goes on, so that its figures are not lost.
    fn end_runs(&self, has_ended: fn(&Run) -> bool) {
        let ended: Vec<_> =
            self.unlogged.lock().runs.extract_if(.., |_, run| has_ended(run)).collect();
        for (kind, run) in ended {
            if let Err(error) = self.log(&kind, &run) {
                log::warn!(
                    "cannot append to the repair log in {:?}: {error}",
                    self.files.directory
                );
                let (started, ended) = (Instant::now(), Instant::now() + LONGEST_RUN);
                self.unlogged.lock().add(kind, Run { started, ended, ..run });
            }
        }
    }

    fn log(&self, kind: &Kind, run: &Run) -> io::Result<()> {
        let (figures, seconds) = (run.figures, (run.ended - run.started).as_secs_f64());
        let line = Line { time: format!("{:.3}", jiff::Timestamp::now()), kind, seconds, figures };
        self.files.append(&serde_json::to_string(&line)?)?;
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
}
