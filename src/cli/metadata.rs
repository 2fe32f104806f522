//! `rackfs metadata`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};

use super::output::print;
use crate::daemon::{self, Client, mount_point};
use crate::meta::transfer;
use crate::pool::{Config, DatabaseUrl, Options};
use crate::store::Store;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Move the metadata of an unmounted pool into PostgreSQL, or back; no data is touched
    Move {
        /// The pool's directory
        pool: PathBuf,
        /// postgres://USER@HOST/DATABASE, or journal
        to: String,
    },
    /// Copy the metadata from PostgreSQL to the nodes, in place of the last copy
    Backup {
        /// The pool's directory, or its mount point
        pool: PathBuf,
    },
    /// After losing the database, go back to the copy on the nodes; all later changes are lost
    Restore {
        /// The pool's directory
        pool: PathBuf,
    },
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (Args::Move { pool, .. } | Args::Backup { pool } | Args::Restore { pool }) = &args;
    let directory = &mount_point::existing_pool(pool)?;
    let from = Config::load(directory)?.metadata;
    let report = match args {
        Args::Move { to, .. } if to == "journal" => {
            let url = from.context("the metadata is in the journal already")?;
            transfer::move_to_journal(&open_unmounted(directory)?, &url, || {
                switch(directory, None)
            })?;
            "The metadata is in the journal. Only one mount can use the pool now.".into()
        }
        Args::Move { to, .. } => {
            let url = DatabaseUrl::try_from(to).map_err(|cause| anyhow!(cause))?;
            if let Some(from) = from {
                bail!(
                    "the metadata is in {from} already; to change databases, first move it to the journal"
                );
            }
            transfer::move_to_database(&open_unmounted(directory)?, &url)?;
            switch(directory, Some(&url))?;
            format!("The metadata is in {url}. {DURABILITY}")
        }
        Args::Backup { .. } => {
            let url =
                from.context("the metadata is in the journal, which every node has a copy of")?;
            transfer::back_up(&open(directory)?, &url)?;
            "The nodes hold a copy of the metadata.".into()
        }
        Args::Restore { .. } => {
            let time = transfer::restore(&open_unmounted(directory)?, from.as_ref())
                .context("cannot restore")?;
            switch(directory, None)?;
            let time = time.unwrap_or_else(|| "its last commit".into());
            format!(
                "The metadata is in the journal, as of {time}. `rackfs scrub` names any files whose data is gone."
            )
        }
    };
    print(&report)?;
    Ok(ExitCode::SUCCESS)
}

pub(super) const DURABILITY: &str =
    "The files cannot be found without that database: replicate it and back it up.";

fn open(directory: &Path) -> anyhow::Result<Arc<Store>> {
    Ok(Store::new(daemon::open_pool(directory, Options::WRITABLE)?))
}

fn open_unmounted(directory: &Path) -> anyhow::Result<Arc<Store>> {
    ensure!(Client::connect(directory)?.is_empty(), "{directory:?} is mounted; unmount it first");
    open(directory)
}

/// Changes the config, and with it the labels, from which a lost config is rebuilt.
fn switch(directory: &Path, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
    Config::set_metadata(directory, url)?;
    // The next mount does it if this cannot.
    open(directory).map(|store| store.pool.refresh_now()).ok();
    Ok(())
}
