//! `rackfs metadata`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};

use super::output::print;
use crate::daemon::{self, Client, mount_point};
use crate::meta::{locate_database, transfer};
use crate::pool::{Config, DatabaseUrl, Options};
use crate::store::Store;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Move the metadata of an unmounted pool into PostgreSQL, or back; no data is touched
    Move {
        /// The pool's directory
        pool: PathBuf,
        /// postgres://USER@HOST/DATABASE or a keyword string as for psql, or journal
        to: String,
    },
    /// Copy the metadata from PostgreSQL to the nodes, in place of the last copy
    ///
    /// A snapshot keeps the data that the copy names, until the next backup.
    Backup {
        /// The pool's directory, or its mount point
        pool: PathBuf,
    },
    /// After losing the database, go back to the copy on the nodes
    ///
    /// It is refused while the database still holds the pool. Later changes are left out, and
    /// their shards are kept for keep_unclaimed_days. If the database comes back, it can be
    /// mounted only with -o ro.
    Restore {
        /// The pool's directory
        pool: PathBuf,
        /// Go on from the database in the config instead: to undo a restore, or after the nodes
        /// were restored from a backup. Any other nodes that used that database are fenced
        #[arg(long)]
        from_database: bool,
    },
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (Args::Move { pool, .. } | Args::Backup { pool } | Args::Restore { pool, .. }) = &args;
    let directory = &mount_point::existing_pool(pool)?;
    let from = Config::load(directory)?.metadata;
    let report = match args {
        Args::Move { to, .. } if to == "journal" => {
            let url = from.context("the metadata is in the journal already")?;
            let store = open_unmounted(directory)?;
            transfer::move_to_journal(&store, &url, &|| store.pool.set_metadata(None))?;
            "The metadata is in the journal. Only one mount can use the pool now.".into()
        }
        Args::Move { to, .. } if !to.contains([':', '=']) => {
            bail!(
                "{to:?} is neither `journal` nor a database such as postgres://USER@HOST/DATABASE"
            )
        }
        Args::Move { to, .. } => {
            let url = locate_database(to).map_err(|cause| anyhow!(cause))?;
            if let Some(from) = from {
                bail!(
                    "the metadata is in {from} already; to change databases, first move it to the journal"
                );
            }
            let store = open_unmounted(directory)?;
            transfer::move_to_database(&store, &url, &|| store.pool.set_metadata(Some(&url)))?;
            format!("The metadata is in {url}. {DURABILITY}")
        }
        Args::Backup { .. } => {
            let url = from.context(
                "the metadata is in the journal, which lies on the nodes already; only a pool on \
                 PostgreSQL needs this backup",
            )?;
            let name = back_up(directory, &url)?;
            format!(
                "The nodes hold a copy of the metadata. Its data is kept until the next backup, \
                 or until the snapshot {name} is deleted."
            )
        }
        Args::Restore { from_database: true, .. } => {
            let url = from.context("rackfs.toml names no database; add it as `metadata`")?;
            transfer::restore_from_database(&open_unmounted(directory)?, &url)
                .context("cannot restore")?;
            format!("The metadata is in {url}. `rackfs scrub` names any files whose data is gone.")
        }
        Args::Restore { .. } => {
            let store = open_unmounted(directory)?;
            let time = transfer::restore(&store, &|| store.pool.set_metadata(None))
                .context("cannot restore")?;
            match time {
                Some(time) => format!(
                    "The metadata is in the journal, as of {time}. `rackfs scrub` names any files whose data is gone."
                ),
                None => {
                    "The metadata is in the journal, as of its last commit; no backup was used."
                        .into()
                }
            }
        }
    };
    print(&report)?;
    Ok(ExitCode::SUCCESS)
}

pub(super) const DURABILITY: &str =
    "The files cannot be found without that database: replicate it and back it up.";

/// Returns the name of the backup's snapshot.
pub(super) fn back_up(directory: &Path, url: &DatabaseUrl) -> anyhow::Result<String> {
    Ok(transfer::back_up(&open(directory)?, url)?.name)
}

fn open(directory: &Path) -> anyhow::Result<Arc<Store>> {
    Ok(Store::new(daemon::open_pool(directory, Options::WRITABLE)?))
}

fn open_unmounted(directory: &Path) -> anyhow::Result<Arc<Store>> {
    ensure!(Client::connect(directory)?.is_empty(), "{directory:?} is mounted; unmount it first");
    open(directory)
}
