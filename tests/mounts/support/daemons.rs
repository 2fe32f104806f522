//! Finding and ending the daemons of any pool in a scratch directory.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::net::UnixStream;

use nix::sys::socket::{getsockopt, sockopt};

use super::{Scratch, eventually};

impl Scratch {
    /// A connection to each daemon of the pool in that directory.
    pub fn sockets_of(&self, pool: &str) -> impl Iterator<Item = UnixStream> {
        let entries = fs::read_dir(self.path(pool)).unwrap().flatten();
        entries.filter_map(|entry| UnixStream::connect(entry.path()).ok())
    }

    pub fn daemons_of(&self, pool: &str) -> BTreeSet<u32> {
        self.sockets_of(pool).map(|socket| process_behind(&socket)).collect()
    }

    /// Otherwise one whose database ends with the test would outlive it, waiting for an answer.
    pub fn adopt_daemons_of(&self, pool: &str) {
        self.daemons_of(pool).into_iter().for_each(|daemon| self.adopt(daemon));
    }

    /// Unmounts, and waits for the last commit.
    #[track_caller]
    pub fn leave(&self, point: &str) {
        // A child of another test holds this test's descriptors from its fork until its exec.
        eventually("the mount is not busy", || {
            let outcome = self.run(&format!("rackfs unmount {point}"));
            assert!(outcome.code == Some(0) || outcome.stderr.contains("is busy"), "{outcome:?}");
            outcome.code == Some(0)
        });
    }
}

pub fn process_behind(socket: &UnixStream) -> u32 {
    getsockopt(socket, sockopt::PeerCredentials).unwrap().pid() as u32
}
