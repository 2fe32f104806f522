//! `rackfs init`

use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;

use anyhow::anyhow;
use nix::unistd::{getegid, geteuid};

use super::outlook::Outlook;
use super::output::print;
use super::places::{check_one_form, parse_disk, parse_rack};
use super::secrets;
use super::shape::ShapeArgs;
use crate::daemon::mount_point;
use crate::fs::{Caller, Fs};
use crate::meta::{locate_database, prepare_database};
use crate::mounts;
use crate::pool::{
    Compression, Config, DEFAULT_NODE_TIMEOUT, Pool, RackConfig, Servers, stored_path,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory for the pool's config and repair log, and by default for its nodes
    pool: PathBuf,
    /// Nodes that are each a rack of their own: empty or absent directories, one on each disk
    #[arg(value_name = "DISK")]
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
    /// Compress the files' contents; `compression` in rackfs.toml changes this at any time
    #[arg(long, help_heading = "Contents")]
    compress: bool,
    /// Encrypt contents, names and attributes, for good; it asks for a passphrase
    #[arg(long, help_heading = "Contents")]
    encrypt: bool,
    /// Use what this file holds in place of a passphrase
    #[arg(long, value_name = "FILE", requires = "encrypt", help_heading = "Contents")]
    key_file: Option<PathBuf>,
    /// Go on even if a node's path looks mistyped, its disk is not mounted, or it is too small
    #[arg(long, help_heading = "Racks")]
    force: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    check_one_form(&args.disks, &args.rack_list);
    let directory = mount_point::pool_directory(&args.pool)?;
    // Before anyone is asked for a passphrase, or a database is given a schema.
    Pool::check_vacant(&directory)?;
    let keys = args.keys.map(absolute).transpose()?;
    let listed = |paths: Vec<PathBuf>| RackConfig {
        address: None,
        nodes: paths.iter().map(|path| stored_path(&directory, path)).collect(),
    };
    let mut racks: Vec<_> = match &keys {
        Some(keys) => ask_servers(&args.rack_list, keys),
        None if args.disks.is_empty() => {
            args.rack_list.iter().map(|rack| parse_rack(rack).map(listed)).collect()
        }
        None => args.disks.iter().map(|disk| Ok(listed(vec![parse_disk(disk)?]))).collect(),
    }?;
    let (shape, sizes) = match args.disks.len() {
        0 => args.shape.on_racks(&racks.iter().map(|rack| rack.nodes.len()).collect::<Vec<_>>()),
        disks => args.shape.on_disks(disks),
    }?;
    if racks.is_empty() {
        racks = RackConfig::inside(&sizes);
    }
    let keys = keys.map(|keys| stored_path(&directory, &keys));
    // Parsed here, as clap would repeat a refused URL, password and all.
    let metadata = args.metadata.map(locate_database).transpose().map_err(anyhow::Error::msg)?;
    metadata.as_ref().map(prepare_database).transpose()?;
    let (encrypted, compression) = (args.encrypt, args.compress.then_some(Compression::Zstd));
    let config =
        Config { keys, metadata, encrypted, compression, ..Config::new(&shape, Some(racks)) };
    let secret =
        encrypted.then(|| secrets::new(args.key_file.as_deref(), "--key-file")).transpose()?;

    let pool = Pool::create(&directory, config.clone(), args.force)?;
    pool.vault.offer(secret);
    let fs = Fs::create(pool, Caller { uid: geteuid().as_raw(), gid: getegid().as_raw() })?;
    config.save(&directory)?;
    let outlook =
        Outlook::new(&shape, &sizes)?.on_nodes(fs.pool.room.raw_bytes(), &fs.pool.room.capacity());
    let notes = [note_on_first_path(&directory, &args.disks), outlook.advice(), shape.advice()];
    let notes = notes.into_iter().flatten().chain(fs.pool.cautions());
    let notes: String = notes.map(|note| format!("Note: {note}.\n")).collect();
    print(&format!("Made {directory:?}.\n{outlook}{notes}"))?;
    if config.metadata.is_some() {
        print(super::metadata::DURABILITY)?;
    }
    if encrypted {
        print(
            "Without its passphrase or key file nobody can read this pool: keep a copy elsewhere.",
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Whoever forgets POOL gets a pool of one disk fewer than they meant.
fn note_on_first_path(directory: &Path, disks: &[PathBuf]) -> Option<String> {
    let is_a_disk = mounts::all().ok()?.iter().any(|mount| mount.point == directory);
    (is_a_disk && !disks.is_empty()).then(|| {
        format!(
            "{directory:?} holds only the config and the logs, and the data goes on the {} disks \
             after it; to use it too, empty them all and name a directory for the pool first",
            disks.len()
        )
    })
}

fn ask_servers(racks: &[String], keys: &Path) -> anyhow::Result<Vec<RackConfig>> {
    let addresses: Result<_, _> = racks.iter().map(|rack| rack.parse()).collect();
    let addresses =
        addresses.map_err(|error| anyhow!("{error}; with --keys, every rack is a server"))?;
    Servers::new(addresses, keys, DEFAULT_NODE_TIMEOUT)?.for_new_pool()
}
