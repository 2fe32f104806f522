//! `rackfs status`

use std::process::ExitCode;

use anyhow::bail;
use bytesize::ByteSize;

use super::ReportArgs;
use super::output::{exit_code, list, paint, plain, print_either};
use crate::daemon::{self, Request, mount_point};
use crate::pool::NodeState;
use crate::upkeep::{Health, NodeStatus, Status};
use crate::words::count;

const UNKNOWN: &str = "unknown";

pub(super) fn run(args: ReportArgs) -> anyhow::Result<ExitCode> {
    let mut status: Status = args.pool.ask(&Request::Status)?;
    status.dead_mounts = daemon::dead_mounts(&mount_point::existing_pool(&args.pool.pool)?)?;
    let code = show(&status, args.json)?;
    match status.dead_mounts.first() {
        Some(point) if status.state == Health::Healthy => {
            bail!("the mount at {point:?} has lost its daemon; mount the pool there again")
        }
        _ => Ok(code),
    }
}

pub(super) fn show(status: &Status, json: bool) -> anyhow::Result<ExitCode> {
    print_either(status, json, as_text)?;
    match &status.problem {
        // The status for lost data would say more than is known.
        Some(problem) if !status.knows("state") => bail!("{problem}"),
        _ => Ok(exit_code(status.state)),
    }
}

pub(super) fn health_word(health: Health) -> String {
    match health {
        Health::Healthy => paint(health, "healthy"),
        Health::Degraded => paint(health, "degraded"),
        Health::Failed => paint(health, "failed"),
    }
}

fn as_text(status: &Status) -> String {
    let facts: String =
        facts(status).iter().map(|(name, fact)| format!("{name:<12}{fact}\n")).collect();
    let cautions: Vec<String> = status.cautions.iter().map(|caution| plain(caution)).collect();
    let troubles: Vec<String> =
        status.nodes.iter().filter_map(|node| trouble(status, node)).collect();
    let is_away = |node: &NodeStatus| matches!(node.state, NodeState::Dead | NodeState::NotMounted);
    let damaged = match status.nodes.iter().any(is_away) {
        true => "Beyond repair, unless nodes return",
        false => "Damaged beyond repair",
    };
    format!(
        "{facts}\n{}{}{}{}{}",
        table(status),
        list("Take note", &cautions),
        list("Nodes", &troubles),
        list("Errors in the metadata, at the last scrub", &status.metadata_errors),
        list(damaged, &status.damaged_files)
    )
}

fn facts(status: &Status) -> Vec<(&str, String)> {
    let if_known = |field, fact| if status.knows(field) { fact } else { UNKNOWN.to_owned() };
    let mut facts = vec![
        ("state", if_known("state", health_word(status.state))),
        ("shape", status.shape.clone()),
    ];
    if status.unreshaped_bytes > 0 {
        facts.push((
            "reshaping",
            format!("{} is still in an earlier shape", ByteSize(status.unreshaped_bytes)),
        ));
    }
    facts.extend(status.problem.clone().map(|problem| ("problem", problem)));
    facts.extend(status.history.clone().map(|notice| ("history", notice)));
    facts.push(("mounted", mounts(status)));
    facts.push(("can lose", if_known("tolerates_nodes", tolerance(status))));
    facts.push(("writes", writes(status).unwrap_or(UNKNOWN.into())));
    facts.push(("missing", if_known("missing_bytes", size(Some(status.missing_bytes)))));
    if let left @ 1.. = status.unchecked_segments {
        let left = count(left as usize, "segment");
        facts.push(("looking", format!("not finished: {left} to go, so more may be missing")));
    }
    let [live, reclaimable, free] =
        [status.live_bytes, status.reclaimable_bytes, status.free_bytes].map(ByteSize);
    let space = format!("{live} live, {reclaimable} reclaimable, {free} free");
    facts.push(("space", if_known("live_bytes", space)));
    if status.compresses || status.saved_bytes > 0 {
        facts.push(("compression", if_known("saved_bytes", compression(status))));
    }
    facts.extend(status.is_encrypted.then(|| ("encrypted", "yes".into())));
    if status.snapshot_bytes > 0 {
        let bytes = ByteSize(status.snapshot_bytes);
        facts.push(("snapshots", format!("{bytes} of the live data is in no file any more")));
    }
    facts.push(("usable", size(status.usable_bytes)));
    if let Some(bytes @ 1..) = status.stranded_bytes {
        facts.push((
            "stranded",
            format!("{}, on nodes larger than the others can match", ByteSize(bytes)),
        ));
    }
    if status.unclaimed_bytes > 0 {
        let bytes = ByteSize(status.unclaimed_bytes);
        facts.push((
            "unclaimed",
            format!("{bytes} of shards, kept for `keep_unclaimed_days` or for a backup"),
        ));
    }
    let scrub = status
        .last_scrub
        .as_ref()
        .map(|scrub| format!("{}, {} bad", scrub.time, ByteSize(scrub.tally.bad_bytes)));
    facts.push(("last scrub", if_known("last_scrub", scrub.unwrap_or("never".into()))));
    for job in status.jobs.iter().filter(|job| job.total_bytes > 0) {
        facts.push((
            &job.job,
            format!("{} of {} done", ByteSize(job.done_bytes), ByteSize(job.total_bytes)),
        ));
    }
    facts
}

fn size(bytes: Option<u64>) -> String {
    bytes.map_or(UNKNOWN.into(), |bytes| ByteSize(bytes).to_string())
}

fn compression(&Status { live_bytes, saved_bytes, compresses, .. }: &Status) -> String {
    let percent = 100.0 * saved_bytes as f64 / live_bytes.max(1) as f64;
    let setting = if compresses { "on" } else { "off for new data" };
    format!("{setting}; it saves {}, {percent:.0}% of the live data", ByteSize(saved_bytes))
}

fn mounts(status: &Status) -> String {
    let live = status.mount_point.iter().map(|point| format!("at {point:?}"));
    let dead = status.dead_mounts.iter();
    let dead = dead
        .map(|point| format!("at {point:?}, but {}", paint(Health::Failed, "its daemon has died")));
    let mounts: Vec<_> = live.chain(dead).collect();
    if mounts.is_empty() { "no".into() } else { mounts.join("; ") }
}

fn tolerance(status: &Status) -> String {
    let disks = match status.tolerates_disks {
        Some(disks) if disks >= status.tolerates_nodes => String::new(),
        Some(0) => ", but no disk, since nodes share them".into(),
        Some(disks) => format!(", but only {}, since nodes share them", count(disks, "disk")),
        None => "; whether nodes share disks is unknown".into(),
    };
    let nodes = count(status.tolerates_nodes, "more node");
    format!("{nodes} or {}{disks}", count(status.tolerates_racks, "more rack"))
}

fn writes(status: &Status) -> Option<String> {
    let (needed, writable) = (status.write_quorum?, status.writable_nodes?);
    let outlook = match writable.checked_sub(needed) {
        None => "so they fail".into(),
        Some(0) => "so the next loss stops them".into(),
        Some(spare) => format!("so they stop when {} more are out", spare + 1),
    };
    Some(format!("need {} and have {writable}, {outlook}", count(needed, "node")))
}

/// A line for each node.
fn table(status: &Status) -> String {
    let word = |node: &NodeStatus| match node.state {
        NodeState::Online if !status.knows("missing_bytes") => (Health::Healthy, "online".into()),
        _ => node.condition(),
    };
    let names = status.nodes.iter().map(|node| node.name.len()).max().unwrap_or(0);
    let words = status.nodes.iter().map(|node| word(node).1.len()).fold("state".len(), usize::max);
    let row = |node: &NodeStatus| {
        let (health, word): (_, String) = word(node);
        let (name, word) = (&node.name, paint(health, &format!("{word:<words$}")));
        let (used, total, path) =
            (size(node.used_bytes), size(node.total_bytes), plain(&node.path));
        format!("{name:<names$} {word}{used:>12}{total:>12}  {path}\n")
    };
    let rows: String = status.nodes.iter().map(row).collect();
    format!("{:<names$} {:<words$}{:>12}{:>12}  path\n{rows}", "node", "state", "used", "size")
}

fn trouble(status: &Status, node: &NodeStatus) -> Option<String> {
    let mut notes = Vec::new();
    notes.extend(
        (node.missing_bytes > 0).then(|| format!("lacks {}", ByteSize(node.missing_bytes))),
    );
    notes.extend(
        (node.lacks_journal && node.state.is_readable()).then(|| "lacks the journal".into()),
    );
    notes.extend((!node.detail.is_empty()).then(|| node.detail.clone()));
    notes.extend(match node.state {
        // Without the metadata, nothing can be healed.
        _ if node.is_whole() || !status.knows("missing_bytes") => None,
        NodeState::Wiped if node.is_too_small => None,
        NodeState::Online | NodeState::Wiped | NodeState::Unlabelled => {
            Some("`rackfs heal` fills it".into())
        }
        _ => None,
    });
    (!notes.is_empty()).then(|| {
        format!("{} at {:?} is {}: {}", node.name, node.path, node.state, notes.join("; "))
    })
}
