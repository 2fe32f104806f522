//! The product as its users meet it: the `rackfs` binary, real mounts and ordinary tools.
//!
//! Plain `cargo test` needs only /dev/fuse. A test that needs more is ignored with its reason,
//! and `tests/run.sh` runs those too.

mod repair;
mod support;
