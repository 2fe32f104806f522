//! A running mount, from its start to its last commit.

mod client;
mod control;
mod http;
mod kernel;
pub(crate) mod logging;
mod metrics;
pub(crate) mod mount_point;
mod options;
mod overview;
mod pages;
mod protocol;
mod requests;
mod shutdown;
mod socket;
mod utab;

use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub(crate) use client::Client;
pub(crate) use options::{MountOptions, UnknownOption};
pub(crate) use overview::{Disk, Overview};
pub(crate) use protocol::{Request, Unmounted};
pub(crate) use requests::{Healed, ask, dead_mounts};

use crate::crypto::Secret;
use crate::fs::Fs;
use crate::fuse::{Adapter, Caching, Mappings, Operations};
use crate::pool::{Config, NodeState, Options, Pool};
use crate::rack::local::unlock_nodes;
use crate::upkeep::{HealMode, Upkeep};
use kernel::Kernel;
use shutdown::{Stop, Verdict};
use socket::Socket;

/// How long to wait for a process that is letting go of the nodes, or for jobs to stop.
const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Daemon {
    fs: Arc<Fs>,
    upkeep: Upkeep,
    heal: HealMode,
    mount: crate::mounts::Mount,
    kernel: Kernel,
    mappings: Arc<Mappings>,
    operations: Arc<Operations>,
    recent_status: overview::RecentStatus,
    verdict: Verdict,
}

/// A mount that is usable.
pub(crate) struct Running {
    daemon: Arc<Daemon>,
    stops: Receiver<Stop>,
    socket: Socket,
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

/// The refusals that need neither the nodes nor a key. Returns the mount point without links.
pub(crate) fn check_start(
    directory: &Path,
    point: &Path,
    options: &MountOptions,
) -> anyhow::Result<PathBuf> {
    let config = Config::load(directory)?;
    if config.metadata.is_none()
        && let Some(client) = Client::connect(directory)?.pop()
    {
        bail!(
            "{directory:?} is already {}; use that mount, or unmount it first",
            client.whereabouts()
        );
    }
    ensure!(
        config.metadata.is_none() || options.caching == Caching::WriteThrough,
        "with writeback_cache the kernel would not see the sizes that other mounts give files; \
         leave it out for a pool whose metadata is in PostgreSQL"
    );
    mount_point::prepare(point, directory, &config, options.nonempty)
}

/// Mounts the pool in `directory`. Whatever can refuse is asked before anything changes.
pub(crate) fn start(
    directory: &Path,
    point: &Path,
    options: &MountOptions,
    secret: Option<Secret>,
) -> anyhow::Result<Running> {
    let point = check_start(directory, point, options)?;
    let metrics = options.metrics.map(listen).transpose()?;
    let fuse_config = options.fuse_config(directory)?;
    mount_point::rehearse(&point, &fuse_config)?;
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    tune_process();

    let pool_options = Options {
        write: !options.read_only,
        refill: options.heal != HealMode::Off,
        ..Options::WRITABLE
    };
    let pool = open_pool(directory, pool_options)?;
    pool.check_clear_of(&point)?;
    ensure!(secret.is_some() || !pool.config().encrypted, "the pool is encrypted; give its key");
    pool.vault.offer(secret);
    let fs = Arc::new(Fs::open(pool).with_context(|| format!("cannot mount {directory:?}"))?);
    let socket = Socket::bind(directory)?;
    fs.pool.hazards().iter().for_each(|hazard| log::warn!("{hazard}"));
    fs.attend()?;
    let operations = Arc::<Operations>::default();
    let (session, mappings) = Adapter::mount(
        Arc::clone(&fs),
        &point,
        &fuse_config,
        options.caching,
        Arc::clone(&operations),
    )
    .map_err(|error| mount_point::refusal(&point, &error))?;
    let mount = mount_point::find(&point)?.context("the mount vanished as it was made")?;
    if options.nosymfollow {
        mount_point::forbid_following_links(&point)?;
    }
    let kernel = Kernel::new(session.as_fd().try_clone_to_owned()?, &mount);

    let (stop, stops) = channel();
    let daemon = Arc::new(Daemon {
        upkeep: Upkeep::start(&fs, options.heal)?,
        fs,
        heal: options.heal,
        mount,
        kernel,
        mappings,
        operations,
        recent_status: Default::default(),
        verdict: Verdict::default(),
    });
    let signalled = stop.clone();
    // Signals after the first change nothing: hurrying could only lose changes.
    thread::spawn(move || signals.forever().try_for_each(|_| signalled.send(Stop::Signal)));
    thread::spawn(move || {
        if let Err(error) = session.run() {
            log::error!("the connection to the kernel failed: {error}");
        }
        stop.send(Stop::Disconnected)
    });
    utab::add(&daemon.mount, options.netdev || daemon.fs.pool.config().needs_network());
    control::serve(&socket, &daemon)?;
    if let Some(listener) = metrics {
        let daemon = Arc::clone(&daemon);
        http::serve(listener, move |request| pages::render(&daemon, request))?;
    }
    log::info!("mounted {directory:?} at {point:?}");
    Ok(Running { daemon, stops, socket })
}

fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        anyhow!("cannot serve metrics on {address}: {error}; choose another address")
    })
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
            _ => fs.meta.history_notice().ok().flatten().or((!absent.is_empty())
                .then(|| format!("mounted without {absent}; `rackfs status` says more"))),
        }
        .or_else(|| self.caution())
    }

    fn caution(&self) -> Option<String> {
        let pool = &self.daemon.fs.pool;
        if let Some(error) = self.socket.directory_error() {
            return Some(format!(
                "mounted, but no log can be kept in {:?}: {error}",
                pool.directory()
            ));
        }
        pool.hazards().into_iter().next()
    }

    /// Serves until the filesystem is unmounted or a signal comes, then commits everything.
    pub fn wait(self) -> anyhow::Result<()> {
        let ended = self.daemon.shut_down(self.next_stop());
        match &ended {
            Ok(()) => log::info!("unmounted; everything is committed"),
            Err(error) => log::error!("{error}"),
        }
        // The line would be another mount's, if one has taken this one's place.
        if matches!(mount_point::find(&self.daemon.mount.point), Ok(None)) {
            utab::remove(&self.daemon.mount.point);
        }
        logging::flush();
        unlock_nodes();
        drop(self.socket);
        self.daemon.verdict.announce(&ended);
        ended
    }

    /// The session does not end while a hung disk keeps one of its threads, so this also asks
    /// the kernel whether it has let go.
    fn next_stop(&self) -> Stop {
        loop {
            match self.stops.recv_timeout(Duration::from_secs(1)) {
                Err(RecvTimeoutError::Timeout) if self.daemon.kernel.is_connected() => {}
                stop => return stop.unwrap_or(Stop::Disconnected),
            }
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
