//! Crash-safe writing of the small files in a pool's directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// Replaces a file so that a power cut leaves the old one or the new.
pub(crate) fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let staged = path.with_added_extension("new");
    let mut file = File::create(&staged)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(&staged, path)?;
    path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())
}
