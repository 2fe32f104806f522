//! Rack-aware erasure codes, and a filesystem built on them.

#[doc(hidden)]
pub mod cli;
pub mod code;
mod gf;
