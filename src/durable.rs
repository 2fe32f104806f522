//! Crash-safe writing of the small files in a pool's directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use crate::owner::Owner;

/// Replaces a file so that a power cut leaves the old one or the new. It keeps its owner and mode.
pub(crate) fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let staged = path.with_added_extension("new");
    let replace = || {
        let mut file = Owner::of(path).create(|| File::create_new(&staged))?;
        if let Ok(old) = fs::metadata(path) {
            // Best effort: some filesystems have no modes.
            file.set_permissions(old.permissions()).ok();
        }
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&staged, path)
    };
    // One that a crash has left may be another user's.
    fs::remove_file(&staged).ok();
    replace().inspect_err(|_| drop(fs::remove_file(&staged)))?;
    path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())
}
