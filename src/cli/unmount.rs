//! `rackfs unmount`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{bail, ensure};

use crate::daemon::{Client, mount_point};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The mount point
    dir: PathBuf,
}

pub(crate) fn run(Args { dir }: Args) -> anyhow::Result<ExitCode> {
    let Some(mount) = mount_point::find(&dir)? else {
        match Client::connect(&dir)?.pop() {
            Some(client) => {
                bail!("{dir:?} is the pool; give its mount point, {:?}", client.mount_point)
            }
            None => {
                bail!("no pool is mounted on {dir:?}; `findmnt -t fuse.rackfs` lists the mounts")
            }
        }
    };
    let point = &mount.point;
    let mut clients = Client::connect(&mount.source)?.into_iter();
    if let Some(client) =
        clients.find(|client| client.mount_point.to_string_lossy() == point.to_string_lossy())
    {
        client.unmount()?;
        return Ok(ExitCode::SUCCESS);
    }
    ensure!(
        mount_point::is_dead(&mount),
        "the daemon of {point:?} cannot be reached through {:?}; `umount` also makes it commit and end",
        mount.source
    );
    mount_point::unmount(point, true)?;
    bail!(
        "cleared {point:?}, whose daemon had died; its last seconds of unsynced changes may be lost"
    )
}
