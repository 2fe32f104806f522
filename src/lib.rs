//! Rack-aware erasure codes, and a filesystem built on them.

// Each module imports only from those below it.
#[cfg(test)]
mod testing;

#[doc(hidden)]
pub mod cli;

mod daemon;

mod fuse;

mod upkeep;

mod fs;

mod meta;

mod store;

mod pool;

mod rack;

pub mod code;

mod gf;

mod durable;
mod encoding;
mod mounts;
