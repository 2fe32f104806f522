//! `rackfs mount`

use std::io::{BufRead, BufReader, Write, stdout};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, anyhow, ensure};
use clap::error::ErrorKind;

use super::secrets;
use crate::crypto::{KeyError, Secret};
use crate::daemon::{self, MountOptions, UnknownOption, logging, mount_point};
use crate::pool::Config;
use crate::systemd::Fstab;
use crate::upkeep::HealMode;

/// Set for the process that goes on as the daemon.
const IN_BACKGROUND: &str = "RACKFS_IN_BACKGROUND";

/// What the daemon tells the command that started it: a notice, or why there is no mount.
type Started = Result<Option<String>, String>;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pool's directory
    pool: PathBuf,
    /// An empty directory to mount it on
    dir: PathBuf,
    /// When missing shards are written back [default: background]
    #[arg(long, value_enum, value_name = "MODE")]
    heal: Option<HealMode>,
    /// Stay in the foreground and log to standard error, not to rackfs.log in the pool
    #[arg(long)]
    foreground: bool,
    /// Serve a live page and Prometheus metrics, for example on 127.0.0.1:9469
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// The key of an encrypted pool [default: ask for its passphrase]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Mount options: ro, allow_other (root's default), private, suid, dev, noexec, sync,
    /// dirsync, writeback_cache, nosymfollow, nonempty, heal=MODE, metrics=ADDR, key_file=FILE,
    /// and the usual ones of fstab
    #[arg(short, value_name = "OPTIONS", value_delimiter = ',')]
    options: Vec<String>,
    /// Overlook unknown options, as `mount -s` asks
    #[arg(long, hide = true)]
    sloppy: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut options = MountOptions::default();
    for option in args
        .options
        .iter()
        .cloned()
        .chain(args.metrics.iter().map(|address| format!("metrics={address}")))
    {
        if let Err(error) = options.apply(&option)
            && !(args.sloppy && error.is::<UnknownOption>())
        {
            clap::Error::raw(ErrorKind::InvalidValue, format!("{error}\n")).exit();
        }
    }
    options.heal = args.heal.unwrap_or(options.heal);
    // The directory is looked into only if need be: it may be an automount point waiting for us.
    ensure!(
        mount_point::has_config(&args.pool) || !mount_point::has_config(&args.dir),
        "{:?} is the pool, which comes first: `rackfs mount POOL DIR`",
        args.dir
    );
    let in_background = std::env::var_os(IN_BACKGROUND).is_some();
    let secret = match in_background {
        true => secrets::from_standard_input().ok(),
        false => secret_of(&args, &options)?,
    };
    if !args.foreground && !in_background {
        warn_of_early_boot(&args.pool, &args.dir);
        return start_daemon(secret);
    }

    logging::start();
    logging::abort_on_panic();
    let pool = mount_point::existing_pool(&args.pool);
    let started =
        pool.and_then(|pool| Ok((daemon::start(&pool, &args.dir, &options, secret)?, pool)));
    if in_background {
        nix::unistd::setsid().ok();
        std::env::set_current_dir("/")?;
        let report: Started = started
            .as_ref()
            .map(|(running, _)| running.notice())
            .map_err(|error| format!("{error:#}"));
        writeln!(stdout(), "{}", serde_json::to_string(&report)?).ok();
    }
    let (running, pool) = started?;
    logging::release(in_background.then_some(&pool));
    running.wait()?;
    Ok(ExitCode::SUCCESS)
}

/// A key for a pool that needs none is refused, since the user takes that pool to be encrypted.
fn secret_of(args: &Args, options: &MountOptions) -> anyhow::Result<Option<Secret>> {
    let key_file = args.key_file.as_deref().or(options.key_file.as_deref());
    let pool = mount_point::existing_pool(&args.pool)?;
    if !Config::load(&pool)?.encrypted {
        ensure!(key_file.is_none(), KeyError::NotEncrypted);
        return Ok(None);
    }
    // Nobody is to type a passphrase for a mount that cannot be made.
    daemon::check_start(&pool, &args.dir, options)?;
    secrets::existing(key_file, "Passphrase: ").map(Some)
}

/// Such a line works until the next boot, when the pool is mounted before there is a network.
fn warn_of_early_boot(pool: &Path, point: &Path) {
    let (Ok(point), Ok(fstab)) = (mount_point::resolve(point), Fstab::load()) else { return };
    if fstab.at(&point).is_some_and(|line| line.is_rackfs() && line.precedes_network())
        && Config::load(pool).is_ok_and(|config| config.needs_network())
    {
        eprintln!(
            "rackfs: this pool needs the network, so add _netdev to its line in fstab, or the next boot will fail"
        );
    }
}

/// Runs this very command again as the daemon, and waits until it has mounted or given up.
fn start_daemon(secret: Option<Secret>) -> anyhow::Result<ExitCode> {
    // The caller's open files would stay busy, and its locks held, for as long as the mount lasts.
    // SAFETY: it takes integers, and closes nothing in this process.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).env(IN_BACKGROUND, "1");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    if let (Some(pipe), Some(secret)) = (child.stdin.take(), secret) {
        // If the daemon has died, that is reported below.
        secret.hand_to(pipe).ok();
    }
    let mut line = String::new();
    BufReader::new(child.stdout.take().context("the daemon has no pipe")?).read_line(&mut line)?;
    let died = || Err("the daemon died as it started; --foreground shows why".into());
    match serde_json::from_str::<Started>(&line).unwrap_or_else(|_| died()) {
        Ok(notice) => {
            notice.inspect(|notice| eprintln!("rackfs: {notice}"));
            Ok(ExitCode::SUCCESS)
        }
        Err(message) => {
            child.wait()?;
            Err(anyhow!(message))
        }
    }
}
