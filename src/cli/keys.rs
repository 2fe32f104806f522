//! `rackfs keys`

use std::path::PathBuf;
use std::process::ExitCode;

use super::output::print;
use crate::rack::remote::Keys;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory to write ca.pem, cert.pem and key.pem in
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub(crate) fn run(Args { directory }: Args) -> anyhow::Result<ExitCode> {
    Keys::create(&directory)?;
    print(&format!(
        "Wrote ca.pem, cert.pem and key.pem in {directory:?}. Copy them to every machine of one \
         pool, and keep key.pem secret: it gives full access."
    ))?;
    Ok(ExitCode::SUCCESS)
}
