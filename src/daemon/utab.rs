//! A mount's line in the table that mount(8) keeps beside the kernel's.
//!
//! Without one, `umount /absolute/path` asks the kernel for the type, hears only "fuse", and never
//! runs the helper that waits for the last commit. systemd reads `_netdev` there, and then unmounts
//! before the network goes. The table is changed through the tools that own it, which `--fake`
//! keeps from doing anything else.

use std::path::Path;
use std::process::{Command, Stdio};

use nix::unistd::geteuid;

use super::mount_point::KIND;
use crate::mounts::Mount;

const HELPER: &str = "/sbin/umount.fuse.rackfs";

pub(super) fn add(mount: &Mount, needs_network: bool) {
    // A daemon that was killed has left its line.
    remove(&mount.point);
    let options = if needs_network { "x-rackfs,_netdev" } else { "x-rackfs" };
    let mut command = Command::new("mount");
    command.args(["--types", KIND, "--options", options, "--source"]).arg(&mount.source);
    if pretend(command.arg("--target").arg(&mount.point)) == Some(false) {
        log::warn!(
            "mount(8) did not record the mount, so `umount` may not wait for the last commit"
        );
    }
}

pub(super) fn remove(point: &Path) {
    pretend(Command::new("umount").arg(point));
}

/// Whether the command succeeded, if there is any use in running it.
fn pretend(command: &mut Command) -> Option<bool> {
    (geteuid().is_root() && Path::new(HELPER).exists()).then(|| {
        command
            .args(["--fake", "--internal-only", "--no-canonicalize"])
            .env_remove("POSIXLY_CORRECT");
        command.stdout(Stdio::null()).stderr(Stdio::null()).status().is_ok_and(|end| end.success())
    })
}
