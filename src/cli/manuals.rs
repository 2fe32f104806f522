//! `rackfs manuals`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::Command;

/// Where each shell looks, under `/usr/share` or `/usr/local/share`.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "rackfs"),
    (Shell::Fish, "fish/vendor_completions.d", "rackfs.fish"),
    (Shell::Zsh, "zsh/site-functions", "_rackfs"),
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory to write them under, such as /usr/local/share or ~/.local/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

pub(crate) fn run(Args { share }: Args) -> anyhow::Result<ExitCode> {
    write(&share).with_context(|| format!("cannot write in {share:?}"))?;
    Ok(ExitCode::SUCCESS)
}

fn write(share: &Path) -> io::Result<()> {
    let make = |directory| {
        let directory = share.join(directory);
        fs::create_dir_all(&directory).map(|()| directory)
    };
    clap_mangen::generate_to(Command::command(), make("man/man1")?)?;
    for (shell, directory, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Command::command(), "rackfs", &mut script);
        fs::write(make(directory)?.join(name), script)?;
    }
    Ok(())
}
