//! The files of the repair log.
//!
//! A full log becomes `repairs.N.jsonl`. Before an old one is deleted, its totals move to
//! `repairs.totals.json`, which says up to which N it counts; so no crash counts a line twice.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Figures;
use crate::rack::{FORMAT_VERSION, NewerFormat};

const LOG_FILE: &str = "repairs.jsonl";
const TOTALS_FILE: &str = "repairs.totals.json";
const MAX_LOG_BYTES: u64 = 1 << 20;
const KEPT_LOGS: u64 = 4;

#[derive(Default, Serialize, Deserialize)]
struct Folded {
    format_version: u16,
    through_log: u64,
    totals: Figures,
}

pub(super) struct Files {
    pub directory: PathBuf,
}

impl Files {
    pub fn totals(&self) -> io::Result<Figures> {
        let (mut totals, _) = self.rotated_totals()?;
        totals += sum_log(&self.directory.join(LOG_FILE))?.unwrap_or_default();
        Ok(totals)
    }

    pub fn append(&self, line: &str) -> io::Result<()> {
        let path = self.directory.join(LOG_FILE);
        if fs::metadata(&path).is_ok_and(|log| log.len() >= MAX_LOG_BYTES) {
            self.rotate(&path)?;
        }
        let open = || OpenOptions::new().read(true).append(true).create(true).open(&path);
        let mut log = crate::pool::owner(&self.directory).create(open)?;
        // A line that a crash cut short must not take the next one with it.
        let mut last = *b"\n";
        log.read_at(&mut last, log.metadata()?.len().saturating_sub(1))?;
        log.write_all(format!("{}{line}\n", if last == *b"\n" { "" } else { "\n" }).as_bytes())
    }

    fn rotate(&self, path: &Path) -> io::Result<()> {
        fs::rename(path, self.rotated(self.rotated_totals()?.1 + 1))?;
        let (totals, through_log) = self.rotated_totals()?;
        let folded =
            serde_json::to_vec(&Folded { format_version: FORMAT_VERSION, through_log, totals })?;
        crate::durable::replace_file(&self.directory.join(TOTALS_FILE), &folded)?;
        if let Some(expired) = through_log.checked_sub(KEPT_LOGS) {
            fs::remove_file(self.rotated(expired)).ok();
        }
        Ok(())
    }

    /// The totals of all rotated logs, and the number of the last.
    fn rotated_totals(&self) -> io::Result<(Figures, u64)> {
        let Folded { format_version, mut through_log, mut totals } =
            match read_if_any(&self.directory.join(TOTALS_FILE))? {
                Some(bytes) => serde_json::from_slice(&bytes).map_err(|error| {
                    io::Error::other(format!(
                        "{TOTALS_FILE} is damaged ({error}); delete it to start the totals afresh"
                    ))
                })?,
                None => Folded::default(),
            };
        NewerFormat::check(TOTALS_FILE, format_version).map_err(io::Error::other)?;
        while let Some(figures) = sum_log(&self.rotated(through_log + 1))? {
            totals += figures;
            through_log += 1;
        }
        Ok((totals, through_log))
    }

    fn rotated(&self, number: u64) -> PathBuf {
        self.directory.join(format!("repairs.{number}.jsonl"))
    }
}

fn sum_log(path: &Path) -> io::Result<Option<Figures>> {
    let Some(log) = read_if_any(path)? else { return Ok(None) };
    let mut totals = Figures::default();
    let lines = log.split(|&byte| byte == b'\n');
    lines
        .filter_map(|line| serde_json::from_slice(line).ok())
        .for_each(|figures| totals += figures);
    Ok(Some(totals))
}

fn read_if_any(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        bytes => bytes.map(Some),
    }
}

#[test]
fn totals_survive_rotation_and_a_torn_line() {
    let directory = tempfile::tempdir().unwrap();
    let files = Files { directory: directory.path().into() };
    fs::write(directory.path().join(LOG_FILE), "{\"repaired_by").unwrap();
    let line = format!(r#"{{"node":"{}","repaired_bytes":3}}"#, "n".repeat(100_000));
    (0..100).for_each(|_| files.append(&line).unwrap());
    assert_eq!(files.totals().unwrap().repaired_bytes, 300);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count() as u64, KEPT_LOGS + 2);
}
