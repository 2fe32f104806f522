//! The end of a mount, and an honest account of it.
//!
//! The daemon serves for as long as the kernel has the filesystem anywhere. Only a signal ends it
//! sooner.

use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use bytesize::ByteSize;
use parking_lot::RwLock;

use super::control::Connection;
use super::protocol::Unmounted;
use super::{Daemon, PATIENCE, mount_point};
use crate::fuse::Caching;

/// How long the kernel gets to write back by itself, before the pages are fetched one by one.
const WRITE_BACK_TIME: Duration = Duration::from_secs(10);
/// A filesystem that outlives its connection by this long was not unmounted.
const TEARDOWN_TIME: Duration = Duration::from_secs(1);

/// Why the daemon ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    Disconnected,
    Signal,
}

/// How the last commit went, for the commands that wait to hear.
#[derive(Default)]
pub(super) struct Verdict {
    result: OnceLock<Result<(), String>>,
    /// Shared by those who have yet to pass it on.
    listeners: RwLock<()>,
}

impl Verdict {
    pub fn announce(&self, result: &anyhow::Result<()>) {
        self.result.get_or_init(|| result.as_ref().copied().map_err(|error| format!("{error:#}")));
        drop(self.listeners.try_write_for(PATIENCE));
    }
}

impl Daemon {
    /// Commits for the last time. Succeeds only if no change to the filesystem has been lost.
    pub(super) fn shut_down(&self, stop: Stop) -> anyhow::Result<()> {
        let has_fetched = stop == Stop::Signal && self.take_from_users();
        self.upkeep.stop(Instant::now() + PATIENCE);
        let (mut losses, means) = (Vec::new(), self.mappings.caching.means());
        if let Err(error) = self.fs.close() {
            losses.push(format!("recent changes may be lost: {error}"));
        }
        if let bytes @ 1.. = self.mappings.refused_bytes() {
            losses.push(format!("{} changed {means} could not be stored", ByteSize(bytes)));
        }
        // An unmount may overtake the release of the last files, so being open is not enough.
        // A write that follows the fetch goes into the write-back cache all the same.
        let has_all = has_fetched && self.mappings.caching == Caching::WriteThrough;
        if !has_all && self.mappings.may_be_dirty() && self.kernel.keeps_it_for(TEARDOWN_TIME) {
            losses.push(format!(
                "files were still open, and what was changed in them {means} may be lost"
            ));
        }
        ensure!(losses.is_empty(), "unmounted, but {}", losses.join("; and "));
        Ok(())
    }

    /// Takes the filesystem away from under its users. Returns whether the kernel has handed over
    /// all that they changed through `mmap`.
    fn take_from_users(&self) -> bool {
        self.mappings.cut_off();
        if self.mappings.may_be_dirty() && mount_point::is_current(&self.mount) {
            // This starts the write-back in large requests, but does not wait for it. It leaves
            // little for the fetch, during which this process waits on itself and cannot be killed.
            Command::new("sync").arg("--file-system").arg(&self.mount.point).status().ok();
            self.mappings.wait_for_lull(WRITE_BACK_TIME);
        }
        let has_fetched = self.mappings.fetch().is_ok() && self.kernel.is_connected();
        if mount_point::is_current(&self.mount)
            && let Err(error) = mount_point::unmount(&self.mount.point, true)
        {
            log::warn!("{error:#}");
        }
        if self.kernel.is_connected() {
            log::warn!("stopping while the filesystem is in use; its users will get errors");
        }
        has_fetched
    }

    /// Commits, has the client unmount one of the filesystem's mounts, and tells it what came of
    /// that. Unless it will `insist`, the client is stopped if that could lose changes.
    pub(super) fn see_to_unmount(&self, connection: &mut Connection, insist: bool) {
        let _listening = self.verdict.listeners.read();
        // Before Linux 6.16, `munmap` does not wait for its pages, and an unmount drops them.
        self.mappings.wait_for_lull(PATIENCE);
        let has_ended = || !self.kernel.is_connected();
        let outcome = match self.fs.sync() {
            Err(error) if !insist => Err(anyhow!(
                "the pool stays mounted because {error}; bring nodes back, or give the changes up with `umount`"
            )),
            _ if connection.have_client_unmount(has_ended).is_err() => return,
            _ => self.after_unmount(),
        };
        connection.finish(&outcome);
    }

    fn after_unmount(&self) -> anyhow::Result<Unmounted> {
        // A mount namespace that is itself just ending is worth the wait.
        let patience = if self.kernel.lists_it() { Duration::ZERO } else { PATIENCE };
        if self.kernel.disconnects_within(patience) {
            let result = self.verdict.result.wait().clone();
            return result.map(|()| Unmounted::Everywhere).map_err(anyhow::Error::msg);
        }
        log::info!("one mount is gone; still serving the others");
        self.fs
            .sync()
            .map_err(|error| anyhow!("unmounted, but still in use elsewhere, and {error}"))?;
        Ok(Unmounted::OnlyHere)
    }
}
