//! The daemon's log: standard error in the foreground, and else `rackfs.log` in the pool's directory.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use env_logger::{Builder, Env, Target};
use parking_lot::Mutex;

const LOG_FILE: &str = "rackfs.log";
const MAX_LOG_BYTES: u64 = 4 << 20;

enum Sink {
    /// Lines are held back until the mount is made, so that a refusal is one line and no file.
    Held(Vec<u8>),
    StandardError,
    File(PathBuf),
}

static SINK: Mutex<Sink> = Mutex::new(Sink::Held(Vec::new()));

/// Starts gathering the log, at the level that `RACKFS_LOG` gives.
pub(crate) fn start() {
    let filter = Env::new().filter_or("RACKFS_LOG", "rackfs=info");
    Builder::from_env(filter).format_target(false).target(Target::Pipe(Box::new(Writer))).init();
    std::panic::set_hook(Box::new(|panic| {
        // After a bug, memory cannot be trusted to be committed. A crash is what the journal is for.
        log::error!("{panic}");
        eprintln!("{panic}");
        std::process::abort();
    }));
}

/// Sends the log, and what has been held back, to the file in `pool` or else to standard error.
pub(crate) fn release(pool: Option<&Path>) {
    let sink = pool.map_or(Sink::StandardError, |pool| Sink::File(pool.join(LOG_FILE)));
    let before = std::mem::replace(&mut *SINK.lock(), sink);
    if let Sink::Held(lines) = before {
        Writer.write_all(&lines).ok();
    }
}

struct Writer;

impl Write for Writer {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        match &mut *SINK.lock() {
            Sink::Held(held) => held.extend(lines),
            Sink::StandardError => io::stderr().write_all(lines)?,
            Sink::File(path) => {
                if fs::metadata(&path).is_ok_and(|log| log.len() >= MAX_LOG_BYTES) {
                    fs::rename(&path, path.with_added_extension("1"))?;
                }
                // It may name files, which not everyone is allowed to see.
                let open = || OpenOptions::new().append(true).create(true).mode(0o600).open(&path);
                crate::pool::owner(path.parent().unwrap_or(path)).create(open)?.write_all(lines)?;
            }
        }
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
