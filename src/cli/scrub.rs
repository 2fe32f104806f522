//! `rackfs scrub`

use std::process::ExitCode;

use bytesize::ByteSize;

use super::ReportArgs;
use super::output::{exit_code, list, print_either};
use super::status::health_word;
use crate::daemon::Request;
use crate::upkeep::ScrubReport;

pub(super) fn run(args: ReportArgs) -> anyhow::Result<ExitCode> {
    let report: ScrubReport = args.pool.ask(&Request::Scrub)?;
    print_either(&report, args.json, as_text)?;
    Ok(exit_code(report.state))
}

fn as_text(report: &ScrubReport) -> String {
    let tally = report.tally;
    let [checked, bad, repaired, missing] =
        [tally.checked_bytes, tally.bad_bytes, tally.repaired_bytes, report.missing_bytes]
            .map(ByteSize);
    format!(
        "Checked {checked}: {bad} bad or absent, {repaired} repaired, {missing} still missing. The pool is {}.\n{}{}{}{}",
        health_word(report.state),
        list("Journal copies that were damaged", &report.bad_journal_copies),
        list("Parity that did not fit its data", &report.wrong_parity),
        list("Errors in the metadata", &report.metadata_errors),
        list("Damaged beyond repair", &report.damaged_files),
    )
}
