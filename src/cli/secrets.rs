//! Getting a passphrase or a key file's bytes from the user. Neither is ever an argument.

use std::fs::File;
use std::io::{IsTerminal, stdin};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use zeroize::Zeroizing;

use crate::crypto::Secret;

/// The name under which systemd's `LoadCredential=` is to offer the key.
const CREDENTIAL: &str = "rackfs.key";

fn credential() -> Option<PathBuf> {
    let directory = std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from);
    directory.map(|it| it.join(CREDENTIAL)).filter(|path| path.exists())
}

/// Standard input is read to its end, so two lines on it would be taken for one wrong passphrase.
pub(super) fn check_two_sources(old: Option<&Path>, new: Option<&Path>) -> anyhow::Result<()> {
    ensure!(
        old.or(new).is_some() || credential().is_some() || stdin().is_terminal(),
        "there is no terminal to ask on, and standard input can give only one of the two \
         passphrases; give the present one with --key-file, or the new one with --new-key-file"
    );
    Ok(())
}

/// One that opens the pool.
pub(super) fn existing(key_file: Option<&Path>, prompt: &str) -> anyhow::Result<Secret> {
    match key_file.or(credential().as_deref()) {
        Some(path) => from_file(path),
        None if stdin().is_terminal() => ask(prompt),
        None => from_standard_input().map_err(|cause| {
            anyhow!(
                "the pool is encrypted, and there is no terminal to ask on ({cause:#}); give \
                 --key-file FILE, or in fstab key_file=FILE"
            )
        }),
    }
}

/// One that is to open it from now on. `flag` is the one that gives a file.
pub(super) fn new(key_file: Option<&Path>, flag: &str) -> anyhow::Result<Secret> {
    match key_file {
        Some(path) => check_exists(path).and_then(|()| from_file(path)),
        None if stdin().is_terminal() => {
            let secret = ask("New passphrase: ")?;
            ensure!(secret == ask("The same again: ")?, "the two differ; nothing was changed");
            Ok(secret)
        }
        None => from_standard_input().map_err(|cause| {
            anyhow!("there is no terminal to ask for a passphrase ({cause:#}); give {flag} FILE")
        }),
    }
}

pub(super) fn check_exists(new_key_file: &Path) -> anyhow::Result<()> {
    ensure!(
        new_key_file.exists(),
        "there is no key file {new_key_file:?}; `(umask 077; head -c 32 /dev/urandom >FILE)` makes one"
    );
    Ok(())
}

/// It bypasses the buffer of [`stdin`], which is never wiped.
pub(super) fn from_standard_input() -> anyhow::Result<Secret> {
    Secret::read(stdin().as_fd().try_clone_to_owned()?.into()).context("standard input")
}

fn from_file(path: &Path) -> anyhow::Result<Secret> {
    File::open(path).and_then(Secret::read).with_context(|| format!("the key file {path:?}"))
}

fn ask(prompt: &str) -> anyhow::Result<Secret> {
    let typed = rpassword::prompt_password(prompt).map(Zeroizing::new);
    typed.and_then(|typed| Secret::new(typed.as_bytes())).context("the passphrase")
}
