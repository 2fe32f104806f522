//! `rackfs init`

use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;

use anyhow::{Context, anyhow, ensure};
use nix::unistd::{getegid, geteuid};

use super::outlook::Outlook;
use super::output::print;
use super::shape::ShapeArgs;
use crate::daemon::mount_point;
use crate::fs::{Caller, Fs};
use crate::meta::{locate_database, prepare_database};
use crate::pool::{Config, DEFAULT_NODE_TIMEOUT, Pool, RackConfig, Servers, stored_path};
use crate::rack::remote::HostPort;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory for the pool's config and repair log, and by default for its nodes
    pool: PathBuf,
    /// Nodes that are each a rack of their own: empty or absent directories, one on each disk
    #[arg(value_name = "DISK", conflicts_with = "rack_list")]
    disks: Vec<PathBuf>,
    #[command(flatten)]
    shape: ShapeArgs,
    /// One rack: its nodes, each an empty or absent directory, or its server; repeat it for every rack
    #[arg(long = "rack", value_name = "PATH,PATH,…|HOST:PORT", help_heading = "Racks")]
    rack_list: Vec<String>,
    /// The directory that `rackfs keys` wrote, if the racks are servers
    #[arg(long, value_name = "DIR", requires = "rack_list", help_heading = "Racks")]
    keys: Option<PathBuf>,
    /// Keep the metadata in PostgreSQL, so that many machines can mount the pool; a URL or keyword
    /// string as for psql, whose password comes from PGPASSWORD or ~/.pgpass
    #[arg(long, value_name = "postgres://USER@HOST/DATABASE", help_heading = "Metadata")]
    metadata: Option<String>,
    /// Go on even if a node's path looks mistyped, its disk is not mounted, or it is too small
    #[arg(long, help_heading = "Racks")]
    force: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let directory = mount_point::pool_directory(&args.pool)?;
    let keys = args.keys.map(absolute).transpose()?;
    let racks = match &keys {
        Some(keys) => ask_servers(&args.rack_list, keys),
        None if args.disks.is_empty() => {
            args.rack_list.iter().map(|rack| parse_rack(&directory, rack)).collect()
        }
        None => args.disks.iter().map(|disk| parse_disk(&directory, disk)).collect(),
    }?;
    let shape = match args.disks.len() {
        0 => args.shape.on_racks(&racks.iter().map(|rack| rack.nodes.len()).collect::<Vec<_>>()),
        disks => args.shape.on_disks(disks),
    }?;
    let racks = (!racks.is_empty()).then_some(racks);
    let keys = keys.map(|keys| stored_path(&directory, &keys));
    // Parsed here, as clap would repeat a refused URL, password and all.
    let metadata = args.metadata.map(locate_database).transpose().map_err(anyhow::Error::msg)?;
    metadata.as_ref().map(prepare_database).transpose()?;
    let config = Config { keys, metadata, ..Config::new(&shape, racks) };

    let pool = Pool::create(&directory, config.clone(), args.force)?;
    let fs = Fs::create(pool, Caller { uid: geteuid().as_raw(), gid: getegid().as_raw() })?;
    config.save(&directory)?;
    let outlook = Outlook::new(&shape)?.on_nodes(&fs.pool.node_sizes(), &fs.pool.capacity());
    let notes = [outlook.advice(), shape.advice()].into_iter().flatten().chain(fs.pool.cautions());
    let notes: String = notes.map(|note| format!("Note: {note}.\n")).collect();
    print(&format!("Made {directory:?}.\n{outlook}{notes}"))?;
    if config.metadata.is_some() {
        print(super::metadata::DURABILITY)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn ask_servers(racks: &[String], keys: &Path) -> anyhow::Result<Vec<RackConfig>> {
    let addresses: Result<_, _> = racks.iter().map(|rack| rack.parse()).collect();
    let addresses =
        addresses.map_err(|error| anyhow!("{error}; with --keys, every rack is a server"))?;
    Servers::new(addresses, keys, DEFAULT_NODE_TIMEOUT)?.for_new_pool()
}

fn parse_disk(pool: &Path, disk: &Path) -> anyhow::Result<RackConfig> {
    let text = disk.to_string_lossy();
    ensure!(
        text.parse::<HostPort>().is_err(),
        "{text} is a server, which is given as --rack {text} with --keys DIR; for a directory, write ./{text}"
    );
    ensure!(
        !text.contains(',') || disk.exists(),
        "{disk:?} has a comma; separate disks with spaces, or give the nodes of one rack with --rack"
    );
    let path = absolute(disk).with_context(|| format!("{disk:?} is not a path"))?;
    Ok(RackConfig { address: None, nodes: vec![stored_path(pool, &path)] })
}

fn parse_rack(pool: &Path, paths: &str) -> anyhow::Result<RackConfig> {
    ensure!(
        paths.parse::<HostPort>().is_err(),
        "--rack {paths} is a server, which needs --keys DIR; for a directory, write ./{paths}"
    );
    let node = |path: &str| {
        ensure!(
            !path.is_empty(),
            "--rack {paths:?} has an empty path; separate the paths with single commas"
        );
        ensure!(
            !path.starts_with('~'),
            "the shell has not expanded the ~ of {path:?}; write $HOME in its place"
        );
        ensure!(
            !path.starts_with(char::is_whitespace),
            "--rack {paths:?} has a space after a comma; leave it out"
        );
        Ok(stored_path(pool, &absolute(path).with_context(|| format!("{path:?} is not a path"))?))
    };
    Ok(RackConfig {
        address: None,
        nodes: paths.split(',').map(node).collect::<anyhow::Result<_>>()?,
    })
}
