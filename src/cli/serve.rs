//! `rackfs serve`

use std::net::TcpListener;
use std::path::{PathBuf, absolute};
use std::process::{ExitCode, exit};
use std::thread;

use anyhow::Context;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::output::print;
use crate::daemon;
use crate::pool::{self, Config};
use crate::rack::remote::{self, HostPort, Keys, Service};
use crate::words::count;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to listen; port 0 takes any free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7420")]
    listen: HostPort,
    /// The directory with the pool's ca.pem, cert.pem and key.pem
    #[arg(long, value_name = "DIR")]
    keys: PathBuf,
    /// Let `rackfs add` take disks under this directory, as well as beside those that are given
    #[arg(long, value_name = "DIR")]
    disks_under: Vec<PathBuf>,
    /// The rack's nodes, a directory each
    #[arg(value_name = "PATH", required = true)]
    nodes: Vec<PathBuf>,
}

pub(crate) fn run(Args { listen, keys, disks_under, nodes }: Args) -> anyhow::Result<ExitCode> {
    // Unlike a mount it does not abort on a panic: one bad call must not end the others.
    daemon::logging::start();
    daemon::logging::release(None);
    daemon::tune_process();
    let keys = Keys::load(&keys)?;
    let paths = nodes.iter().map(absolute).collect::<Result<Vec<_>, _>>()?;
    pool::check_separate(&paths)?;
    let listener = TcpListener::bind((listen.host.as_str(), listen.port))
        .with_context(|| format!("cannot listen on {listen}"))?;
    let allowed = disks_under.iter().map(absolute).collect::<Result<_, _>>()?;
    let service = Service::new(paths, allowed, keys, |text| Config::parse(text).ok()?.listing())?;

    // Nothing is acknowledged before it is durable, so there is nothing to finish.
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    thread::spawn(move || signals.forever().next().map(|_| exit(0)));
    print(&format!("Serving {} on {}", count(nodes.len(), "node"), listener.local_addr()?))?;
    if let Err(error) = crate::systemd::announce_readiness() {
        log::warn!("cannot tell systemd that the server is ready: {error}");
    }
    remote::serve(listener, service)?;
    Ok(ExitCode::SUCCESS)
}
