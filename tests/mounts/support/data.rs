//! Seeded file contents, so that a test can check a file without keeping a copy.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

pub const MIB: usize = 1 << 20;

pub fn seeded(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Writes a file of seeded bytes, and syncs it.
#[track_caller]
pub fn put(path: impl AsRef<Path>, seed: u64, length: usize) {
    let mut file = File::create(path).unwrap();
    file.write_all(&seeded(seed, length)).unwrap();
    file.sync_all().unwrap();
}

/// Checks a file that [`put`] wrote.
#[track_caller]
pub fn check(path: impl AsRef<Path>, seed: u64, length: usize) {
    let path = path.as_ref();
    let bytes = fs::read(path).unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"));
    assert_eq!(bytes.len(), length, "the length of {path:?}");
    assert!(bytes == seeded(seed, length), "{path:?} has wrong bytes");
}
