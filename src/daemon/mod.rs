//! A running mount, from its start to its last commit.

mod control;
pub(crate) mod logging;
mod metrics;
pub(crate) mod mount_point;
mod options;
mod requests;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub(crate) use control::Client;
pub(crate) use options::MountOptions;
pub(crate) use requests::{Request, ask};

use crate::fs::Fs;
use crate::fuse::Adapter;
use crate::pool::{Config, NodeState, Options, Pool};
use crate::rack::local::unlock_nodes;
use crate::upkeep::{HealMode, Upkeep};

/// How long to wait for a process that is letting go of the nodes, or for jobs to stop.
const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Daemon {
    fs: Arc<Fs>,
    upkeep: Upkeep,
    heal: HealMode,
    mount: crate::mounts::Mount,
    /// Held while unmounting on request, so that the request is heard of before its effect.
    stop: Mutex<Sender<Stop>>,
}

/// Why the daemon ends.
enum Stop {
    Unmounted,
    Signal,
    /// `rackfs unmount` has been carried out, and waits to hear how the last commit went.
    Asked(control::Connection),
}

/// A mount that is usable.
pub(crate) struct Running {
    daemon: Arc<Daemon>,
    stops: Receiver<Stop>,
    socket: control::Socket,
    /// The connection to the kernel.
    device: OwnedFd,
}

/// Opens a pool, for this process alone unless it is shared.
pub(crate) fn open_pool(directory: &Path, options: Options) -> anyhow::Result<Arc<Pool>> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let pool = Pool::open(directory, options)?;
        let roster = pool.roster();
        let Some(taken) = roster.members.iter().find(|member| member.state == NodeState::InUse)
        else {
            return Ok(pool);
        };
        if Instant::now() >= deadline {
            bail!(
                "another rackfs process is using {:?}; unmount it or let it finish",
                pool.location(taken)
            );
        }
        // Let go of the other nodes, or two processes could each wait for the other's.
        drop((roster, pool));
        thread::sleep(Duration::from_millis(fastrand::u64(50..150)));
    }
}

/// Mounts the pool in `directory`. Whatever can refuse is asked before anything changes.
pub(crate) fn start(
    directory: &Path,
    point: &Path,
    options: &MountOptions,
) -> anyhow::Result<Running> {
    let config = Config::load(directory)?;
    if config.metadata.is_none()
        && let Some(Client { mount_point, .. }) = Client::connect(directory)?.pop()
    {
        bail!(
            "{directory:?} is already mounted at {mount_point:?}; use that mount, or unmount it first"
        );
    }
    let point = mount_point::prepare(point, directory, &config, options.nonempty)?;
    let metrics = options.metrics.map(metrics::listen).transpose()?;
    let fuse_config = options.fuse_config(directory)?;
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    tune_process();

    let pool_options = Options {
        write: !options.read_only,
        refill: options.heal != HealMode::Off,
        ..Options::WRITABLE
    };
    let fs = Arc::new(
        Fs::open(open_pool(directory, pool_options)?)
            .with_context(|| format!("cannot mount {directory:?}"))?,
    );
    let socket = control::Socket::bind(directory)?;
    fs.attend()?;
    let session = Adapter::mount(Arc::clone(&fs), &point, &fuse_config)
        .map_err(|error| anyhow!("cannot mount on {point:?}: {}", error.to_string().trim()))?;
    let mount = mount_point::find(&point)?.context("the mount vanished as it was made")?;
    mount_point::widen_readahead(&mount);
    let device = session.as_fd().try_clone_to_owned()?;

    let (stop, stops) = channel();
    let daemon = Arc::new(Daemon {
        upkeep: Upkeep::start(&fs, options.heal)?,
        fs,
        heal: options.heal,
        mount,
        stop: Mutex::new(stop),
    });
    let (signalled, unmounted) = (Arc::clone(&daemon), Arc::clone(&daemon));
    thread::spawn(move || {
        signals.forever().try_for_each(|_| signalled.stop.lock().send(Stop::Signal))
    });
    thread::spawn(move || {
        if let Err(error) = session.run() {
            log::error!("the connection to the kernel failed: {error}");
        }
        unmounted.stop.lock().send(Stop::Unmounted)
    });
    socket.serve(&daemon)?;
    if let Some(server) = metrics {
        metrics::serve(server, &daemon);
    }
    log::info!("mounted {directory:?} at {point:?}");
    Ok(Running { daemon, stops, socket, device })
}

impl Running {
    /// What the person who mounted should know, if anything.
    pub fn notice(&self) -> Option<String> {
        let fs = &self.daemon.fs;
        let absent = fs.pool.roster().name_all_but(|member| member.takes_shards());
        match fs.meta.check_writable() {
            Err(error) if fs.pool.options.write => {
                Some(format!("mounted read-only until nodes return: {error}"))
            }
            _ => (!absent.is_empty())
                .then(|| format!("mounted without {absent}; `rackfs status` says more")),
        }
    }

    /// Serves until the filesystem is unmounted or a signal comes, then commits everything.
    pub fn wait(self) -> anyhow::Result<()> {
        let stop = self.next_stop();
        let Self { daemon, stops, socket, .. } = self;
        let mut waiting = None;
        match stop {
            Stop::Asked(connection) => {
                waiting = Some(connection);
                // The kernel lets go at once, unless another namespace has the mount too.
                stops.recv_timeout(PATIENCE).ok();
            }
            Stop::Signal => daemon.detach(),
            Stop::Unmounted => {}
        }
        daemon.upkeep.stop(Instant::now() + PATIENCE);
        let closed = daemon.fs.close().map_err(anyhow::Error::from);
        match &closed {
            Ok(()) => log::info!("unmounted; everything is committed"),
            Err(error) => log::error!("unmounted, but {error}"),
        }
        unlock_nodes();
        drop(socket);
        if let Some(mut connection) = waiting {
            connection.finish(&closed);
        }
        closed
    }

    /// The session does not end while a hung disk keeps one of its threads, so this also asks
    /// the kernel whether it has let go.
    fn next_stop(&self) -> Stop {
        loop {
            match self.stops.recv_timeout(Duration::from_secs(1)) {
                Err(RecvTimeoutError::Timeout) => {}
                stop => return stop.unwrap_or(Stop::Unmounted),
            }
            let mut errors_only = [PollFd::new(self.device.as_fd(), PollFlags::empty())];
            if poll(&mut errors_only, PollTimeout::ZERO) == Ok(1) {
                self.daemon.stop.lock().send(Stop::Unmounted).ok();
            }
        }
    }
}

impl Daemon {
    /// Takes the mount away from under its users, once the kernel has sent what they changed
    /// through `mmap`. Another process asks for that, since one that waits on itself cannot be killed.
    fn detach(&self) {
        if mount_point::is_current(&self.mount) {
            Command::new("sync").arg("--file-system").arg(&self.mount.point).status().ok();
            if let Err(error) = mount_point::unmount(&self.mount.point, true) {
                log::warn!("{error:#}");
            }
        }
    }

    /// Unmounts, unless the mount is in use or that would lose changes.
    fn unmount(&self, mut connection: control::Connection) {
        let point = &self.mount.point;
        let synced = self.fs.sync().map_err(|error| {
            anyhow!("{point:?} stays mounted because {error}; bring nodes back, or give the changes up with `umount`")
        });
        let stop = self.stop.lock();
        match synced.and_then(|()| mount_point::unmount(point, false)) {
            Ok(()) => drop(stop.send(Stop::Asked(connection))),
            failed => connection.finish(&failed),
        }
    }
}

/// Raises the limit on open files, and has the allocator keep stripe-sized buffers rather than
/// fault in new pages for each.
pub(crate) fn tune_process() {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        setrlimit(Resource::RLIMIT_NOFILE, most, most).ok();
    }
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_MMAP_THRESHOLD, 15 << 20),
        (libc::M_TRIM_THRESHOLD, 64 << 20),
        (libc::M_ARENA_MAX, 2),
    ] {
        // SAFETY: `mallopt` takes two integers, and locks the allocator itself.
        unsafe { libc::mallopt(setting, value) };
    }
}
