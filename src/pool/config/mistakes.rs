//! Says in plain words what is wrong with a `rackfs.toml`, and what to do about it.

pub(super) const REBUILD: &str =
    "move the file away, and `rackfs recover` rebuilds it from the nodes";

/// What the parser calls each kind of value, and what people do.
const KINDS: [(&str, &str); 9] = [
    ("a nonzero u16", "a whole number from 1 to 65535"),
    ("a nonzero u32", "a whole number from 1 to 4294967295"),
    ("u16", "a whole number from 0 to 65535"),
    ("u32", "a whole number from 0 to 4294967295"),
    ("u64", "a whole number"),
    ("usize", "a whole number"),
    ("a string", "text in quotes"),
    ("path string", "a path in quotes"),
    ("a sequence", "a list in square brackets"),
];

/// The settings that are text, though they may start with a digit.
const TEXTS: [&str; 5] = ["id", "snapshots", "snapshot_directory", "keys", "address"];

pub(super) fn explain(text: &str, error: &toml::de::Error) -> String {
    let message = error.message().trim().replace('\n', "; ");
    if let Some(key) = message.strip_prefix("missing field ").filter(|key| *key != "`nodes`") {
        return format!("it lacks {key}, which `init` wrote; put that back, or {REBUILD}");
    }
    if text.contains('\0') {
        return format!("it holds zero bytes, so it is damaged; {REBUILD}");
    }
    let offset = error.span().map_or(0, |span| span.start);
    let index = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let line = text.lines().nth(index).unwrap_or_default();
    format!("line {}: {}", index + 1, explain_line(line, &message).unwrap_or(message))
}

fn explain_line(line: &str, message: &str) -> Option<String> {
    // Text that was pasted from a web page often has one, and no editor shows it.
    if line.contains('\u{a0}') {
        return Some("it has a no-break space; retype the line".into());
    }
    if let Some((key, known)) = between(message, "unknown field `", "`, expected ") {
        return Some(explain_unknown_key(key, known.trim_start_matches("one of ")));
    }
    let Some((key, value)) = line.split_once('=') else {
        let lacks_sign = message.contains("expected `=`");
        return lacks_sign
            .then(|| "write a setting as KEY = VALUE, and a # before a remark".into());
    };
    let (key, value) = (key.trim(), value.split(" #").next()?.trim());
    if !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return None;
    }
    if message.starts_with("duplicate key") {
        return Some(format!("`{key}` is set twice; keep one"));
    }
    if key == "compression" {
        return Some("`compression` must be \"zstd\" or \"none\", in straight quotes".into());
    }
    if message.starts_with("invalid type") || message.starts_with("invalid value") {
        let (_, wanted) = message.rsplit_once(", expected ")?;
        let (_, kind) = KINDS.iter().find(|(name, _)| *name == wanted)?;
        return Some(explain_value(key, value, kind));
    }
    let is_valid = toml::from_str::<toml::Table>(line).is_ok();
    if is_valid { None } else { explain_syntax(key, value) }
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<(&'a str, &'a str)> {
    text.strip_prefix(before)?.split_once(after)
}

fn explain_unknown_key(key: &str, known: &str) -> String {
    let is_in_rack = known.contains("`nodes`");
    let alone = toml::from_str::<super::Config>(&format!("{key} = []"));
    let is_setting = alone.is_err_and(|error| !error.message().starts_with("unknown field"));
    match (is_in_rack, is_setting) {
        (true, true) => {
            format!("`{key}` is a setting of the whole pool; move it above the first [[rack]]")
        }
        (true, false) => format!("a rack has no `{key}`, only {known}"),
        (false, _) if matches!(key, "nodes" | "address") => {
            format!("`{key}` belongs to a rack; put it below a [[rack]] line")
        }
        (false, _) => format!("there is no setting `{key}`; the settings are {known}"),
    }
}

fn explain_value(key: &str, value: &str, kind: &str) -> String {
    let is_quoted = value.starts_with(['"', '\'']);
    match kind.starts_with("a whole number") {
        true if is_quoted && value.trim_matches(['"', '\'']).parse::<u32>().is_ok() => {
            format!("`{key}` must be a whole number without quotes")
        }
        true => format!("`{key}` must be {kind}, not {value}"),
        // The value is not repeated, since it may be a URL with a password.
        false => format!("`{key}` must be {kind}"),
    }
}

fn explain_syntax(key: &str, value: &str) -> Option<String> {
    let mut words = value.split_whitespace();
    let Some(first) = words.next() else {
        return Some(format!("`{key}` has no value; give one, or put a # before the line"));
    };
    if first.starts_with(|first: char| first.is_ascii_digit()) && !TEXTS.contains(&key) {
        return Some(match first.parse::<u64>() {
            Ok(_) if words.next().is_some() => {
                format!("`{key}` takes only a number; put a # before the words after it")
            }
            _ => format!("`{key}` must be a whole number, with no unit or separator"),
        });
    }
    let is_bare = !first.starts_with(['"', '\'', '[']) || value.contains(['“', '”', '‘', '’']);
    is_bare.then(|| format!("the value of `{key}` must be in straight quotes, \"like this\""))
}
