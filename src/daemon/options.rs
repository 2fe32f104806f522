//! A mount's options, from flags or from `-o`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::ValueEnum;
use fuser::{MountOption, SessionACL};
use nix::unistd::geteuid;

use crate::fuse::Caching;
use crate::upkeep::HealMode;

/// Enough that waiting for disks or for a shared commit does not hold up other requests.
const FUSE_THREADS: usize = 16;

/// Meant for mount(8) or systemd, or true of every rackfs mount.
const IGNORED: &str = "defaults auto noauto nofail comment helper uhelper \
    user nouser users nousers owner noowner group nogroup silent loud \
    atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime \
    lazytime nolazytime iversion noiversion mand nomand default_permissions";

/// Told apart from a bad value, since `mount -s` overlooks only this.
#[derive(Debug, thiserror::Error)]
#[error("unknown mount option {0:?}; `rackfs mount --help` lists them")]
pub(crate) struct UnknownOption(String);

#[derive(Default)]
pub(crate) struct MountOptions {
    pub heal: HealMode,
    pub metrics: Option<SocketAddr>,
    pub key_file: Option<PathBuf>,
    pub read_only: bool,
    pub nonempty: bool,
    pub(super) nosymfollow: bool,
    pub(super) netdev: bool,
    pub(super) caching: Caching,
    allow_other: Option<bool>,
    flags: Vec<MountOption>,
}

impl MountOptions {
    /// Applies one option. As with mount(8), a later one overrides an earlier.
    pub fn apply(&mut self, option: &str) -> anyhow::Result<()> {
        use MountOption::{Dev, DirSync, NoExec, Suid, Sync};
        let mut set = |flag, is_set: bool| {
            self.flags.retain(|other| *other != flag);
            self.flags.extend(is_set.then_some(flag));
        };
        match option.split_once('=').unwrap_or((option, "")) {
            ("suid" | "nosuid", "") => set(Suid, option == "suid"),
            ("dev" | "nodev", "") => set(Dev, option == "dev"),
            ("exec" | "noexec", "") => set(NoExec, option == "noexec"),
            ("sync" | "async", "") => set(Sync, option == "sync"),
            ("dirsync", "") => set(DirSync, true),
            ("symfollow" | "nosymfollow", "") => self.nosymfollow = option == "nosymfollow",
            ("_netdev", "") => self.netdev = true,
            ("ro" | "rw", "") => self.read_only = option == "ro",
            ("allow_other" | "private", "") => self.allow_other = Some(option == "allow_other"),
            ("nonempty", "") => self.nonempty = true,
            ("writeback_cache", "") => self.caching = Caching::WriteBack,
            ("key_file", "") => bail!("key_file needs a path, as in key_file=/etc/rackfs/pool.key"),
            ("key_file", path) => self.key_file = Some(path.into()),
            ("heal", mode) => {
                self.heal = HealMode::from_str(mode, true)
                    .map_err(|_| anyhow!("heal={mode:?} is not background, read or off"))?;
            }
            ("metrics", address) => {
                let resolved =
                    address.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
                self.metrics = Some(resolved.with_context(|| {
                    format!("{address:?} is not an address such as 127.0.0.1:9469")
                })?);
            }
            (name, _)
                if name.is_empty()
                    || IGNORED.split(' ').any(|ignored| ignored == name)
                    || name.to_lowercase().starts_with("x-") => {}
            _ => bail!(UnknownOption(option.into())),
        }
        Ok(())
    }

    pub(super) fn fuse_config(&self, pool: &Path) -> anyhow::Result<fuser::Config> {
        // The mount table then leads from a mount point to its pool.
        let source =
            pool.to_str().context("the path of a pool must be UTF-8; rename its directory")?;
        ensure!(
            !self.nosymfollow || geteuid().is_root(),
            "only root can mount with nosymfollow; leave the option out"
        );
        let mut config = fuser::Config::default();
        config.mount_options = vec![
            MountOption::FSName(source.into()),
            MountOption::CUSTOM("subtype=rackfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if self.read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.mount_options.extend(self.flags.iter().cloned());
        if self.allow_other.unwrap_or(geteuid().is_root()) {
            config.acl = SessionACL::All;
        }
        config.n_threads = Some(FUSE_THREADS);
        Ok(config)
    }
}
