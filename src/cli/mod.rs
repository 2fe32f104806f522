//! The command line.

mod plan;
mod shape;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
enum Command {
    /// Show what a shape costs, survives and saves
    Plan(plan::Args),
}

pub fn main() -> ExitCode {
    let Command::Plan(args) = Command::parse();
    plan::run(args).unwrap_or_else(|error| {
        eprintln!("rackfs: {error:#}");
        ExitCode::FAILURE
    })
}
