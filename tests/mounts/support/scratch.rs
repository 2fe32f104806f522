//! A test's directory, and the commands that it runs there.

use std::cell::Cell;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use nix::mount::{MsFlags, mount};
use serde_json::Value;

pub const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");
const RACKFS: &str = env!("CARGO_BIN_EXE_rackfs");
/// Goes before a command, to run it as another user.
pub const AS_NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";
/// After this long, a test counts as hung.
const DEADLINE_SECONDS: &str = "600";

/// A directory that goes with everything mounted in it, also when the test fails or is killed.
pub struct Scratch {
    root: PathBuf,
    janitor: Child,
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// It has failed with one line, which gives the reason.
    #[track_caller]
    pub fn assert_refused(&self, why: &str) {
        let is_clear = self.stderr.lines().count() == 1 && self.stderr.contains(why);
        assert!(self.code == Some(1) && is_clear, "not refused with {why:?}: {self:?}");
    }
}

impl Scratch {
    /// In a place that other users can reach.
    pub fn new() -> Self {
        Self::within(&env::temp_dir())
    }

    /// Under `target/`, because the usual place may be a tmpfs.
    pub fn on_disk() -> Self {
        Self::within(Path::new(env!("CARGO_TARGET_TMPDIR")))
    }

    fn within(parent: &Path) -> Self {
        isolate_mounts();
        let directory = tempfile::Builder::new().prefix("rackfs-test-").tempdir_in(parent).unwrap();
        let root = directory.keep().canonicalize().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        let mut janitor = Command::new("bash");
        janitor.arg(format!("{REPOSITORY}/tests/mounts/support/janitor.sh"));
        // In a group of its own, it outlives a Ctrl-C.
        janitor.arg(&root).arg(DEADLINE_SECONDS).stdin(Stdio::piped()).process_group(0);
        Self { root, janitor: janitor.spawn().unwrap() }
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    /// A command that runs in this directory, and finds the `rackfs` under test on its `PATH`.
    pub fn command(&self, program: &str) -> Command {
        let binaries = Path::new(RACKFS).parent().unwrap().display();
        let mut command = Command::new(program);
        command.current_dir(&self.root).stdin(Stdio::null());
        command.env("PATH", format!("{binaries}:{}", env::var("PATH").unwrap()));
        command.env("SCRATCH", &self.root).env("REPOSITORY", REPOSITORY).env("LC_ALL", "C.UTF-8");
        command
    }

    /// Has a process that came from [`Self::command`] killed when the test ends.
    pub fn adopt(&self, process: u32) {
        writeln!(self.janitor.stdin.as_ref().unwrap(), "{process}").expect("the test ran too long");
    }

    /// Runs a bash script, which stops at its first failure.
    pub fn run(&self, script: &str) -> Outcome {
        // A bare name under a changed `PATH` would be started by forking this large process.
        let mut command = self.command("/usr/bin/timeout");
        command.args(["-sKILL", DEADLINE_SECONDS, "bash", "-euo", "pipefail", "-c", script]);
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Outcome {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let Outcome { code, stdout, stderr } = self.run(script);
        assert_eq!(code, Some(0), "`{script}` failed:\n{stdout}{stderr}");
        stdout
    }

    /// Runs a command that must fail with one line and change nothing, and returns the line.
    #[track_caller]
    pub fn refusal(&self, script: &str) -> String {
        let before = self.listing(".");
        let outcome = self.run(script);
        let is_one_line = outcome.stdout.is_empty() && outcome.stderr.lines().count() == 1;
        assert!(outcome.code == Some(1) && is_one_line, "`{script}`: {outcome:?}");
        assert_eq!(self.listing("."), before, "`{script}` changed something");
        outcome.stderr
    }

    /// Every file under some directories, with its size and time.
    pub fn listing(&self, directories: &str) -> String {
        self.sh(&format!("find {directories} -printf '%p %s %T@\\n' | sort"))
    }

    pub fn mount_tmpfs(&self, point: &str, mebibytes: usize) {
        self.sh(&format!(
            "mkdir -p {point}; mount -t tmpfs -o size={mebibytes}m,mode=755 none {point}"
        ));
    }

    /// Runs a command that prints JSON, whatever its exit status.
    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        let outcome = self.run(script);
        serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("`{script}`: {outcome:?}"))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let is_clean = self.janitor.wait().unwrap().success();
        assert!(is_clean || std::thread::panicking(), "{:?} could not be removed", self.root);
    }
}

/// Gives this test's thread a mount namespace. Otherwise a test that makes one would copy the
/// mounts of those running beside it, and keep their daemons from ending. Only root can do either.
/// It has an empty `/run`, where mount(8) and others would leave files.
fn isolate_mounts() {
    thread_local!(static IS_ISOLATED: Cell<bool> = const { Cell::new(false) });
    // SAFETY: the call takes no pointers, and changes only this thread's view of the mounts.
    if !IS_ISOLATED.replace(true) && unsafe { libc::unshare(libc::CLONE_NEWNS) } == 0 {
        let flags = MsFlags::MS_REC | MsFlags::MS_SLAVE;
        mount(None::<&str>, "/", None::<&str>, flags, None::<&str>).unwrap();
        mount(Some("none"), "/run", Some("tmpfs"), MsFlags::empty(), Some("mode=755")).unwrap();
    }
}
