//! `rackfs passphrase`

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;

use super::output::print;
use super::{PoolArg, metadata, secrets};
use crate::crypto::Keyring;
use crate::daemon::{Request, mount_point};
use crate::meta::Origin;
use crate::mounts;
use crate::pool::Config;
use crate::upkeep::snapshots::SnapshotReport;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  rackfs passphrase pool list
  rackfs passphrase pool add --new-key-file pool.key
  rackfs passphrase pool remove 1 --key-file pool.key")]
pub(super) struct Args {
    #[command(flatten)]
    pool: PoolArg,
    #[command(subcommand)]
    action: Action,
    /// A key file that opens the pool now [default: ask for a passphrase]
    #[arg(long, value_name = "FILE", global = true)]
    key_file: Option<PathBuf>,
}

// The usage lines are spelt out because the man pages would leave POOL out of them.
#[derive(clap::Subcommand)]
enum Action {
    /// Show the ways in, by their numbers
    #[command(override_usage = "rackfs passphrase <POOL> list")]
    List,
    /// Add a passphrase or a key file
    #[command(override_usage = "rackfs passphrase <POOL> add [OPTIONS]")]
    Add(New),
    /// Replace the one that you give with a new one
    #[command(override_usage = "rackfs passphrase <POOL> change [OPTIONS]")]
    Change(New),
    /// Remove one by its number; you must give another, which stays
    #[command(override_usage = "rackfs passphrase <POOL> remove [OPTIONS] <NUMBER>")]
    Remove {
        /// As `list` shows it
        number: u32,
    },
}

#[derive(clap::Args)]
struct New {
    /// The key file that is to open it [default: ask for a new passphrase]
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
}

pub(super) fn run(Args { pool, action, key_file }: Args) -> anyhow::Result<ExitCode> {
    let old: Keyring = pool.ask(&Request::Keyring)?;
    // All that can be refused is, before anybody types a passphrase.
    match (&action, &key_file) {
        (Action::Add(New { new_key_file }) | Action::Change(New { new_key_file }), _) => {
            secrets::check_two_sources(key_file.as_deref(), new_key_file.as_deref())?;
            if let Some(path) = new_key_file {
                secrets::check_exists(path).and_then(|()| check_outside(&pool, path))?;
            }
        }
        (Action::Remove { .. }, Some(path)) => check_outside(&pool, path)?,
        _ => {}
    }
    let existing = |prompt| secrets::existing(key_file.as_deref(), prompt);
    let fresh = |New { new_key_file }| secrets::new(new_key_file.as_deref(), "--new-key-file");
    let mut new = old.clone();
    let report = match action {
        Action::List => return print(&table(&old)).map(|()| ExitCode::SUCCESS),
        Action::Add(source) => {
            let (_, keys) = old.open(&existing("Any present passphrase: ")?)?;
            format!("Added number {}.", new.add(&keys, &fresh(source)?)?)
        }
        Action::Change(source) => {
            let secret = existing("The passphrase to change: ")?;
            // Before anybody types a new one twice.
            old.open(&secret)?;
            format!("Changed number {}. {CAVEAT}", new.change(&secret, &fresh(source)?)?)
        }
        Action::Remove { number } => {
            old.check_removable(number)?;
            new.remove(number, &existing("A passphrase that is to stay: ")?)?;
            format!("Removed number {number}. {CAVEAT}")
        }
    };
    // A commit that fails may yet be made good by the next.
    pool.ask::<()>(&Request::ReplaceKeyring { old, new }).map_err(|error| {
        anyhow!("{error:#}; keep the old key and the new until you have seen which opens the pool")
    })?;
    let printed = print(&report);
    renew_backup(&pool).context(
        "the backup of the metadata still opens only with the earlier keys; keep those until \
         `rackfs metadata backup` has succeeded",
    )?;
    printed?;
    Ok(ExitCode::SUCCESS)
}

/// A backup has the ways in of its time, and whoever changes a key is likely to discard the old one.
fn renew_backup(pool: &PoolArg) -> anyhow::Result<()> {
    let directory = mount_point::existing_pool(&pool.pool)?;
    let Some(url) = Config::load(&directory)?.metadata else { return Ok(()) };
    let snapshots: Vec<SnapshotReport> = pool.ask(&Request::ListSnapshots)?;
    if snapshots.iter().any(|snapshot| snapshot.origin == Origin::Backup) {
        metadata::back_up(&directory, &url)?;
        print("The backup of the metadata on the nodes has been made anew, with these ways in.")?;
    }
    Ok(())
}

/// A key that lies in the pool cannot open it, so the pool must not come to depend on one.
fn check_outside(PoolArg { pool }: &PoolArg, key_file: &Path) -> anyhow::Result<()> {
    let (directory, mounts) = (mount_point::existing_pool(pool)?, mounts::all()?);
    let holder = mounts::holding(&mounts, &mount_point::resolve(key_file)?);
    ensure!(
        !holder.is_some_and(|mount| mount.kind == mounts::RACKFS && mount.source == directory),
        "the key file {key_file:?} lies inside the pool that it is to open; keep it on another disk"
    );
    Ok(())
}

const CAVEAT: &str =
    "An earlier copy or dump of the metadata still opens with the keys of its time, and no others.";

fn table(keyring: &Keyring) -> String {
    let row = |(number, second)| {
        format!("{number:>6}  {}\n", Timestamp::from_second(second).unwrap_or_default())
    };
    format!("number  set\n{}", String::from_iter(keyring.slots().map(row)))
}
