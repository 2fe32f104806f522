//! `rackfs snapshot`

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::bail;
use bytesize::ByteSize;

use super::output::{plain, print, print_either};
use super::{PoolArg, ReportArgs};
use crate::daemon::{Request, mount_point};
use crate::meta::{Change, Origin};
use crate::pool::Config;
use crate::upkeep::snapshots::{PathChange, SnapshotReport, Taken};

#[derive(clap::Subcommand)]
pub(super) enum Args {
    /// Keep the whole pool as it is now, read-only, in .snapshots/NAME
    Create {
        #[command(flatten)]
        pool: PoolArg,
        /// What to call it [default: the time in UTC, as in @GMT-2027.01.31-23.59.00]
        name: Option<String>,
    },
    /// Show the snapshots, and what deleting each would free
    #[command(alias = "ls")]
    List(ReportArgs),
    /// Show what was added (+), removed (-), modified (M) or renamed (R) since a snapshot
    Diff {
        #[command(flatten)]
        report: ReportArgs,
        /// The snapshot, as `list` names it
        name: String,
        /// The snapshot to compare it with [default: the files as they are]
        #[arg(value_name = "NAME")]
        other: Option<String>,
    },
    /// Delete a snapshot, and free what only it holds
    #[command(alias = "rm")]
    Delete {
        #[command(flatten)]
        pool: PoolArg,
        /// The snapshot, as `list` names it
        name: String,
    },
    /// There is none, but people look for it
    #[command(hide = true, alias = "rollback")]
    Restore {
        #[arg(allow_hyphen_values = true)]
        _arguments: Vec<OsString>,
    },
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args {
        Args::Create { pool, name } => {
            let Taken { name, directory, is_hidden } = pool.ask(&Request::TakeSnapshot { name })?;
            print(&plain(&format!("Took {name}. A mount has it in {directory}/{name}.")))?;
            if is_hidden {
                eprintln!(
                    "rackfs: a real {directory:?} hides the snapshots; rename it, or set \
                     snapshot_directory in rackfs.toml"
                );
            }
        }
        Args::List(ReportArgs { pool, json }) => {
            let all: Vec<_> = pool.ask(&Request::ListSnapshots)?;
            // A mistake in the file must not keep the list from being shown.
            let config = Config::load(&mount_point::existing_pool(&pool.pool)?).ok();
            let schedule = config.and_then(|config| config.snapshots);
            let footer = schedule.map(|kept| format!("\nThe schedule keeps {kept}."));
            print_either(&all, json, |all| table(all) + &footer.unwrap_or_default())?;
        }
        Args::Diff { report: ReportArgs { pool, json }, name, other } => {
            let changes: Vec<PathChange> = pool.ask(&Request::Diff { from: name, to: other })?;
            if json || !changes.is_empty() {
                print_either(&changes, json, |changes| changes.iter().map(line).collect())?;
            }
        }
        Args::Delete { pool, name } => {
            let bytes = ByteSize(pool.ask(&Request::DeleteSnapshot { name: name.clone() })?);
            print(&plain(&format!("Deleted {name}, which frees {bytes}.")))?;
        }
        Args::Restore { .. } => bail!(
            "files are restored by copying them, which takes no room: \
             `cp -a DIR/.snapshots/NAME/PATH DIR/`, where DIR is the mount point"
        ),
    }
    Ok(ExitCode::SUCCESS)
}

fn table(all: &[SnapshotReport]) -> String {
    if all.is_empty() {
        return "There are no snapshots. `rackfs snapshot create` takes one.".into();
    }
    let row = |one: &SnapshotReport| {
        let origin = match one.origin {
            Origin::Manual => "manual",
            Origin::Schedule => "schedule",
            Origin::Backup => "backup",
        };
        let bytes = ByteSize(one.exclusive_bytes).to_string();
        format!("{:<22}{origin:<9}{bytes:>11}  {}\n", one.time, plain(&one.name))
    };
    let rows: String = all.iter().map(row).collect();
    format!("{:<22}{:<9}{:>11}  name\n{rows}", "taken", "origin", "would free")
}

/// Tabs part the fields, since a path has its own escaped.
fn line(PathChange { change, path, from }: &PathChange) -> String {
    let sign = match change {
        Change::Added => '+',
        Change::Removed => '-',
        Change::Modified => 'M',
        Change::Renamed => 'R',
    };
    let from: String = from.iter().map(|from| format!("{from}\t")).collect();
    format!("{sign}\t{from}{path}\n")
}
