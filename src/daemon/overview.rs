//! What the page and `rackfs top` show. Anyone may read it, so it has no path and no file's name.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Daemon;
use crate::fs::{Fs, FsResult};
use crate::latency::Total;
use crate::store::{Figures, Flow, Point};
use crate::upkeep::{Health, Progress, Status};
use crate::words::{count, duration};

/// A status is shown for so many times as long as it took to make, within these limits.
const REUSE: u32 = 300;
const FRESH_FOR: [Duration; 2] = [Duration::from_millis(900), Duration::from_secs(10)];

#[derive(Serialize, Deserialize)]
pub(crate) struct Overview {
    pub state: Health,
    pub shape: String,
    pub takes_writes: bool,
    pub tolerates_nodes: usize,
    pub tolerates_racks: usize,
    pub tolerates_disks: Option<usize>,
    pub damaged_files: usize,
    pub live_bytes: u64,
    pub free_bytes: u64,
    /// In the order of their racks.
    pub disks: Vec<Disk>,
    pub jobs: Vec<Progress>,
    /// Over the pool's life.
    pub repairs: Figures,
    pub timeline: Vec<Point>,
    pub flows: Vec<Flow>,
    /// This and the next two count from the mount.
    pub operations: Vec<(String, Total)>,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Disk {
    pub name: String,
    pub rack: u16,
    /// Its state as `status` gives it.
    pub word: String,
    /// `Failed` if it cannot be read.
    pub health: Health,
    /// From 0 to 1.
    pub fill: Option<f64>,
    pub missing_bytes: u64,
    pub reads: Total,
    pub writes: Total,
}

/// Keeps any number of onlookers from costing more than one.
#[derive(Default)]
pub(super) struct RecentStatus(Mutex<Option<(Arc<Status>, Instant)>>);

impl RecentStatus {
    fn get(&self, fs: &Fs) -> FsResult<Arc<Status>> {
        let (mut recent, started) = (self.0.lock(), Instant::now());
        if let Some((status, _)) = recent.as_ref().filter(|(_, until)| started < *until) {
            return Ok(Arc::clone(status));
        }
        let status = Arc::new(Status::of(fs, false)?);
        let until = started + (started.elapsed() * REUSE).clamp(FRESH_FOR[0], FRESH_FOR[1]);
        *recent = Some((Arc::clone(&status), until));
        Ok(status)
    }
}

impl Overview {
    pub(super) fn of(daemon: &Daemon) -> FsResult<Self> {
        let (fs, status) = (&daemon.fs, daemon.recent_status.get(&daemon.fs)?);
        let mut disks = Vec::new();
        for node in &status.nodes {
            let latency = node.name.parse().map(|id| fs.pool.latencies.of(id)).unwrap_or_default();
            let (health, word) = node.condition();
            let space = node.used_bytes.zip(node.total_bytes);
            disks.push(Disk {
                name: node.name.clone(),
                rack: node.rack,
                word,
                health,
                fill: space.map(|(used, total)| used as f64 / total.max(1) as f64),
                missing_bytes: node.missing_bytes,
                reads: latency.reads.total(),
                writes: latency.writes.total(),
            });
        }
        disks.sort_by_key(|disk| disk.rack);
        let (timeline, flows) = fs.store.ledger.activity();
        let operations = daemon.operations.by_name().map(|(name, all)| (name.into(), all.total()));
        Ok(Self {
            state: status.state,
            shape: status.shape.clone(),
            takes_writes: fs.pool.options.write && status.problem.is_none(),
            tolerates_nodes: status.tolerates_nodes,
            tolerates_racks: status.tolerates_racks,
            tolerates_disks: status.tolerates_disks,
            damaged_files: status.damaged_files.len(),
            live_bytes: status.live_bytes,
            free_bytes: status.free_bytes,
            disks,
            jobs: daemon.upkeep.progress(),
            repairs: fs.store.ledger.known_totals(),
            timeline,
            flows,
            operations: operations.collect(),
            read_bytes: fs.counters.read_bytes.load(Relaxed),
            written_bytes: fs.counters.written_bytes.load(Relaxed),
        })
    }

    /// The state in a word or two, and in a sentence.
    pub fn headline(&self) -> (&'static str, String) {
        let is_rebuilding = self.jobs.iter().any(|job| job.job == "heal");
        let (title, sentence) = match self.state {
            Health::Healthy => ("Healthy", "All data has its full protection.".into()),
            Health::Degraded if is_rebuilding => (
                "Rebuilding",
                "Every file can be read, and what was lost is being restored.".into(),
            ),
            Health::Degraded => {
                ("Degraded", "Every file can be read, but with less protection than usual.".into())
            }
            Health::Failed if self.damaged_files == 0 => {
                ("Failed", "The metadata has errors, which rackfs status lists.".into())
            }
            Health::Failed => (
                "Data lost",
                format!("{} cannot be read; see rackfs status.", count(self.damaged_files, "file")),
            ),
        };
        (title, if self.takes_writes { sentence } else { sentence + " It takes no writes." })
    }

    /// How many more nodes can go, and what else there is to say of that.
    pub fn margin(&self) -> (String, String) {
        let remark = match (self.tolerates_disks, self.tolerates_racks) {
            _ if self.tolerates_nodes == 0 => "the next loss may cost data".into(),
            (Some(0), _) => "but no disk: nodes share them".into(),
            (Some(disks), _) if disks < self.tolerates_nodes => {
                format!("but only {}: nodes share them", count(disks, "disk"))
            }
            (_, 0) => "but not a whole rack".into(),
            (_, racks) => format!("or {}", count(racks, "whole rack")),
        };
        (count(self.tolerates_nodes, "more node"), remark)
    }

    /// Each job's name for people, the part that is done, and how it stands.
    pub fn job_lines(&self) -> impl Iterator<Item = (&str, f64, String)> {
        self.jobs.iter().map(|Progress { job, done_bytes, total_bytes, seconds_left }| {
            let name = match job.as_str() {
                "heal" => "Rebuilding",
                "scrub" => "Scrubbing",
                "compact" => "Compacting",
                "move" => "Moving data",
                other => other,
            };
            let left = seconds_left.map(|left| format!(", {} left", duration(left)));
            let [done, total] = [*done_bytes, *total_bytes].map(ByteSize);
            let text = format!("{done} of {total}{}", left.unwrap_or_default());
            (name, *done_bytes as f64 / *total_bytes as f64, text)
        })
    }

    /// What a rack is sending and receiving, in bytes a second.
    pub fn traffic_of(&self, rack: u16) -> [u64; 2] {
        let sum = |end: fn(&Flow) -> u16| {
            self.flows
                .iter()
                .filter(|flow| end(flow) == rack)
                .map(|flow| flow.bytes_per_second)
                .sum()
        };
        [sum(|flow| flow.from), sum(|flow| flow.to)]
    }
}
