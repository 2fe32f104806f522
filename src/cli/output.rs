//! What the commands' output has in common.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use crate::upkeep::Health;

/// Prints text, in colour only on a terminal and without `NO_COLOR`. A reader that has left,
/// such as `head`, is no error.
pub(super) fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(anstream::stdout(), "{}", text.trim_end_matches('\n')) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(super) fn print_either<T: Serialize>(
    value: &T,
    json: bool,
    as_text: impl FnOnce(&T) -> String,
) -> anyhow::Result<()> {
    print(&if json { serde_json::to_string_pretty(value)? } else { as_text(value) })
}

pub(super) fn exit_code(health: Health) -> ExitCode {
    match health {
        Health::Healthy => ExitCode::SUCCESS,
        Health::Degraded => ExitCode::from(3),
        Health::Failed => ExitCode::from(4),
    }
}

pub(super) fn paint(health: Health, text: &str) -> String {
    let colour = match health {
        Health::Healthy => AnsiColor::Green,
        Health::Degraded => AnsiColor::Yellow,
        Health::Failed => AnsiColor::Red,
    };
    let style = Style::new().fg_color(Some(colour.into()));
    format!("{style}{text}{style:#}")
}

/// Text in which no character can forge a line or command a terminal.
pub(super) fn plain(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// A heading and its items, or nothing if there are none.
pub(super) fn list(heading: &str, items: &[String]) -> String {
    let lines: String = items.iter().map(|item| format!("  {item}\n")).collect();
    if items.is_empty() { lines } else { format!("\n{heading}:\n{lines}") }
}
