//! The command line: arguments in, text or JSON out.

mod add;
mod generate;
mod heal;
mod init;
mod keys;
mod manuals;
mod metadata;
mod mount;
mod outlook;
mod output;
mod passphrase;
mod places;
mod plan;
mod progress;
mod rearrange;
mod rebuild_time;
mod recover;
mod replace;
mod scrub;
mod secrets;
mod serve;
mod shape;
mod snapshot;
mod stats;
mod status;
mod top;
mod units;
mod unmount;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use serde::de::DeserializeOwned;

use crate::daemon::{self, Request, mount_point};

#[derive(Parser)]
#[command(
    name = "rackfs",
    version,
    about,
    after_help = "To begin:\n  rackfs init pool && mkdir mnt && rackfs mount pool mnt\n\n\
                  Exit status: 0 success or healthy, 1 error, 2 usage, 3 degraded, 4 data lost."
)]
enum Command {
    /// Make a pool
    Init(init::Args),
    /// Mount a pool; returns once the mount is usable
    Mount(mount::Args),
    /// Unmount; returns once everything is durable and the daemon is gone
    #[command(alias = "umount")]
    Unmount(unmount::Args),
    /// Show the nodes, what is missing, and how much more can be lost
    Status(ReportArgs),
    /// Show what repairs have sent across racks over the pool's life
    Stats(ReportArgs),
    /// Watch a mount: its operations, repairs and jobs, and each disk's latency
    Top(top::Args),
    /// Rebuild everything that is known to be missing, and wait
    #[command(alias = "repair")]
    Heal(heal::Args),
    /// Read every block from the disks, parity too, and repair what is bad
    Scrub(ReportArgs),
    /// Take, list, compare and delete read-only snapshots of the whole pool
    #[command(
        subcommand,
        after_help = "To get files back, copy them out of the snapshot:\n  \
                      rackfs snapshot create mnt monday\n  \
                      cp -a mnt/.snapshots/monday/projects mnt/"
    )]
    Snapshot(snapshot::Args),
    /// List, add, change and remove the passphrases and key files of an encrypted pool
    Passphrase(passphrase::Args),
    /// Admit a blank disk as one of the nodes, and fill it
    Replace(replace::Args),
    /// Give the pool more disks, or another rack
    Add(add::Args),
    /// Move the shards off a node or a rack, and let it go
    Remove(rearrange::RemoveArgs),
    /// Move shards until every node holds its share
    Balance(rearrange::BalanceArgs),
    /// Give new stripes another shape, and rewrite the old ones in it
    Reshape(rearrange::ReshapeArgs),
    /// Rebuild a lost rackfs.toml from the nodes' labels
    Recover(recover::Args),
    /// Move the metadata between the journal and PostgreSQL, or back it up
    #[command(subcommand)]
    Metadata(metadata::Args),
    /// Show what a shape costs, survives and saves
    Plan(plan::Args),
    /// Make the TLS keys that a pool's machines share
    Keys(keys::Args),
    /// Offer one rack's nodes over the network; stays in the foreground
    Serve(serve::Args),
    /// Write the man pages and shell completions
    Manuals(manuals::Args),
    /// Write the units that order pools at boot and shutdown
    #[command(hide = true)]
    Generate(generate::Args),
}

/// The pool that a command is about.
#[derive(clap::Args)]
struct PoolArg {
    /// The pool's directory, or its mount point
    pool: PathBuf,
}

/// The same for a command that reports on it.
#[derive(clap::Args)]
struct ReportArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl PoolArg {
    fn ask<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<T> {
        daemon::tune_process();
        let mut display = progress::Display::default();
        let (directory, point) =
            (mount_point::existing_pool(&self.pool)?, mount_point::resolve(&self.pool)?);
        daemon::ask(&directory, Some(&point), request, &mut |progress| display.show(&progress))
    }
}

/// The `rackfs` program.
pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Init(args) => init::run(args),
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(args),
        Command::Status(args) => status::run(args),
        Command::Stats(args) => stats::run(args),
        Command::Top(args) => top::run(args),
        Command::Heal(args) => heal::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Passphrase(args) => passphrase::run(args),
        Command::Replace(args) => replace::run(args),
        Command::Add(args) => add::run(args),
        Command::Remove(args) => rearrange::remove(args),
        Command::Balance(args) => rearrange::balance(args),
        Command::Reshape(args) => rearrange::reshape(args),
        Command::Recover(args) => recover::run(args),
        Command::Metadata(args) => metadata::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Keys(args) => keys::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Manuals(args) => manuals::run(args),
        Command::Generate(args) => generate::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("rackfs: {error:#}");
        ExitCode::FAILURE
    })
}
