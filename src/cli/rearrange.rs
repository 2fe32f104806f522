//! `rackfs remove`, `balance` and `reshape`

use std::process::ExitCode;

use bytesize::ByteSize;

use super::output::{plain, print};
use super::shape::CodeArgs;
use super::{PoolArg, heal};
use crate::daemon::Request;
use crate::rack::NodeId;
use crate::upkeep::{Order, Rearranged, Reshaping};
use crate::words::duration;

const IF_INTERRUPTED: &str = "It is safe to interrupt: a mount goes on in the background, and \
                              running it again waits for the rest.";

#[derive(clap::Args)]
#[command(after_help = IF_INTERRUPTED)]
pub(crate) struct RemoveArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// As `status` names it: rack1/node2, or rack1 for all its nodes
    #[arg(value_name = "NODE|RACK", value_parser = parse_target)]
    target: (u16, Option<u16>),
    /// Keep it after all; what has moved stays where it is now
    #[arg(long, conflicts_with = "dry_run")]
    cancel: bool,
    /// Say what would move, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
#[command(after_help = IF_INTERRUPTED)]
pub(crate) struct BalanceArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// Say what would move, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
#[command(
    after_help = IF_INTERRUPTED,
    mut_arg("stripe", |arg| arg.help("The racks of a stripe and its nodes in each, such as 5x3 [default: as now]")),
    mut_arg("parity", |arg| arg.help("Nodes that may be lost; never fewer than now [default: as now]")),
    mut_arg("code", |arg| arg.help("The erasure code [default: as now]"))
)]
pub(crate) struct ReshapeArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// Say what would be rewritten, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    code: CodeArgs,
}

pub(super) fn parse_rack_name(text: &str) -> Result<u16, String> {
    let number =
        text.trim_end_matches('/').strip_prefix("rack").and_then(|number| number.parse().ok());
    number.ok_or_else(|| format!("{text:?} is not a rack's name, such as rack1"))
}

fn parse_target(text: &str) -> Result<(u16, Option<u16>), String> {
    let node = text.parse().map(|NodeId { rack, position }| (rack, Some(position)));
    node.or_else(|_| parse_rack_name(text).map(|rack| (rack, None))).map_err(|_| {
        "give a name that `rackfs status` shows, such as rack1/node2 or rack1, and not a path"
            .into()
    })
}

pub(super) fn ask(pool: &PoolArg, order: Order, is_dry_run: bool) -> anyhow::Result<Rearranged> {
    let answer: Rearranged = pool.ask(&Request::Rearrange { order, is_dry_run })?;
    answer.warnings.iter().for_each(|warning| eprintln!("rackfs: warning: {}", plain(warning)));
    Ok(answer)
}

pub(crate) fn remove(
    RemoveArgs { pool, target: (rack, position), cancel, dry_run }: RemoveArgs,
) -> anyhow::Result<ExitCode> {
    let answer = ask(&pool, Order::Remove { rack, position, cancel }, dry_run)?;
    let verb = if cancel {
        "Keeping"
    } else if dry_run {
        "Would remove"
    } else {
        "Removed"
    };
    let mut lines: Vec<_> = answer
        .nodes
        .iter()
        .map(|(node, path)| format!("{verb} {node} at {}.", plain(path)))
        .collect();
    if lines.is_empty() {
        lines.push("It has been removed already.".into());
    } else if !cancel {
        lines.extend(moves(&answer, dry_run));
    }
    finish(&answer, lines)
}

pub(crate) fn balance(BalanceArgs { pool, dry_run }: BalanceArgs) -> anyhow::Result<ExitCode> {
    let answer = ask(&pool, Order::Balance, dry_run)?;
    let mut lines = moves(&answer, dry_run);
    if answer.copied.bytes > 0 {
        lines.push(format!("An exact balance needed at least {}.", ByteSize(answer.planned.bytes)));
    } else if answer.planned.bytes > 0 {
        lines.push(match dry_run {
            true => "Only whole shards move, so with little data it may be less, or none.".into(),
            false => "The nodes are as even as whole shards allow.".into(),
        });
    }
    finish(&answer, lines)
}

pub(crate) fn reshape(
    ReshapeArgs { pool, dry_run, code }: ReshapeArgs,
) -> anyhow::Result<ExitCode> {
    let CodeArgs { stripe, parity, helper_racks, code } = code;
    let has_flags = stripe.is_some() || parity.or(helper_racks).is_some() || code.is_some();
    let reshaping = Reshaping {
        rack_sizes: stripe.map(|stripe| stripe.rack_sizes()),
        parity,
        code,
        helper_racks,
    };
    let answer = ask(&pool, Order::Reshape(reshaping), dry_run)?;
    let line = match dry_run {
        true => {
            format!("Would rewrite up to {} as {}.", ByteSize(answer.planned.bytes), answer.shape)
        }
        false => format!(
            "Rewrote {} in {}. The shape is {}.",
            ByteSize(answer.compacted_bytes),
            duration(answer.seconds),
            answer.shape
        ),
    };
    let mut lines = vec![line];
    if !has_flags && answer.planned.bytes + answer.compacted_bytes == 0 {
        lines.push("For another shape, give --stripe, --parity or --code.".into());
    }
    finish(&answer, lines)
}

fn moves(answer: &Rearranged, is_dry_run: bool) -> Vec<String> {
    let moved = if is_dry_run { answer.planned } else { answer.copied };
    let [all, across] = [moved.bytes, moved.inter_rack_bytes].map(ByteSize);
    let copies = match is_dry_run {
        true => format!("Would move about {all}, {across} of it across racks."),
        false => {
            format!("Copied {all} in {}, {across} of it across racks.", duration(answer.seconds))
        }
    };
    let repairs = (answer.repairs.written_back_bytes > 0)
        .then(|| heal::summary(&answer.repairs, answer.seconds));
    [copies].into_iter().chain(repairs).collect()
}

pub(super) fn room(answer: &Rearranged) -> String {
    let [before, after] = answer.usable_bytes.map(|bytes| ByteSize(bytes).to_string());
    if before == after {
        format!("Usable room: {after}.")
    } else {
        format!("Usable room: {after}, from {before}.")
    }
}

fn finish(answer: &Rearranged, mut lines: Vec<String>) -> anyhow::Result<ExitCode> {
    lines.push(room(answer));
    if answer.has_database
        && answer.copied.bytes + answer.compacted_bytes + answer.repairs.written_back_bytes > 0
    {
        lines.push("Note: backups of the metadata name the old places; make a new one.".into());
    }
    print(&lines.join("\n"))?;
    Ok(ExitCode::SUCCESS)
}
