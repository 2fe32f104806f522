//! `rackfs status`

use std::collections::BTreeMap;
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};
use bytesize::ByteSize;

use super::ReportArgs;
use super::output::{count, exit_code, list, print_either};
use crate::daemon::Request;
use crate::pool::NodeState;
use crate::upkeep::{Health, NodeStatus, Status};

pub(super) fn run(args: ReportArgs) -> anyhow::Result<ExitCode> {
    show(&args.pool.ask(&Request::Status)?, args.json)
}

pub(super) fn show(status: &Status, json: bool) -> anyhow::Result<ExitCode> {
    print_either(status, json, as_text)?;
    Ok(exit_code(status.state))
}

pub(super) fn health_word(health: Health) -> String {
    match health {
        Health::Healthy => paint(AnsiColor::Green, "healthy"),
        Health::Degraded => paint(AnsiColor::Yellow, "degraded"),
        Health::Failed => paint(AnsiColor::Red, "failed"),
    }
}

fn paint(colour: AnsiColor, text: &str) -> String {
    let style = Style::new().fg_color(Some(colour.into()));
    format!("{style}{text}{style:#}")
}

fn as_text(status: &Status) -> String {
    let mut facts = vec![("state", health_word(status.state)), ("shape", status.shape.clone())];
    facts.extend(status.problem.clone().map(|problem| ("problem", problem)));
    facts.extend(status.history.clone().map(|notice| ("history", notice)));
    facts.push((
        "mounted",
        status.mount_point.as_ref().map_or("no".into(), |point| format!("at {point:?}")),
    ));
    let tolerance = format!(
        "{} or {}",
        count(status.tolerates_nodes, "more node"),
        count(status.tolerates_racks, "more rack")
    );
    facts.push(("can lose", tolerance));
    facts.push(("missing", ByteSize(status.missing_bytes).to_string()));
    let [live, reclaimable, free] =
        [status.live_bytes, status.reclaimable_bytes, status.free_bytes].map(ByteSize);
    facts.push(("space", format!("{live} live, {reclaimable} reclaimable, {free} free")));
    if status.unclaimed_bytes > 0 {
        let bytes = ByteSize(status.unclaimed_bytes);
        facts.push(("unclaimed", format!("{bytes} of shards, kept for `keep_unclaimed_days`")));
    }
    let scrub = status
        .last_scrub
        .as_ref()
        .map(|scrub| format!("{}, {} bad", scrub.time, ByteSize(scrub.tally.bad_bytes)));
    facts.push(("last scrub", scrub.unwrap_or("never".into())));
    for job in status.jobs.iter().filter(|job| job.total_bytes > 0) {
        facts.push((
            &job.job,
            format!("{} of {} done", ByteSize(job.done_bytes), ByteSize(job.total_bytes)),
        ));
    }
    let facts: String = facts.iter().map(|(name, fact)| format!("{name:<12}{fact}\n")).collect();
    let troubles: Vec<String> = status.nodes.iter().filter_map(trouble).collect();
    format!(
        "{facts}\n{}{}{}",
        map(&status.nodes),
        list("Nodes", &troubles),
        list("Damaged beyond repair", &status.damaged_files)
    )
}

/// A line for each rack, with a cell for each node.
fn map(nodes: &[NodeStatus]) -> String {
    let cell = |node: &NodeStatus| match node.state {
        NodeState::Online if node.is_whole() => (AnsiColor::Green, "ok".into()),
        NodeState::Online => (AnsiColor::Yellow, "incomplete".into()),
        state if state.is_readable() => (AnsiColor::Yellow, state.to_string()),
        state => (AnsiColor::Red, state.to_string()),
    };
    let width = nodes.iter().map(|node| cell(node).1.len()).max().unwrap_or(0);
    let mut racks: BTreeMap<u16, Vec<String>> = BTreeMap::new();
    for node in nodes {
        let (colour, word): (_, String) = cell(node);
        let name = node.name.strip_prefix(&format!("rack{}/", node.rack)).unwrap_or(&node.name);
        racks
            .entry(node.rack)
            .or_default()
            .push(format!("{name} {}", paint(colour, &format!("{word:<width$}"))));
    }
    racks
        .iter()
        .map(|(rack, cells)| format!("{:<12}{}\n", format!("rack{rack}"), cells.join("   ")))
        .collect()
}

fn trouble(node: &NodeStatus) -> Option<String> {
    let mut notes = Vec::new();
    notes.extend(
        (node.missing_bytes > 0).then(|| format!("lacks {}", ByteSize(node.missing_bytes))),
    );
    notes.extend(
        (node.lacks_journal && node.state.is_readable()).then(|| "lacks the journal".into()),
    );
    notes.extend((!node.detail.is_empty()).then(|| node.detail.clone()));
    notes.extend(match node.state {
        _ if node.is_whole() => None,
        NodeState::Online | NodeState::Wiped | NodeState::Unlabelled => {
            Some("`rackfs heal` fills it".into())
        }
        _ => None,
    });
    (!notes.is_empty()).then(|| {
        format!("{} at {:?} is {}: {}", node.name, node.path, node.state, notes.join("; "))
    })
}
