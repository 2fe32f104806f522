//! Whatever says that a change is made, or is safe, tells the truth.

mod appends;
mod ends;
mod syncs;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Opens a file to read and write, making it if need be.
fn open(path: impl AsRef<Path>, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(libc::O_CREAT | flags).open(path).unwrap()
}
