//! The paths of new nodes as people type them, for `init` and `add`. All come out absolute.

use std::path::{Path, PathBuf, absolute};

use anyhow::{Context, ensure};
use clap::error::ErrorKind;

use crate::rack::remote::HostPort;

/// Exits as for any other bad usage. The likeliest cause is `--rack a b`.
pub(super) fn check_one_form(disks: &[PathBuf], racks: &[String]) {
    if let ([disk, ..], [_, ..]) = (disks, racks) {
        let message = format!(
            "{disk:?} belongs to no --rack; join the paths of a rack with commas, as in --rack a,b\n"
        );
        clap::Error::raw(ErrorKind::ArgumentConflict, message).exit();
    }
}

pub(super) fn parse_disk(disk: &Path) -> anyhow::Result<PathBuf> {
    let text = disk.to_string_lossy();
    ensure!(
        text.parse::<HostPort>().is_err(),
        "{text} is a server, which is given as --rack {text}, and to `init` with --keys DIR; for a directory, write ./{text}"
    );
    ensure!(
        !text.contains(',') || disk.exists(),
        "{disk:?} has a comma; separate disks with spaces, or give the nodes of one rack with --rack"
    );
    absolute(disk).with_context(|| format!("{disk:?} is not a path"))
}

pub(super) fn parse_rack(paths: &str) -> anyhow::Result<Vec<PathBuf>> {
    ensure!(
        paths.parse::<HostPort>().is_err(),
        "--rack {paths} is a server, which needs --keys DIR; for a directory, write ./{paths}"
    );
    let node = |path: &str| {
        ensure!(
            !path.is_empty(),
            "--rack {paths:?} has an empty path; separate the paths with single commas"
        );
        ensure!(
            !path.starts_with('~'),
            "the shell has not expanded the ~ of {path:?}; write $HOME in its place"
        );
        ensure!(
            !path.starts_with(char::is_whitespace),
            "--rack {paths:?} has a space after a comma; leave it out"
        );
        absolute(path).with_context(|| format!("{path:?} is not a path"))
    };
    paths.split(',').map(node).collect()
}
