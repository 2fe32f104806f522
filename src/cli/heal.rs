//! `rackfs heal`

use std::process::ExitCode;

use bytesize::ByteSize;

use super::output::print;
use super::{PoolArg, status};
use crate::daemon::{Healed, Request};
use crate::store::Figures;
use crate::words::duration;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    pool: PoolArg,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    show(&args.pool.ask(&Request::Heal)?)
}

/// The status, and then what was done.
pub(super) fn show(healed: &Healed) -> anyhow::Result<ExitCode> {
    let code = status::show(&healed.status, false)?;
    if let Some(repairs) = &healed.repairs {
        print(&format!("\n{}", summary(repairs, healed.seconds)))?;
    }
    if let Some(objection) = &healed.overruled {
        eprintln!("rackfs: warning: {objection}");
    }
    Ok(code)
}

pub(super) fn summary(repairs: &Figures, seconds: f64) -> String {
    if repairs.written_back_bytes == 0 {
        return "No shards were rebuilt.".into();
    }
    format!(
        "Rebuilt {} in {}. That read {} from disks and sent {} across racks: {:.2} for each byte, \
         where the bound is {:.2} and Reed-Solomon sends {:.2}.",
        ByteSize(repairs.written_back_bytes),
        duration(seconds),
        ByteSize(repairs.traffic.disk_read_bytes),
        ByteSize(repairs.traffic.inter_rack_bytes),
        repairs.per_repaired_byte(repairs.traffic.inter_rack_bytes),
        repairs.per_repaired_byte(repairs.bound_bytes),
        repairs.per_repaired_byte(repairs.reed_solomon_bytes),
    )
}
