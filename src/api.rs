//! A pool, for programs: what `rackfs status`, `stats` and `heal` do, as typed calls.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::code::Shape;
use crate::daemon::{self, Request, mount_point};
use crate::pool::Config;
use crate::upkeep::Health;

/// A pool, mounted or not. It holds nothing open: each call goes to the mount's daemon or, if
/// there is none, to the nodes. Calls block, so keep them off an async runtime's threads.
///
/// ```no_run
/// let pool = rackfs::Pool::open("/srv/pool")?;
/// if pool.status()?.state == rackfs::Health::Degraded {
///     pool.heal()?;
///     println!("{} bytes have crossed racks", pool.repair_totals()?.inter_rack_bytes);
/// }
/// # Ok::<(), rackfs::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Pool {
    directory: PathBuf,
    shape: Shape,
}

/// How a pool is, worked out from the shards that exist.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Whether everything can be read, and with all its redundancy.
    pub state: Health,
    /// Why the pool cannot be read or written, if it cannot.
    pub problem: Option<String>,
    /// Shard payload that is absent, bad or out of reach.
    pub missing_bytes: u64,
    /// How many more nodes can be lost, whichever they are.
    pub tolerates_nodes: usize,
    /// How many more racks can be lost, whichever they are.
    pub tolerates_racks: usize,
    /// The files with bytes beyond repair, with what is not printable escaped.
    pub damaged_files: Vec<String>,
}

/// What repairs have moved over a pool's life, in bytes of shard payload.
#[derive(Clone, Copy, Debug, Deserialize)]
#[non_exhaustive]
pub struct RepairTotals {
    /// Rebuilt, to be stored or for a reader.
    pub repaired_bytes: u64,
    /// Sent from one rack to another.
    pub inter_rack_bytes: u64,
    /// Moved within racks.
    pub intra_rack_bytes: u64,
    /// Read from disks.
    pub disk_read_bytes: u64,
    /// For comparison: the least that could have crossed racks.
    pub bound_bytes: u64,
    /// For comparison: what plain Reed-Solomon would have sent across racks.
    pub reed_solomon_bytes: u64,
}

/// Why a call failed. It prints as one line, with the cause and the way forward.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Pool {
    /// Reads the config of the pool that `path` is the directory or the mount point of.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let directory = mount_point::existing_pool(path.as_ref()).map_err(one_line)?;
        let shape = Config::load(&directory).and_then(|config| config.shape()).map_err(one_line)?;
        Ok(Self { directory, shape })
    }

    /// The code, racks and parity that new data is written with.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// Looks at every node.
    pub fn status(&self) -> Result<Status, Error> {
        self.ask(&Request::Status)
    }

    /// Rebuilds everything that is known to be missing, and returns the status afterwards.
    pub fn heal(&self) -> Result<Status, Error> {
        self.ask(&Request::Heal)
    }

    /// Adds up the repair log.
    pub fn repair_totals(&self) -> Result<RepairTotals, Error> {
        self.ask(&Request::Stats)
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        daemon::ask(&self.directory, None, request, &mut drop).map_err(one_line)
    }
}

fn one_line(error: anyhow::Error) -> Error {
    Error(format!("{error:#}"))
}
