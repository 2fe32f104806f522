//! `rackfs unmount`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{bail, ensure};

use crate::daemon::{Client, Unmounted, mount_point};
use crate::mounts::{self, Mount};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The mount point
    dir: PathBuf,
    /// Act for umount(8): unmount even what cannot be committed, and fail only if that loses changes
    #[arg(long, hide = true)]
    as_helper: bool,
}

pub(crate) fn run(Args { dir, as_helper }: Args) -> anyhow::Result<ExitCode> {
    let Some(mount) = mount_point::find(&dir)? else {
        match Client::connect(&dir)?.pop() {
            Some(client) => {
                bail!("{dir:?} is the pool; give its mount point. It is {}", client.whereabouts())
            }
            None => {
                bail!("no pool is mounted on {dir:?}; `findmnt -t fuse.rackfs` lists the mounts")
            }
        }
    };
    let point = &mount.point;
    let unmounted = Client::unmount(&mount, as_helper)?;
    let shortfall = match unmounted {
        Some(Unmounted::Everywhere) => return Ok(ExitCode::SUCCESS),
        // For umount(8) that is routine, unless the mount table gives no hint of the others.
        Some(Unmounted::OnlyHere) if as_helper && is_listed(&mount) => {
            return Ok(ExitCode::SUCCESS);
        }
        Some(Unmounted::OnlyHere) => format!(
            "unmounted {point:?}, but a bind mount or another mount namespace still has the pool; \
             its daemon serves on, and ends when that is unmounted too"
        ),
        None => {
            clear_dead(&mount)?;
            format!(
                "cleared {point:?}, whose daemon had died; its last seconds of unsynced changes may be lost"
            )
        }
    };
    ensure!(as_helper, shortfall);
    eprintln!("rackfs: {shortfall}");
    Ok(ExitCode::SUCCESS)
}

fn is_listed(mount: &Mount) -> bool {
    mounts::all().is_ok_and(|all| all.iter().any(|other| other.device == mount.device))
}

fn clear_dead(mount: &Mount) -> anyhow::Result<()> {
    ensure!(
        mount_point::is_dead(mount),
        "the daemon of {:?} cannot be reached through {:?}; `umount` also makes it commit and end",
        mount.point,
        mount.source
    );
    mount_point::unmount(&mount.point, true)
}
