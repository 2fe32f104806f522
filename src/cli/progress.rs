//! A long job's progress on standard error: a bar on a terminal, and plain lines elsewhere.

use std::io::{IsTerminal, stderr};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::upkeep::Progress;

const LINE_INTERVAL: Duration = Duration::from_secs(5);
const TEMPLATE: &str = "{prefix} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";

#[derive(Default)]
pub(super) struct Display {
    bar: Option<ProgressBar>,
    last_line: Option<Instant>,
}

impl Display {
    pub fn show(&mut self, Progress { job, done_bytes, total_bytes, .. }: &Progress) {
        if *total_bytes == 0 {
            return;
        }
        // The bar keeps the rate and the time left even where it is not drawn.
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template(TEMPLATE)
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            let bar = ProgressBar::new(*total_bytes).with_style(style.progress_chars("=> "));
            bar.with_prefix(job.clone()).with_finish(ProgressFinish::AndClear)
        });
        bar.set_length(*total_bytes);
        bar.set_position(*done_bytes);
        if !stderr().is_terminal()
            && self.last_line.is_none_or(|last| last.elapsed() >= LINE_INTERVAL)
        {
            let [done, total, rate] =
                [*done_bytes, *total_bytes, bar.per_sec() as u64].map(ByteSize);
            match self.last_line.replace(Instant::now()) {
                None => eprintln!("{job}: {done} of {total}"),
                Some(_) => {
                    eprintln!("{job}: {done} of {total}, {rate}/s, {} s left", bar.eta().as_secs())
                }
            }
        }
    }
}
