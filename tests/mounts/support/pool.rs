//! A pool in a scratch directory: `pool` is the pool, and `mnt` its mount point.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::ops::Deref;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::daemons::process_behind;
use super::{Scratch, Servers, eventually};

/// The flag that unlocks a pool that [`Pool::encrypted`] has made.
pub const KEY: &str = "--key-file key";

pub struct Pool {
    scratch: Scratch,
    servers: Option<Servers>,
}

impl Pool {
    /// The default pool, mounted with the given flags.
    #[track_caller]
    pub fn mounted(flags: &str) -> Self {
        let pool = Self::init("");
        pool.mount(flags);
        pool
    }

    /// A pool of the shape that the flags give.
    #[track_caller]
    pub fn init(flags: &str) -> Self {
        Self::init_in(Scratch::new(), flags)
    }

    /// The same, encrypted with the file `key`.
    #[track_caller]
    pub fn encrypted(flags: &str) -> Self {
        Self::init_in(with_key(), &format!("--encrypt {KEY} {flags}"))
    }

    /// The same for a test of what only directories can do.
    #[track_caller]
    pub fn encrypted_and_local(flags: &str) -> Self {
        Self::local(with_key(), &format!("--encrypt {KEY} {flags}"))
    }

    /// Its nodes are the directories `pool/rack0/node0` and so on, which the caller may have
    /// prepared. With `RACKFS_TEST_SERVED` set, they are behind servers.
    #[track_caller]
    pub fn init_in(scratch: Scratch, flags: &str) -> Self {
        if std::env::var_os("RACKFS_TEST_SERVED").is_some() && !flags.contains("--rack ") {
            return Self::served(scratch, flags);
        }
        Self::local(scratch, flags)
    }

    /// The same for a test of what only directories can do.
    #[track_caller]
    pub fn local(scratch: Scratch, flags: &str) -> Self {
        scratch.sh(&format!("mkdir -p mnt; rackfs init pool {flags}"));
        Self::existing(scratch)
    }

    /// The same with a server for each rack.
    #[track_caller]
    pub fn served(scratch: Scratch, flags: &str) -> Self {
        let ends = ["--metadata", "--encrypt", "--compress"].map(|flag| flags.find(flag));
        let shape = &flags[..ends.into_iter().flatten().min().unwrap_or(flags.len())];
        let sizes = scratch.json(&format!("rackfs plan --json {shape}"))["pool_rack_sizes"].take();
        let servers = Servers::start(&scratch, serde_json::from_value(sizes).unwrap());
        scratch.sh(&format!("mkdir -p mnt; rackfs init pool {flags} {}", servers.flags()));
        Self { scratch, servers: Some(servers) }
    }

    /// One that the caller has made.
    pub fn existing(scratch: Scratch) -> Self {
        Self { scratch, servers: None }
    }

    /// A copy of a pool that a release stored.
    #[track_caller]
    pub fn fixture(version: u16, name: &str) -> Self {
        let scratch = Scratch::new();
        let archive = format!(r#""$REPOSITORY/tests/fixtures/{version}/{name}.tar.gz""#);
        scratch.sh(&format!("mkdir mnt; tar --no-same-owner -xzf {archive}"));
        Self::existing(scratch)
    }

    pub fn servers(&self) -> &Servers {
        self.servers.as_ref().expect("the racks are directories")
    }

    #[track_caller]
    pub fn mount(&self, flags: &str) {
        self.sh(&format!("rackfs mount pool mnt {flags}"));
        self.adopt(self.daemon());
    }

    #[track_caller]
    pub fn mount_with_metrics(&self, flags: &str) -> SocketAddr {
        let mut address = None;
        eventually("a port is free", || {
            let free =
                address.insert(TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
            let outcome = self.run(&format!("rackfs mount pool mnt {flags} --metrics {free}"));
            let is_taken = outcome.stderr.contains("cannot serve metrics");
            assert!(outcome.code == Some(0) || is_taken, "{outcome:?}");
            outcome.code == Some(0)
        });
        self.adopt(self.daemon());
        address.unwrap()
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.leave("mnt");
    }

    #[track_caller]
    pub fn remount(&self, flags: &str) {
        self.unmount();
        self.mount(flags);
    }

    /// Adds a setting to `rackfs.toml`.
    pub fn configure(&self, line: &str) {
        self.sh(&format!("sed -i '1i {line}' pool/rackfs.toml"));
    }

    /// By the kernel's count, since the mount.
    pub fn bytes_read_from_disks(&self) -> usize {
        let count = self.sh(&format!("sed -n 's/^read_bytes: //p' /proc/{}/io", self.daemon()));
        count.trim().parse().unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("pool/rackfs.log")).unwrap_or_default()
    }

    /// The lines of the repair log.
    pub fn repairs(&self) -> Vec<Value> {
        let text = fs::read_to_string(self.path("pool/repairs.jsonl")).unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The id of the process behind the control socket.
    pub fn daemon(&self) -> u32 {
        process_behind(&self.socket())
    }

    fn socket(&self) -> UnixStream {
        self.sockets_of("pool").next().expect("no daemon")
    }

    /// Has the daemon carry out a request, without starting a process.
    #[track_caller]
    pub fn ask(&self, request: &str) {
        let mut socket = self.socket();
        writeln!(socket, "{request}").unwrap();
        let answer = std::io::read_to_string(socket).unwrap();
        assert!(answer.contains(r#"{"done":"#), "{answer}");
    }

    /// Signals the daemon, and waits for its end.
    pub fn kill(&self, with: Signal) {
        let daemon = self.daemon();
        signal(daemon, with);
        wait_for_end(daemon);
    }

    /// A path inside the mount.
    pub fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path("mnt").join(name)
    }

    /// The directory of a node, such as `rack1/node2`.
    pub fn node(&self, name: &str) -> PathBuf {
        self.path("pool").join(name)
    }

    /// Deletes a node, which a running daemon may be writing to.
    pub fn wipe(&self, node: &str) {
        eventually("the node is deleted", || fs::remove_dir_all(self.node(node)).is_ok());
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.json("rackfs status pool --json")
    }

    #[track_caller]
    pub fn stats(&self) -> Value {
        self.json("rackfs stats pool --json")
    }
}

impl Deref for Pool {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.scratch
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The daemon's log:\n{}", self.log());
        }
    }
}

fn with_key() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("echo 'correct horse' >key");
    scratch
}

pub fn signal(process: u32, signal: Signal) {
    kill(Pid::from_raw(process as i32), signal).unwrap();
}

#[track_caller]
pub fn number(value: &Value) -> usize {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a number")) as usize
}

/// Waits until a process is gone, or is a zombie with no other thread left.
pub fn wait_for_end(process: u32) {
    eventually("the process has ended", || {
        let Ok(status) = fs::read_to_string(format!("/proc/{process}/status")) else { return true };
        status.contains("State:\tZ") && status.contains("Threads:\t1\n")
    });
}

/// A figure of `stats`, or of a line of the repair log, for each repaired byte.
#[track_caller]
pub fn per_repaired_byte(figures: &Value, name: &str) -> f64 {
    figures[name].as_f64().unwrap() / figures["repaired_bytes"].as_f64().unwrap()
}
