//! Seeded file contents, so that a test can check a file without keeping a copy.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

pub const MIB: usize = 1 << 20;

pub fn seeded(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Seeded bytes that compress to about a third.
pub fn compressible(seed: u64, length: usize) -> Vec<u8> {
    seeded(seed, length).into_iter().map(|byte| b'a' + byte % 4).collect()
}

/// Writes a file of seeded bytes, and syncs it.
#[track_caller]
pub fn put(path: impl AsRef<Path>, seed: u64, length: usize) {
    let mut file = File::create(path).unwrap();
    file.write_all(&seeded(seed, length)).unwrap();
    file.sync_all().unwrap();
}

/// Reads a file from its filesystem, and not from the pages that the kernel has kept of it.
pub fn read_afresh(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    file.read_to_end(&mut bytes).map(|_| bytes)
}

/// Checks a file that [`put`] wrote.
#[track_caller]
pub fn check(path: impl AsRef<Path>, seed: u64, length: usize) {
    let path = path.as_ref();
    let bytes = read_afresh(path).unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"));
    assert_eq!(bytes.len(), length, "the length of {path:?}");
    assert!(bytes == seeded(seed, length), "{path:?} has wrong bytes");
}
