//! `rackfs replace`

use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use super::{PoolArg, status};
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
}

pub(crate) fn run(Args { pool, node, path }: Args) -> anyhow::Result<ExitCode> {
    status::show(
        &pool.ask(&Request::Replace { node, path: path.map(absolute).transpose()? })?,
        false,
    )
}
