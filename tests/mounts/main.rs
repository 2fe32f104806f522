//! The product as its users meet it: the `rackfs` binary, real mounts and ordinary tools.
//!
//! Plain `cargo test` needs only /dev/fuse. A test that needs more is ignored with its reason,
//! and `tests/run.sh` runs those too.

mod acknowledging;
mod backups;
mod cluster;
mod compression;
mod connecting;
mod dashboard;
mod database;
mod disks;
mod encryption;
mod exports;
mod fixtures;
mod full;
mod growing;
mod histories;
mod independent_reader;
mod journal;
mod kernel;
mod library;
mod losses;
mod manual;
mod membership;
mod monitoring;
mod operating;
mod posix_data;
mod posix_names;
mod racing;
mod refusals;
mod repair;
mod replication;
mod restores;
mod scripts;
mod scrub;
mod sharing;
mod slow;
mod small_pools;
mod snapshots;
mod space;
mod suites;
mod support;
mod tools;
mod upgrade;
