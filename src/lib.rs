//! Rack-aware erasure codes, and a filesystem built on them.
//!
//! [`code`] has the codes, which do no I/O. [`Pool`] watches and heals a pool from a program.
//! Files are reached through a mount, which the `rackfs` command makes.

#![warn(missing_docs)]

// Each module imports only from those below it.
#[cfg(test)]
mod testing;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;

mod cli;

mod api;

mod systemd;

mod daemon;

mod fuse;

mod upkeep;

mod fs;

mod space;

mod meta;

mod store;

mod pool;

mod rack;

mod format1;

// Public only for the simulation in `benches/`.
#[doc(hidden)]
#[allow(missing_docs)]
pub mod placement;

pub mod code;

mod gf;

mod crypto;

mod durable;
mod encoding;
mod latency;
mod mounts;
mod owner;
mod rarely;
mod scribe;
mod words;

pub use api::{Error, Pool, RepairTotals, Status};
// Public only because the binary is a crate of its own.
#[doc(hidden)]
pub use cli::main;
pub use upkeep::Health;
