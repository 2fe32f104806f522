//! A pool whose metadata is in a private PostgreSQL server, to be mounted many times.

use std::ops::Deref;

use nix::unistd::Pid;

use super::{Pool, Postgres};

pub struct Cluster {
    pool: Pool,
    pub database: Postgres,
}

impl Cluster {
    /// Its leases are short, yet long enough for a busy machine.
    pub fn new() -> Self {
        let database = Postgres::start();
        let pool = Pool::init(&format!("--metadata {}", database.url));
        pool.configure("lease_seconds = 12");
        Self { pool, database }
    }

    /// Mounted on `a` and on `b`.
    pub fn with_two_mounts() -> Self {
        let cluster = Self::new();
        cluster.join("a");
        cluster.join("b");
        cluster
    }

    /// Mounts the pool on a new directory, and returns that mount's daemon.
    #[track_caller]
    pub fn join(&self, point: &str) -> Pid {
        let others = self.daemons_of("pool");
        self.sh(&format!("mkdir -p {point}; rackfs mount pool {point}"));
        let daemon = *self.daemons_of("pool").difference(&others).next().unwrap();
        self.adopt(daemon);
        Pid::from_raw(daemon as i32)
    }
}

impl Deref for Cluster {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}
