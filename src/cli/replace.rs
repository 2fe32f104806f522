//! `rackfs replace`

use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use super::{PoolArg, heal};
use crate::daemon::Request;
use crate::rack::NodeId;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The node, as `status` names it: rack1/node2, for example
    node: NodeId,
    /// An empty directory on the new disk [default: the node's present path]
    path: Option<PathBuf>,
    /// Go on even if the path is on the system disk, on another node's disk, or too small
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(Args { pool, node, path, force }: Args) -> anyhow::Result<ExitCode> {
    let path = path.map(absolute).transpose()?;
    heal::show(&pool.ask(&Request::Replace { node, path, force })?)
}
