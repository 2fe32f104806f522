//! `rackfs recover`

use std::fs;
use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::output::print;
use crate::daemon::mount_point;
use crate::pool::{self, CONFIG_FILE, Config, DEFAULT_NODE_TIMEOUT, Servers, stored_path};
use crate::rack::remote::HostPort;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory to write rackfs.toml in
    pool: PathBuf,
    /// Any of the pool's nodes [default: those inside POOL]
    #[arg(value_name = "NODE_PATH")]
    nodes: Vec<PathBuf>,
    /// Any of the pool's servers, if it has them; repeat it for each whose address has changed
    #[arg(long = "rack", value_name = "HOST:PORT", requires = "keys", conflicts_with = "nodes")]
    racks: Vec<HostPort>,
    /// The directory with the pool's ca.pem, cert.pem and key.pem
    #[arg(long, value_name = "DIR", requires = "racks")]
    keys: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let directory = mount_point::pool_directory(&args.pool)?;
    let path = directory.join(CONFIG_FILE);
    ensure!(!path.exists(), "{path:?} exists; move it away to have it rebuilt");
    let nodes = args.nodes.iter().map(absolute).collect::<Result<Vec<_>, _>>()?;
    let config = match args.keys.map(absolute).transpose()? {
        Some(keys) => {
            let servers = Servers::new(args.racks, &keys, DEFAULT_NODE_TIMEOUT)?;
            let keys = Some(stored_path(&directory, &keys));
            Config { keys, ..pool::recover_served_config(&servers)? }
        }
        None => pool::recover_config(&directory, nodes)?,
    };
    fs::create_dir_all(&directory).with_context(|| format!("cannot create {directory:?}"))?;
    config.save(&directory)?;
    print(&format!(
        "Wrote {path:?}: {}. `rackfs status` shows which nodes it finds.",
        config.shape()?
    ))?;
    Ok(ExitCode::SUCCESS)
}
