//! Password files, whose lines are `host:port:database:user:password`.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::edited;
use super::settings::{Server, Settings};

/// A password, or the reason for having none. Either matters only if the server asks for one.
#[derive(Clone, PartialEq)]
pub(super) enum Password {
    Given(Vec<u8>),
    FromFile { bytes: Vec<u8>, place: String },
    Missing { advice: String },
}

impl Password {
    pub fn find(settings: &Settings, server: &Server) -> Self {
        let missing = |advice: String| Self::Missing { advice };
        if let Some(bytes) = &settings.password {
            return Self::Given(bytes.clone());
        }
        let Some(path) = &settings.password_file else {
            return missing("put it in PGPASSWORD, or in the file that PGPASSFILE names".into());
        };
        let lines = match read(path) {
            Ok(lines) => lines,
            Err(advice) => return missing(advice),
        };
        let (port, common) = (server.port.to_string(), &settings.common);
        let (database, user) = (common.get_dbname().unwrap_or(""), common.get_user().unwrap_or(""));
        let hosts = [Some(&*server.host), server.is_socket().then_some("localhost")];
        let found = hosts.into_iter().flatten().find_map(|host| {
            let mut lines = lines.iter().zip(1..);
            lines.find_map(|(line, number)| {
                Some((password_in(line, [host, &port, database, user])?, number))
            })
        });
        match found {
            Some((bytes, number)) => {
                let has_blanks = bytes.trim_ascii() != bytes;
                let remark =
                    if has_blanks { ", whose spaces count as part of the password" } else { "" };
                Self::FromFile { bytes, place: format!("line {number} of {path:?}{remark}") }
            }
            None => {
                let start =
                    format!("{}:{port}:{database}:{user}:", server.host.replace(':', r"\:"));
                missing(format!("{path:?} has no line that matches {}", start.escape_debug()))
            }
        }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Given(bytes) | Self::FromFile { bytes, .. } => Some(bytes),
            Self::Missing { .. } => None,
        }
    }
}

fn read(path: &Path) -> Result<Vec<Vec<u8>>, String> {
    let unreadable = |error: std::io::Error| match error.kind() {
        ErrorKind::NotFound => format!("put it in PGPASSWORD or {path:?}"),
        _ => format!("cannot read {path:?}: {error}"),
    };
    let file = fs::metadata(path).map_err(unreadable)?;
    if !file.is_file() {
        return Err(format!("{path:?} is not a regular file"));
    }
    if file.permissions().mode() & 0o077 != 0 {
        return Err(format!("others may read {path:?}, so it is not used; give it mode 600"));
    }
    let lines = edited::lines(&fs::read(path).map_err(unreadable)?);
    if lines.iter().any(|line| line.contains(&0)) {
        return Err(format!("{path:?} has zero bytes; save it as UTF-8"));
    }
    Ok(lines)
}

/// `*` matches all, and `\` escapes.
fn password_in(line: &[u8], wanted: [&str; 4]) -> Option<Vec<u8>> {
    let mut bytes = line.iter().copied();
    let mut next_field = || {
        let (mut field, mut has_escape) = (Vec::new(), false);
        while let Some(byte) = bytes.next().filter(|&byte| byte != b':') {
            has_escape |= byte == b'\\';
            field.push(if byte == b'\\' { bytes.next().unwrap_or(byte) } else { byte });
        }
        let matches_all = field == b"*" && !has_escape;
        (field, matches_all)
    };
    let matches = wanted.iter().all(|wanted| {
        let (field, matches_all) = next_field();
        matches_all || field == wanted.as_bytes()
    });
    Some(next_field().0).filter(|password| matches && !password.is_empty())
}

#[test]
fn lines_match_by_field() {
    let password = |line: &[u8]| password_in(line, ["::1", "5432", "files", "ada"]);
    assert_eq!(password(br"\:\:1:*:files:ada:a\:b\\:remark").unwrap(), br"a:b\");
    assert_eq!(password(b"*:*:*:*: caf\xe9 ").unwrap(), b" caf\xe9 ");
    for line in ["*:5433:*:*:other", "#*:*:*:*:comment", r"\*:*:*:*:star", "*:*:*:*", ""] {
        assert_eq!(password(line.as_bytes()), None, "{line}");
    }
}
