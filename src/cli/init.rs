//! `rackfs init`

use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use nix::unistd::{getegid, geteuid};

use super::output::{count, print};
use super::shape::ShapeArgs;
use crate::daemon::mount_point;
use crate::fs::{Caller, Fs};
use crate::pool::{Config, Pool, RackConfig};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory for the pool's config and repair log, and by default for its nodes
    pool: PathBuf,
    #[command(flatten)]
    shape: ShapeArgs,
    /// One rack's nodes, each an empty or absent directory; repeat it for every rack
    #[arg(long = "rack", value_name = "PATH,PATH,…")]
    rack_list: Vec<String>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let directory = mount_point::pool_directory(&args.pool)?;
    let racks = args
        .rack_list
        .iter()
        .map(|rack| parse_rack(&directory, rack))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let racks = (!racks.is_empty()).then_some(racks);
    let sizes: Option<Vec<usize>> =
        racks.as_ref().map(|racks| racks.iter().map(|rack| rack.nodes.len()).collect());
    let shape = args.shape.shape(sizes.as_deref())?;
    let config = Config::new(&shape, racks);

    let pool = Pool::create(&directory, config.clone())?;
    Fs::create(pool, Caller { uid: geteuid().as_raw(), gid: getegid().as_raw() })?;
    config.save(&directory)?;
    print(&format!(
        "Made {directory:?}: {shape}.\nIt takes {:.2} times the size of its data, and survives the loss of any {}.\n{}",
        shape.nodes() as f64 / shape.data_nodes() as f64,
        count(shape.parity(), "node"),
        shape.advice().unwrap_or_default(),
    ))?;
    Ok(ExitCode::SUCCESS)
}

fn parse_rack(pool: &Path, paths: &str) -> anyhow::Result<RackConfig> {
    let node = |path: &str| {
        ensure!(
            !path.is_empty(),
            "--rack {paths:?} has an empty path; separate the paths with single commas"
        );
        Ok(Pool::stored_path(
            pool,
            &absolute(path).with_context(|| format!("{path:?} is not a path"))?,
        ))
    };
    Ok(RackConfig { nodes: paths.split(',').map(node).collect::<anyhow::Result<_>>()? })
}
