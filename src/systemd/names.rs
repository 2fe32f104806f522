//! Paths as systemd spells them.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

/// The unit that mounts on a path, as `systemd-escape --path --suffix mount` names it.
pub(super) fn mount_unit(point: &Path) -> String {
    let mut name = String::new();
    for part in point.components().filter(|part| matches!(part, Component::Normal(_))) {
        name.extend((!name.is_empty()).then_some('-'));
        for &byte in part.as_os_str().as_bytes() {
            let is_plain = byte.is_ascii_alphanumeric() || b":_".contains(&byte);
            if is_plain || (byte == b'.' && !name.is_empty()) {
                name.push(byte.into());
            } else {
                name += &format!("\\x{byte:02x}");
            }
        }
    }
    format!("{}.mount", if name.is_empty() { "-" } else { &name })
}

/// A path as a setting's whole value, if a unit file can hold it.
pub(super) fn value(path: &Path) -> Option<String> {
    let fits = |text: &&str| !text.contains(char::is_control) && !text.ends_with([' ', '\\']);
    Some(path.to_str().filter(|_| path.is_absolute()).filter(fits)?.replace('%', "%%"))
}
