//! The daemon's log: standard error in the foreground, and else `rackfs.log` in the pool's directory.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use env_logger::{Builder, Env, Target};
use parking_lot::Mutex;

use crate::scribe::Scribe;

const LOG_FILE: &str = "rackfs.log";
const MAX_LOG_BYTES: u64 = 4 << 20;
/// Lines are logged under locks that every operation needs.
const PATIENCE: Duration = Duration::from_millis(100);
const PATIENCE_AT_THE_END: Duration = Duration::from_secs(5);

enum Sink {
    /// Lines are held back until the mount is made, so that a refusal is one line and no file.
    Held(Vec<u8>),
    StandardError,
    File(PathBuf),
}

/// Only the scribe's tasks touch it.
static SINK: Mutex<Sink> = Mutex::new(Sink::Held(Vec::new()));
static SCRIBE: LazyLock<Arc<Scribe>> = LazyLock::new(Arc::default);
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

/// Starts gathering the log, at the level that `RACKFS_LOG` gives.
pub(crate) fn start() {
    let filter = Env::new().filter_or("RACKFS_LOG", "rackfs=info");
    Builder::from_env(filter).format_target(false).target(Target::Pipe(Box::new(Writer))).init();
}

/// After a bug, memory cannot be trusted to be committed. A crash is what the journal is for.
pub(crate) fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        let message = panic.to_string();
        SCRIBE.run(PATIENCE_AT_THE_END, move || drop(writeln!(io::stderr(), "{message}")));
        std::process::abort();
    }));
}

/// Sends the log, and what has been held back, to the file in `pool` or else to standard error.
pub(crate) fn release(pool: Option<&Path>) {
    let new = pool.map_or(Sink::StandardError, |pool| Sink::File(pool.join(LOG_FILE)));
    SCRIBE.run(PATIENCE, move || {
        let mut sink = SINK.lock();
        if let Sink::Held(lines) = std::mem::replace(&mut *sink, new) {
            sink.write(&lines).ok();
        }
    });
}

/// Gives the last lines time to be written.
pub(crate) fn flush() {
    SCRIBE.run(PATIENCE_AT_THE_END, || ());
}

struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut lines = line.to_vec();
        let write = move || {
            if let dropped @ 1.. = DROPPED_LINES.swap(0, Relaxed) {
                writeln!(lines, "the log could not keep up, and lacks {dropped} later lines").ok();
            }
            SINK.lock().write(&lines).ok();
        };
        DROPPED_LINES.fetch_add((!SCRIBE.run(PATIENCE, write)).into(), Relaxed);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink {
    fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        match self {
            Self::Held(held) => held.write_all(lines),
            Self::StandardError => io::stderr().write_all(lines),
            Self::File(path) => {
                if fs::metadata(&path).is_ok_and(|log| log.len() >= MAX_LOG_BYTES) {
                    fs::rename(&path, path.with_added_extension("1"))?;
                }
                // It may name files, which not everyone is allowed to see.
                let open = || OpenOptions::new().append(true).create(true).mode(0o600).open(&path);
                crate::pool::owner(path.parent().unwrap_or(path)).create(open)?.write_all(lines)
            }
        }
    }
}
