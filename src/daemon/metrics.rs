//! Metrics in the text format of Prometheus.

use std::sync::atomic::Ordering::Relaxed;

use super::Daemon;
use crate::latency::Histogram;
use crate::pool::NodeState;
use crate::upkeep::{Health, Status};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

pub(super) fn render(daemon: &Daemon) -> anyhow::Result<String> {
    let (fs, counters) = (&daemon.fs, &daemon.fs.counters);
    let (status, repairs) = (Status::of(fs, false)?, fs.store.ledger.totals()?);
    let last_scrub =
        status.last_scrub.as_ref().and_then(|scrub| scrub.time.parse::<jiff::Timestamp>().ok());
    let state = [Health::Healthy, Health::Degraded]
        .iter()
        .position(|state| *state == status.state)
        .unwrap_or(2);
    let single = [
        ("state", "0 healthy, 1 degraded, 2 failed", state as u64),
        (
            "writable",
            "Whether changes are accepted",
            (fs.pool.options.write && status.problem.is_none()).into(),
        ),
        ("tolerates_nodes", "How many more nodes can be lost", status.tolerates_nodes as u64),
        ("tolerates_racks", "How many more racks can be lost", status.tolerates_racks as u64),
        (
            "missing_bytes",
            "Shard payload that is absent, bad or out of reach",
            status.missing_bytes,
        ),
        ("damaged_files", "Files with bytes beyond repair", status.damaged_files.len() as u64),
        ("live_bytes", "File data in use", status.live_bytes),
        ("snapshot_bytes", "The part of that which only snapshots hold", status.snapshot_bytes),
        ("reclaimable_bytes", "Room that compaction could give back", status.reclaimable_bytes),
        ("saved_bytes", "What compression takes off the live bytes", status.saved_bytes),
        ("free_bytes", "Room for file data", status.free_bytes),
        ("unclaimed_bytes", "Shards that are kept for other metadata", status.unclaimed_bytes),
        ("journal_bytes", "The size of one journal copy", status.journal_bytes),
        (
            "last_scrub_timestamp_seconds",
            "When the last scrub ended, or 0",
            last_scrub.map_or(0, |time| time.as_second() as u64),
        ),
        ("read_bytes_total", "File data read", counters.read_bytes.load(Relaxed)),
        ("written_bytes_total", "File data written", counters.written_bytes.load(Relaxed)),
        (
            "unchecked_segments",
            "Segments that have yet to be looked for",
            status.unchecked_segments,
        ),
        ("compacted_bytes_total", "File data moved by compaction", status.compacted_bytes),
        ("moved_bytes_total", "Shard payload copied from node to node", status.moved_bytes),
        (
            "moved_inter_rack_bytes_total",
            "The part of that between racks",
            status.moved_inter_rack_bytes,
        ),
        ("stored_bytes", "The shards on all nodes together", status.stored_bytes),
        ("repaired_bytes_total", "Shard payload rebuilt", repairs.repaired_bytes),
        (
            "inter_rack_bytes_total",
            "Repair traffic between racks",
            repairs.traffic.inter_rack_bytes,
        ),
        ("intra_rack_bytes_total", "Repair traffic within racks", repairs.traffic.intra_rack_bytes),
        (
            "disk_read_bytes_total",
            "Shard payload read for repairs",
            repairs.traffic.disk_read_bytes,
        ),
        (
            "bound_bytes_total",
            "The least inter-rack traffic that the repairs allowed",
            repairs.bound_bytes,
        ),
        (
            "reed_solomon_bytes_total",
            "What Reed-Solomon would have sent between racks",
            repairs.reed_solomon_bytes,
        ),
    ];
    let mut text = String::new();
    for (name, help, value) in single {
        text += &format!("{}rackfs_{name} {value}\n", heading(name, help));
    }
    text += &heading("node_online", "Whether a node takes reads and writes");
    for node in &status.nodes {
        let is_online = node.state == NodeState::Online;
        text += &format!("rackfs_node_online{{node=\"{}\"}} {}\n", node.name, u8::from(is_online));
    }
    text += &heading("node_slow", "Whether a node is far behind its peers");
    for member in &fs.pool.roster().members {
        let (node, is_slow) = (member.id(), u8::from(member.is_slow()));
        text += &format!("rackfs_node_slow{{node=\"{node}\"}} {is_slow}\n");
    }
    text += &heading("node_missing_bytes", "Shard payload that a node lacks");
    for node in &status.nodes {
        text += &format!(
            "rackfs_node_missing_bytes{{node=\"{}\"}} {}\n",
            node.name, node.missing_bytes
        );
    }
    text += &heading("operation_seconds", "How long the kernel's requests take");
    for (name, times) in daemon.operations.by_name() {
        text += &histogram("operation_seconds", &format!("operation=\"{name}\""), times);
    }
    text += &heading("node_seconds", "How long a node takes to read or to write");
    for node in fs.pool.roster().members.iter().map(|member| member.id()) {
        let latency = fs.pool.latencies.of(node);
        for (call, times) in [("read", &latency.reads), ("write", &latency.writes)] {
            text += &histogram("node_seconds", &format!("node=\"{node}\",call=\"{call}\""), times);
        }
    }
    Ok(text)
}

fn histogram(name: &str, labels: &str, times: &Histogram) -> String {
    let (mut text, mut all) = (String::new(), 0);
    for (bound, count) in times.buckets() {
        let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".into() };
        text += &format!("rackfs_{name}_bucket{{{labels},le=\"{bound}\"}} {count}\n");
        all = count;
    }
    text += &format!("rackfs_{name}_sum{{{labels}}} {}\n", times.total().seconds);
    text + &format!("rackfs_{name}_count{{{labels}}} {all}\n")
}

fn heading(name: &str, help: &str) -> String {
    let kind = match name {
        "operation_seconds" | "node_seconds" => "histogram",
        _ if name.ends_with("_total") => "counter",
        _ => "gauge",
    };
    format!("# HELP rackfs_{name} {help}\n# TYPE rackfs_{name} {kind}\n")
}
