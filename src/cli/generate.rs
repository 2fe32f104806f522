//! `rackfs generate`, which systemd runs at boot and at each `daemon-reload`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::systemd;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where the units go
    output: PathBuf,
    /// Where the services' settings are
    #[arg(long, value_name = "DIR", default_value = "/etc/rackfs")]
    settings: PathBuf,
}

pub(crate) fn run(Args { output, settings }: Args) -> anyhow::Result<ExitCode> {
    let problems = systemd::generate(&settings, &output)?;
    problems.iter().for_each(|problem| eprintln!("rackfs: {problem:#}"));
    Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
