//! A private PostgreSQL server, which ends with the test however that ends.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};

pub struct Postgres {
    pub port: u16,
    pub url: String,
    keeper: Child,
    answers: BufReader<ChildStdout>,
}

impl Postgres {
    pub fn start() -> Self {
        let mut command = Command::new("bash");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mounts/support/postgres.sh"));
        // Its crashes leave the page cache, so syncs would only cost time.
        command.arg("fsync=off");
        command.env("TEMPLATE_DIRECTORY", std::env::current_exe().unwrap().parent().unwrap());
        // In a group of its own, it outlives a Ctrl-C.
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
        let mut keeper = command.spawn().unwrap();
        let mut answers = BufReader::new(keeper.stdout.take().unwrap());
        let port = next_line(&mut answers).parse().expect("PostgreSQL did not start");
        Self { port, url: format!("postgres://rackfs@127.0.0.1:{port}/rackfs"), keeper, answers }
    }

    /// Carries out one of the commands of `postgres.sh`.
    pub fn order(&mut self, command: &str) {
        writeln!(self.keeper.stdin.as_ref().unwrap(), "{command}").unwrap();
        assert_eq!(next_line(&mut self.answers), "done", "PostgreSQL did not {command}");
    }
}

fn next_line(answers: &mut BufReader<ChildStdout>) -> String {
    answers.lines().next().map(Result::unwrap).unwrap_or_default()
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Waiting closes its input first.
        self.keeper.wait().unwrap();
    }
}
