//! A pool whose metadata is in a private PostgreSQL server, to be mounted many times.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Deref;
use std::os::unix::net::UnixStream;

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;

use super::{Pool, Postgres, eventually};

pub struct Cluster {
    pool: Pool,
    pub database: Postgres,
}

impl Cluster {
    /// Its leases are short, yet long enough for a busy machine.
    pub fn new() -> Self {
        let database = Postgres::start();
        let pool = Pool::init(&format!("--metadata {}", database.url));
        pool.sh("sed -i '1i lease_seconds = 12' pool/rackfs.toml");
        Self { pool, database }
    }

    /// Mounts the pool on a new directory, and returns that mount's daemon.
    #[track_caller]
    pub fn join(&self, point: &str) -> Pid {
        let others = self.daemons();
        self.sh(&format!("mkdir -p {point}; rackfs mount pool {point}"));
        let daemon = *self.daemons().difference(&others).next().unwrap();
        self.adopt(daemon as u32);
        Pid::from_raw(daemon)
    }

    #[track_caller]
    pub fn leave(&self, point: &str) {
        eventually("it unmounts", || self.run(&format!("rackfs unmount {point}")).code == Some(0));
    }

    fn daemons(&self) -> BTreeSet<i32> {
        let entries = fs::read_dir(self.path("pool")).unwrap().flatten();
        let sockets = entries.filter_map(|entry| UnixStream::connect(entry.path()).ok());
        sockets.map(|socket| getsockopt(&socket, sockopt::PeerCredentials).unwrap().pid()).collect()
    }
}

impl Deref for Cluster {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}
