//! Where a server is.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// `NAME:PORT`, `IPV4:PORT` or `[IPV6]:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct HostPort {
    /// Without brackets.
    pub host: String,
    pub port: u16,
}

impl FromStr for HostPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name = |host: &&str| {
            (1..=253).contains(&host.len())
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        let parse = || {
            let (host, port) = text.rsplit_once(':')?;
            let host = match host.strip_prefix('[') {
                Some(rest) => rest.strip_suffix(']').filter(|ip| ip.parse::<Ipv6Addr>().is_ok()),
                None => Some(host).filter(is_name),
            };
            Some(Self { host: host?.into(), port: port.parse().ok()? })
        };
        parse().ok_or_else(|| {
            format!(
                "{text:?} is not HOST:PORT, such as rack1:7420, 10.0.0.1:7420 or [fd00::1]:7420"
            )
        })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl TryFrom<String> for HostPort {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<HostPort> for String {
    fn from(address: HostPort) -> Self {
        address.to_string()
    }
}

#[test]
fn only_a_host_and_a_port_are_an_address() {
    for text in ["rack-1.example:7420", "10.0.0.1:1", "[fd00::1]:65535"] {
        assert_eq!(text.parse::<HostPort>().unwrap().to_string(), text);
    }
    for text in ["rack", ":1", "rack:", "rack:65536", "::1:7420", "[rack]:1", "a@b:1", "a/b:1"] {
        assert!(text.parse::<HostPort>().is_err(), "{text}");
    }
}
