//! `rackfs stats`

use std::process::ExitCode;

use bytesize::ByteSize;

use super::ReportArgs;
use super::output::print_either;
use crate::daemon::Request;
use crate::store::Figures;

pub(super) fn run(args: ReportArgs) -> anyhow::Result<ExitCode> {
    print_either(&args.pool.ask(&Request::Stats)?, args.json, as_text)?;
    Ok(ExitCode::SUCCESS)
}

fn as_text(figures: &Figures) -> String {
    if figures.repaired_bytes == 0 {
        return "Nothing has needed repair.".into();
    }
    let rows = [
        ("crossed racks", figures.traffic.inter_rack_bytes),
        ("  the bound", figures.bound_bytes),
        ("  plain Reed-Solomon", figures.reed_solomon_bytes),
        ("moved within racks", figures.traffic.intra_rack_bytes),
        ("read from disks", figures.traffic.disk_read_bytes),
    ];
    let row = |(name, bytes)| {
        format!(
            "{name:<22}{:>11}{:>20.2}\n",
            ByteSize(bytes).to_string(),
            figures.per_repaired_byte(bytes)
        )
    };
    format!(
        "Repaired {}, of which {} was written back.\n\n{:>33}{:>20}\n{}",
        ByteSize(figures.repaired_bytes),
        ByteSize(figures.written_back_bytes),
        "total",
        "per repaired byte",
        rows.map(row).concat()
    )
}
