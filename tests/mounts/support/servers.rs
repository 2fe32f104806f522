//! A `rackfs serve` on loopback for each rack of a pool.

use std::fs::{self, File};
use std::process::Child;
use std::sync::Mutex;

use super::{Scratch, eventually};

/// They serve the directories `pool/rack0/node0` and so on, with the keys in `keys`.
pub struct Servers {
    /// Each test has a loopback address of its own, so nothing takes a stopped server's port.
    host: String,
    rack_sizes: Mutex<Vec<usize>>,
    running: Mutex<Vec<Option<Child>>>,
}

impl Servers {
    pub fn start(scratch: &Scratch, rack_sizes: Vec<usize>) -> Self {
        scratch.sh("rackfs keys keys");
        let [b, c, d] = [(); 3].map(|()| fastrand::u8(1..255));
        let host = format!("127.{b}.{c}.{d}");
        let servers = Self { host, rack_sizes: Mutex::default(), running: Mutex::default() };
        rack_sizes.into_iter().for_each(|size| drop(servers.start_another(scratch, size)));
        servers
    }

    /// Returns its address.
    pub fn start_another(&self, scratch: &Scratch, nodes: usize) -> String {
        self.rack_sizes.lock().unwrap().push(nodes);
        self.running.lock().unwrap().push(None);
        let rack = self.racks() - 1;
        self.restart_at(scratch, rack, &self.address(rack))
    }

    fn racks(&self) -> usize {
        self.rack_sizes.lock().unwrap().len()
    }

    pub fn address(&self, rack: usize) -> String {
        format!("{}:{}", self.host, 7420 + rack)
    }

    /// What `init` and `recover` need to find them.
    pub fn flags(&self) -> String {
        let racks = (0..self.racks()).map(|rack| format!(" --rack {}", self.address(rack)));
        format!("--keys keys{}", racks.collect::<String>())
    }

    pub fn restart(&self, scratch: &Scratch, rack: usize) {
        self.restart_at(scratch, rack, &self.address(rack));
    }

    /// Returns the address that the server listens on.
    pub fn restart_at(&self, scratch: &Scratch, rack: usize, address: &str) -> String {
        self.kill(rack);
        let output = scratch.path(format!("server{rack}.out"));
        let mut command = scratch.command("rackfs");
        // Every test would otherwise print that its new nodes do not exist yet.
        command.env("RACKFS_LOG", "rackfs=info,rackfs::rack::remote::service=error");
        command.args(["serve", "--keys", "keys", "--listen", address]);
        let nodes = self.rack_sizes.lock().unwrap()[rack];
        command.args((0..nodes).map(|node| format!("pool/rack{rack}/node{node}")));
        let mut server = command.stdout(File::create(&output).unwrap()).spawn().unwrap();
        scratch.adopt(server.id());
        let said = || fs::read_to_string(&output).unwrap();
        eventually("the server listens", || {
            assert_eq!(server.try_wait().unwrap(), None, "the server of rack{rack} has ended");
            said().ends_with('\n')
        });
        self.running.lock().unwrap()[rack] = Some(server);
        said().split_whitespace().last().unwrap().to_owned()
    }

    pub fn process(&self, rack: usize) -> u32 {
        self.running.lock().unwrap()[rack].as_ref().unwrap().id()
    }

    pub fn kill(&self, rack: usize) {
        if let Some(mut server) = self.running.lock().unwrap()[rack].take() {
            server.kill().unwrap();
            server.wait().unwrap();
        }
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for mut server in self.running.get_mut().into_iter().flatten().filter_map(Option::take) {
            server.kill().and_then(|()| server.wait()).ok();
        }
    }
}
