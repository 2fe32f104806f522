//! `rackfs recover`

use std::fs;
use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::output::print;
use crate::daemon::mount_point;
use crate::pool::{self, CONFIG_FILE};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory to write rackfs.toml in
    pool: PathBuf,
    /// Any of the pool's nodes [default: those inside POOL]
    #[arg(value_name = "NODE_PATH")]
    nodes: Vec<PathBuf>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let directory = mount_point::pool_directory(&args.pool)?;
    let path = directory.join(CONFIG_FILE);
    ensure!(!path.exists(), "{path:?} exists; move it away to have it rebuilt");
    let nodes = args.nodes.iter().map(absolute).collect::<Result<Vec<_>, _>>()?;
    let config = pool::recover_config(&directory, nodes)?;
    fs::create_dir_all(&directory).with_context(|| format!("cannot create {directory:?}"))?;
    config.save(&directory)?;
    print(&format!(
        "Wrote {path:?}: {}. `rackfs status` shows which nodes it finds.",
        config.shape()?
    ))?;
    Ok(ExitCode::SUCCESS)
}
