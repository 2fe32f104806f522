//! Checking, finding and releasing mount points, without touching one that may be dead.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, anyhow, bail, ensure};
use nix::NixPath;
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::sys::statvfs::statvfs;
use nix::unistd::mkdtemp;

use crate::mounts::{self, Mount};
use crate::pool::{CONFIG_FILE, Config};

pub(super) const KIND: &str = mounts::RACKFS;
const DEVICE: &str = "/dev/fuse";

/// The absolute path without links. A dead mount cannot be looked at, so its parent is.
pub(crate) fn resolve(path: &Path) -> anyhow::Result<PathBuf> {
    let path = std::path::absolute(path).with_context(|| format!("{path:?} is not a path"))?;
    let through_parent = path
        .parent()
        .zip(path.file_name())
        .and_then(|(parent, name)| Some(parent.canonicalize().ok()?.join(name)));
    match through_parent {
        Some(point) if mounts::all()?.iter().any(|mount| mount.point == point) => Ok(point),
        _ => Ok(path.canonicalize().unwrap_or(path)),
    }
}

fn topmost(point: &Path) -> anyhow::Result<Option<Mount>> {
    Ok(mounts::all()?.into_iter().rfind(|mount| mount.point == point))
}

/// The rackfs mount at `path`, if there is one.
pub(crate) fn find(path: &Path) -> anyhow::Result<Option<Mount>> {
    Ok(topmost(&resolve(path)?)?.filter(|mount| mount.kind == KIND))
}

/// The directory of the pool that `path` is, or is the mount point of.
pub(crate) fn pool_directory(path: &Path) -> anyhow::Result<PathBuf> {
    find(path)?.map_or_else(|| resolve(path), |mount| Ok(mount.source))
}

pub(crate) fn has_config(directory: &Path) -> bool {
    directory.join(CONFIG_FILE).exists()
}

/// The same as [`pool_directory`] for a pool that must exist. A path within a pool or its mount is a near miss.
pub(crate) fn existing_pool(path: &Path) -> anyhow::Result<PathBuf> {
    let directory = pool_directory(path)?;
    let is_pool = |path: &&Path| has_config(path) || matches!(find(path), Ok(Some(_)));
    if !has_config(&directory)
        && let Some(above) = directory.ancestors().skip(1).find(is_pool)
    {
        bail!("{directory:?} is not a pool, but lies within one; give {above:?}");
    }
    Ok(directory)
}

/// Whether the mount is still where it was made, and not one that has taken its place.
pub(super) fn is_current(mount: &Mount) -> bool {
    topmost(&mount.point).ok().flatten().is_some_and(|current| current.device == mount.device)
}

pub(crate) fn is_dead(mount: &Mount) -> bool {
    matches!(statvfs(&mount.point), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
}

/// Checks that `path` can be mounted on, clearing what a daemon that was killed left there.
pub(super) fn prepare(
    path: &Path,
    pool: &Path,
    config: &Config,
    nonempty: bool,
) -> anyhow::Result<PathBuf> {
    if let Err(error) = File::options().read(true).write(true).open(DEVICE) {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => {
                "mount as root, or have root give it its usual mode, 666"
            }
            _ => "install fuse3 and load the fuse module, or pass the device into the container",
        };
        bail!("cannot open {DEVICE}: {error}; {remedy}");
    }
    let point = resolve(path)?;
    match topmost(&point)? {
        Some(mount) if mount.kind == KIND && is_dead(&mount) => unmount(&point, true)?,
        Some(mount) if mount.kind != "autofs" => bail!(
            "{point:?} is busy: {:?} is mounted there; unmount it or choose another directory",
            mount.source
        ),
        // Looking into an automount point would wait for this very mount.
        Some(_) => return Ok(point),
        None => {}
    }
    let mut entries = fs::read_dir(&point)
        .map_err(|error| anyhow!("cannot mount on {point:?}: {error}; give an empty directory"))?;
    let nodes = || config.local_paths(pool).into_iter();
    ensure!(
        !pool.starts_with(&point)
            && !nodes().any(|node| node.starts_with(&point) || point.starts_with(&node)),
        "mounting on {point:?} would hide part of the pool itself; choose another directory"
    );
    ensure!(
        nonempty || entries.next().is_none(),
        "{point:?} is not empty; choose another directory, or hide its files with -o nonempty"
    );
    Ok(point)
}

/// Finds out whether mounting is allowed at all, before the pool is upgraded or taken from another
/// machine for a mount that then fails. It tries a directory of its own first, so that nobody who
/// watches `point` takes the trial for the real thing.
pub(super) fn rehearse(point: &Path, config: &fuser::Config) -> anyhow::Result<()> {
    struct Nothing;
    impl fuser::Filesystem for Nothing {}

    let mut config = config.clone();
    config.mount_options.retain(|option| !matches!(option, fuser::MountOption::CUSTOM(_)));
    let try_on = |point: &Path| fuser::Session::new(Nothing, point, &config).map(drop);
    let Ok(stage) = mkdtemp(&std::env::temp_dir().join("rackfs-XXXXXX")) else { return Ok(()) };
    let tried = try_on(&stage);
    fs::remove_dir(&stage).ok();
    tried.or_else(|_| try_on(point)).map_err(|error| refusal(point, &error))
}

pub(super) fn refusal(point: &Path, error: &std::io::Error) -> anyhow::Error {
    anyhow!("cannot mount on {point:?}: {}", error.to_string().trim())
}

pub(crate) fn unmount(point: &Path, lazily: bool) -> anyhow::Result<()> {
    let busy = || {
        anyhow!(
            "{point:?} is busy, so it stays mounted; close its files and leave its directories (`fuser -m` finds them)"
        )
    };
    match umount2(point, if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
        Err(Errno::EBUSY) => Err(busy()),
        Err(Errno::EPERM) => {
            let helper = Command::new("fusermount3")
                .arg(if lazily { "-uz" } else { "-u" })
                .arg("--")
                .arg(point)
                .env("LC_ALL", "C")
                .output();
            let output = helper.context(
                "cannot run fusermount3, which users other than root need; install fuse3",
            )?;
            match String::from_utf8_lossy(&output.stderr).trim() {
                _ if output.status.success() => Ok(()),
                said if said.ends_with(Errno::EBUSY.desc()) => Err(busy()),
                said => bail!("{said}"),
            }
        }
        result => result.with_context(|| format!("cannot unmount {point:?}")),
    }
}

/// `fuser` cannot pass this flag, so it is added before the first request is answered.
pub(super) fn forbid_following_links(point: &Path) -> anyhow::Result<()> {
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_NOSYMFOLLOW,
        attr_clr: 0,
        propagation: 0,
        userns_fd: 0,
    };
    let set = point.with_nix_path(|path| {
        let (pointer, size) = (&raw const attributes, size_of_val(&attributes));
        // SAFETY: the path ends in a zero, and the attributes, which are only read, go with their size.
        unsafe {
            libc::syscall(libc::SYS_mount_setattr, libc::AT_FDCWD, path.as_ptr(), 0, pointer, size)
        }
    });
    set.and_then(Errno::result).map(drop).context("cannot set nosymfollow, which needs Linux 5.14")
}
