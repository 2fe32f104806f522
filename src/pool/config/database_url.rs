//! Where a pool's metadata is, if not in the journal: a connection string, read as `psql` reads it.
//!
//! No error here quotes any of the string but a parameter's name, since it may hold a password.

use std::collections::BTreeMap;
use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

const FORMS: &str = "postgres://USER@HOST/DATABASE, or \"host=HOST user=USER dbname=DATABASE\"";
const SECRETS: [&str; 5] =
    ["password", "sslpassword", "oauth_client_secret", "scram_client_key", "scram_server_key"];
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'/').remove(b',');

/// Values by the names that libpq gives them.
pub(crate) type DatabaseParameters = BTreeMap<String, String>;

/// A URL or keyword string without a password, since labels and logs carry it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct DatabaseUrl(Box<str>);

impl DatabaseUrl {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn parameters(&self) -> Result<DatabaseParameters, String> {
        let pairs = match self.after_scheme() {
            Some(rest) => parse_url(rest),
            None => parse_keywords(&self.0),
        }?;
        // A value that a later one overrides would still be stored.
        pairs.iter().try_for_each(|(name, value)| check_storable(name, value))?;
        Ok(pairs.into_iter().collect())
    }

    /// The same with one more parameter.
    pub fn with(&self, name: &str, value: &str) -> Result<Self, String> {
        let text = &self.0;
        Self::try_from(if self.after_scheme().is_some() {
            let separator = if text.contains('?') { '&' } else { '?' };
            format!("{text}{separator}{name}={}", utf8_percent_encode(value, ESCAPED))
        } else {
            format!("{text} {name}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"))
        })
    }

    fn after_scheme(&self) -> Option<&str> {
        self.0.strip_prefix("postgres://").or_else(|| self.0.strip_prefix("postgresql://"))
    }
}

type Pairs = Vec<(String, String)>;

fn check_storable(name: &str, value: &str) -> Result<(), String> {
    if SECRETS.contains(&&*name.to_ascii_lowercase()) && !value.is_empty() {
        return Err(
            "the database's URL must not hold a password, as every node keeps a copy; put \
                    it in PGPASSWORD or ~/.pgpass"
                .into(),
        );
    }
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if name.is_empty() || !is_name {
        return Err(format!("a database is given as {FORMS}"));
    }
    let is_port = |port: &str| port.is_empty() || port.trim().parse::<u16>().is_ok();
    if name == "port" && !value.split(',').all(is_port) {
        return Err(malformed("a port must be a number up to 65535"));
    }
    Ok(())
}

fn malformed(why: &str) -> String {
    format!("the database's URL is not valid: {why}")
}

/// `[USER@][HOST][:PORT][,…][/DATABASE][?NAME=VALUE&…]`
fn parse_url(text: &str) -> Result<Pairs, String> {
    let (place, query) = text.split_once('?').unwrap_or((text, ""));
    let (authority, database) = place.split_once('/').unwrap_or((place, ""));
    let (login, servers) = match authority.rsplit_once('@') {
        Some(parts) => parts,
        // A password with a slash in it.
        None if authority.contains(':') && database.contains('@') => (place, ""),
        None => ("", authority),
    };
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) =
        servers.split(',').map(split_port).collect::<Result<_, _>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("password", password),
        ("user", user),
        ("host", &hosts),
        ("port", if ports.bytes().all(|byte| byte == b',') { "" } else { &ports }),
        ("dbname", database),
    ];
    let parts = parts.into_iter().filter(|(_, value)| !value.is_empty());
    let pairs = parts.map(|(name, value)| Ok((name.into(), decode(value)?)));
    let mut pairs = pairs.collect::<Result<Pairs, String>>()?;
    pairs.extend(parse_query(query)?);
    Ok(pairs)
}

fn parse_query(query: &str) -> Result<Pairs, String> {
    let mut pairs = Pairs::new();
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let pair = parameter.split_once('=');
        let (name, value) =
            match pair.ok_or_else(|| malformed("write each parameter as NAME=VALUE"))? {
                // As Java's driver has it.
                ("ssl", "true") => ("sslmode".into(), "require".into()),
                (name, value) => (decode(name)?, decode(value)?),
            };
        let is_list = matches!(&*name, "host" | "hostaddr" | "port");
        match pairs.iter_mut().find(|(earlier, _)| is_list && *earlier == name) {
            Some((_, list)) => *list = format!("{list},{value}"),
            None => pairs.push((name, value)),
        }
    }
    Ok(pairs)
}

fn split_port(server: &str) -> Result<(&str, &str), String> {
    let Some(bracketed) = server.strip_prefix('[') else {
        return Ok(server.split_once(':').unwrap_or((server, "")));
    };
    let parts = bracketed.split_once("]:").or_else(|| Some((bracketed.strip_suffix(']')?, "")));
    parts.ok_or_else(|| malformed("write an IPv6 address as [ADDRESS]:PORT"))
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| malformed("its % escapes must spell UTF-8 text"))
}

/// `NAME = VALUE …`, where a value may be in single quotes, and `\` escapes.
fn parse_keywords(text: &str) -> Result<Pairs, String> {
    let (mut pairs, mut rest) = (Vec::new(), text);
    loop {
        let (name, after) =
            rest.split_once('=').ok_or_else(|| format!("a database is given as {FORMS}"))?;
        let quoted = after.trim_start().strip_prefix('\'');
        let (mut value, mut characters) =
            (String::new(), quoted.unwrap_or(after.trim_start()).chars());
        loop {
            match (characters.next(), quoted) {
                (None, Some(_)) => return Err(malformed("a quote is not closed")),
                (None, None) | (Some('\''), Some(_)) => break,
                (Some(space), None) if space.is_whitespace() => break,
                (Some('\\'), _) => value.extend(characters.next()),
                (Some(character), _) => value.push(character),
            }
        }
        pairs.push((name.trim().to_owned(), value));
        rest = characters.as_str();
        if rest.trim().is_empty() {
            return Ok(pairs);
        }
    }
}

impl TryFrom<String> for DatabaseUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let url = Self(text.trim().into());
        url.parameters().map(|_| url)
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '\'' | '"' | '\\' => character.fmt(f),
            _ => character.escape_debug().fmt(f),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &DatabaseUrl) -> String {
        let pairs = url.parameters().unwrap().into_iter();
        pairs.map(|(name, value)| format!("{name}={value};")).collect()
    }

    #[test]
    fn urls_and_keywords_give_the_same_parameters() {
        for (text, parameters) in [
            ("postgresql://", ""),
            (
                "postgres://u@/d@x?host=a&port=1&host=b&port=2",
                "dbname=d@x;host=a,b;port=1,2;user=u;",
            ),
            ("postgres://u@h/d?port=7&user=me@corp", "dbname=d;host=h;port=7;user=me@corp;"),
            ("postgres://[::1]:7,b,[::2]/a%20b", "dbname=a b;host=::1,b,::2;port=7,,;"),
            ("postgres://%2Frun:7?sslrootcert=%2Fca+", "host=/run;port=7;sslrootcert=/ca+;"),
            (r" host = h,g dbname='a \'b\\' user=c\ d ", r"dbname=a 'b\;host=h,g;user=c d;"),
        ] {
            let url = DatabaseUrl::try_from(text.to_owned()).unwrap();
            assert_eq!(read(&url), parameters);
            let odd = r"a &b='%41\?@";
            assert_eq!(read(&url.with("z", odd).unwrap()), format!("{parameters}z={odd};"));
        }
    }

    #[test]
    fn a_password_is_refused_unquoted_wherever_it_is() {
        for text in [
            "postgres://u:hush@h/d",
            "postgres://u:1/hush@h/d",
            "postgres://u:hush?x@h/d",
            "postgres://u:1?hush@h/d?sslmode=require",
            "postgres://u@corp:hush@h/d",
            "postgres://u:hush",
            "postgres://u@h/d?pass%77ord=hush&password=",
            "postgres://u@h/d?Password=hush",
            "postgres://u@h/d?sslpassword=hush",
            "host=h password = 'hush'",
            "host=h password='hush",
            "mysql://u:hush@h/d?a=b",
        ] {
            assert!(
                !DatabaseUrl::try_from(text.to_owned()).unwrap_err().contains("hush"),
                "{text}"
            );
        }
    }
}
