//! `rackfs top`

use std::io::{IsTerminal, Write, stdout};
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use console::{Term, truncate_str};

use super::PoolArg;
use super::output::{paint, print};
use crate::daemon::{Disk, Overview, Request};
use crate::upkeep::Health;
use crate::words::count;

const INTERVAL: Duration = Duration::from_secs(1);
const BAR_WIDTH: usize = 20;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print one second's figures and end, as it does anyway without a terminal
    #[arg(long)]
    once: bool,
}

/// Two looks at a pool, and the seconds between them.
struct Interval<'a> {
    before: &'a Overview,
    now: &'a Overview,
    seconds: f64,
}

pub(super) fn run(Args { pool, once }: Args) -> anyhow::Result<ExitCode> {
    let look = || anyhow::Ok((pool.ask::<Overview>(&Request::Overview)?, Instant::now()));
    let mut last = look()?;
    loop {
        sleep(INTERVAL);
        let next = look()?;
        let seconds = (next.1 - last.1).as_secs_f64();
        let interval = Interval { before: &last.0, now: &next.0, seconds };
        if once || !stdout().is_terminal() {
            return print(&interval.lines(usize::MAX).join("\n")).map(|()| ExitCode::SUCCESS);
        }
        // It changes no mode of the terminal, so Ctrl-C leaves nothing to put back.
        let (height, width) = Term::stdout().size();
        write!(stdout(), "\x1b[H\x1b[J")?;
        let lines = interval.lines(usize::from(height).saturating_sub(1));
        let fitted = lines.iter().map(|line| truncate_str(line, width.into(), "") + "\n");
        print(&String::from_iter(fitted))?;
        last = next;
    }
}

impl Interval<'_> {
    fn lines(&self, most: usize) -> Vec<String> {
        let mut lines = self.summary();
        lines.push(String::new());
        lines.extend(self.disks(most.saturating_sub(lines.len())));
        lines.truncate(most);
        lines
    }

    fn rate(&self, figure: impl Fn(&Overview) -> u64) -> u64 {
        (figure(self.now).saturating_sub(figure(self.before)) as f64 / self.seconds).round() as u64
    }

    fn summary(&self) -> Vec<String> {
        let (now, repairs) = (self.now, self.now.repairs);
        let ((title, sentence), (margin, remark)) = (now.headline(), now.margin());
        let [read, written] = [self.rate(|at| at.read_bytes), self.rate(|at| at.written_bytes)];
        let all = self.rate(|at| at.operations.iter().map(|(_, total)| total.count).sum());
        let mut facts = vec![
            ("can lose", format!("{margin}, {remark}")),
            (
                "space",
                format!("{} live, {} free", ByteSize(now.live_bytes), ByteSize(now.free_bytes)),
            ),
            (
                "operations",
                format!("{all}/s; reading {}/s, writing {}/s", ByteSize(read), ByteSize(written)),
            ),
        ];
        for ((name, total), (_, before)) in now.operations.iter().zip(&self.before.operations) {
            if let mean @ Some(_) = total.mean_since(*before) {
                let rate = (total.count - before.count) as f64 / self.seconds;
                facts.push(("", format!("{name:<7}{rate:>7.0}/s{:>11}", latency(mean))));
            }
        }
        if repairs.repaired_bytes > 0 {
            let [own, bound, plain] =
                [repairs.traffic.inter_rack_bytes, repairs.bound_bytes, repairs.reed_solomon_bytes]
                    .map(|bytes| repairs.per_repaired_byte(bytes));
            let cost =
                format!("{own:.2} a byte across racks; bound {bound:.2}, Reed-Solomon {plain:.2}");
            facts.push(("repaired", format!("{}, at {cost}", ByteSize(repairs.repaired_bytes))));
        }
        facts.extend(
            now.job_lines().map(|(name, done, text)| (name, format!("{} {text}", bar(done)))),
        );
        let facts =
            facts.into_iter().map(|(name, fact)| format!("{:<12}{fact}", name.to_lowercase()));
        [format!("{}. {sentence}", paint(now.state, title))].into_iter().chain(facts).collect()
    }

    /// If not all fit, those in trouble come first, and then the slowest.
    fn disks(&self, most: usize) -> Vec<String> {
        let means = |disk: &Disk| {
            let before = self.before.disks.iter().find(|before| before.name == disk.name);
            before.map_or([None; 2], |before| {
                [disk.reads.mean_since(before.reads), disk.writes.mean_since(before.writes)]
            })
        };
        let mut disks = Vec::from_iter(self.now.disks.iter().map(|disk| (disk, means(disk))));
        let all = disks.len();
        if all >= most {
            disks.sort_by_key(|(disk, means)| {
                let slowest = means.iter().flatten().map(|mean| (mean * 1e9) as i64).max();
                (disk.health == Health::Healthy, -slowest.unwrap_or(0))
            });
            disks.truncate(most.saturating_sub(2));
        }
        let mut lines = vec![format!(
            "{:<15}{:<12}{:>5}{:>11}{:>11}  its rack's repair traffic",
            "node", "state", "full", "read", "write"
        )];
        let mut last_rack = None;
        for (Disk { name, rack, word, health, fill, .. }, means) in &disks {
            let traffic = match self.now.traffic_of(*rack).map(ByteSize) {
                _ if last_rack.replace(rack) == Some(rack) => String::new(),
                [ByteSize(0), ByteSize(0)] => String::new(),
                [sent, ByteSize(0)] => format!("  out {sent}/s"),
                [ByteSize(0), received] => format!("  in {received}/s"),
                [sent, received] => format!("  in {received}/s, out {sent}/s"),
            };
            let (word, [read, write]) =
                (paint(*health, &format!("{word:<12}")), means.map(latency));
            let fill = fill.map_or("-".into(), |fill| format!("{:.0}%", 100.0 * fill));
            lines.push(format!("{name:<15}{word}{fill:>5}{read:>11}{write:>11}{traffic}"));
        }
        let left_out = all - disks.len();
        lines.extend((left_out > 0).then(|| format!("and {}", count(left_out, "more node"))));
        lines
    }
}

fn latency(seconds: Option<f64>) -> String {
    seconds.map_or("-".into(), |seconds| format!("{:.2} ms", 1000.0 * seconds))
}

fn bar(done: f64) -> String {
    format!("[{:<BAR_WIDTH$}]", "=".repeat((done * BAR_WIDTH as f64) as usize))
}
