//! `rackfs heal`

use std::process::ExitCode;

use super::{PoolArg, status};
use crate::daemon::Request;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    pool: PoolArg,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    status::show(&args.pool.ask(&Request::Heal)?, false)
}
