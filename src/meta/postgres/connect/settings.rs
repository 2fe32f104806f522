//! What the parameters mean: which servers to try, and how.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt};

use nix::unistd::{User, geteuid};
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslNegotiation, TargetSessionAttrs};

use super::parameters::{Parameters, in_home};
use super::tls::{Mode, TlsSettings};
use crate::pool::DatabaseUrl;

const DEFAULT_PORT: u16 = 5432;
/// Where Debian and Red Hat put the socket, and where PostgreSQL itself does.
const SOCKET_DIRECTORIES: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// What the engine relies on, whatever the server's defaults: durable commits and a warning if one
/// is not, a new snapshot after each lock, plans that use the index however small the table was
/// when they were made, and an end to the sessions of a machine that has vanished.
const SESSION: &str = "-c synchronous_commit=on -c client_min_messages=warning \
    -c default_transaction_isolation=read\\ committed \
    -c plan_cache_mode=force_generic_plan -c enable_seqscan=off -c enable_bitmapscan=off -c jit=off \
    -c tcp_keepalives_idle=30 -c tcp_keepalives_interval=10 -c tcp_keepalives_count=3";

/// These change nothing for a client that uses only the primary, UTF-8, and no Kerberos.
const WITHOUT_EFFECT: [&str; 7] = [
    "client_encoding",
    "load_balance_hosts",
    "sslcompression",
    "krbsrvname",
    "gsslib",
    "gssdelegation",
    "max_protocol_version",
];

pub(super) struct Settings {
    pub servers: Vec<Server>,
    /// All but the server, the password and TLS.
    pub common: Config,
    pub connect_timeout: Option<Duration>,
    pub password: Option<Vec<u8>>,
    pub password_file: Option<PathBuf>,
    pub tls: TlsSettings,
}

pub(super) struct Server {
    /// A name, an address, or the directory of a socket.
    pub host: String,
    /// Where to connect, without looking the name up.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Settings {
    pub fn of(url: &DatabaseUrl) -> Result<Self, String> {
        let mut given = Parameters::of(url)?;
        let servers = servers(&mut given)?;
        let mut common = session(&mut given)?;
        keep_alive(&mut given, &mut common)?;
        let tls = secure(&mut given, &servers, &mut common)?;
        let password = given.take("password").map(String::into_bytes);
        let from_environment = env::var_os("PGPASSWORD").map(|bytes| bytes.into_encoded_bytes());
        let settings = Self {
            servers,
            common,
            connect_timeout: seconds(&mut given, "connect_timeout")?,
            password: password.or(from_environment).filter(|password| !password.is_empty()),
            password_file: given.path("passfile").or_else(|| in_home(".pgpass")),
            tls,
        };
        WITHOUT_EFFECT.into_iter().for_each(|name| drop(given.take(name)));
        given.finish().map(|()| settings)
    }

    /// How much of `time` one server may take, so that some is left if there are others.
    pub fn share_of(&self, time: Duration) -> Duration {
        if self.servers.len() > 1 { time / 2 } else { time }
    }
}

impl Server {
    pub fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }

    fn is_local(&self) -> bool {
        let address = self.address.or(self.host.parse().ok());
        address.map_or(self.is_socket() || self.host == "localhost", |ip| ip.is_loopback())
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", self.host.escape_debug(), self.port)
    }
}

fn servers(given: &mut Parameters) -> Result<Vec<Server>, String> {
    let mut list = |name| -> Vec<String> {
        let text = given.take(name);
        text.iter().flat_map(|text| text.split(',')).map(|item| item.trim().into()).collect()
    };
    let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
        return Err("give one hostaddr for each host".into());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("give one port for all hosts, or one for each".into());
    }
    let server = |index: usize| {
        let item = |list: &[String], index| {
            list.get(index).cloned().filter(|item: &String| !item.is_empty())
        };
        let port = item(&ports, if ports.len() == 1 { 0 } else { index });
        let port = port.map_or(Ok(DEFAULT_PORT), |port| port.parse());
        let port = port.map_err(|_| "a port must be a number up to 65535")?;
        let address = item(&addresses, index);
        let host = item(&hosts, index).or(address.clone()).unwrap_or_else(usual_socket);
        let address = address.map(|address| address.parse()).transpose();
        Ok(Server { host, address: address.map_err(|_| "hostaddr must be an IP address")?, port })
    };
    (0..count).map(server).collect()
}

/// Anyone may put a socket in `/tmp`, so it counts only on a system without the other directory.
fn usual_socket() -> String {
    let [packaged, upstream] = SOCKET_DIRECTORIES;
    if Path::new(packaged).is_dir() { packaged } else { upstream }.into()
}

fn session(given: &mut Parameters) -> Result<Config, String> {
    let own_name = || Some(User::from_uid(geteuid()).ok()??.name);
    let user = given.take("user").or_else(own_name).ok_or("the URL names no user")?;
    let name = given.take("application_name").or(given.take("fallback_application_name"));
    let mut config = Config::new();
    config
        .dbname(given.take("dbname").as_ref().unwrap_or(&user))
        .user(user)
        .application_name(name.unwrap_or("rackfs".into()))
        .options(format!("{} {SESSION}", given.take("options").unwrap_or_default()))
        // A standby would answer reads with the past.
        .target_session_attrs(TargetSessionAttrs::ReadWrite);
    let allow_the_primary = ["primary", "read-write", "any", "prefer-standby"];
    given.choose("target_session_attrs", &allow_the_primary.map(|word| (word, ())))?;
    given.choose("replication", &["false", "off", "no", "0"].map(|word| (word, ())))?;
    given.choose("min_protocol_version", &[("3.0", ())])?;
    Ok(config)
}

/// The system's default would take two hours to notice that a server has gone.
fn keep_alive(given: &mut Parameters, config: &mut Config) -> Result<(), String> {
    let (idle, interval) =
        (seconds(given, "keepalives_idle")?, seconds(given, "keepalives_interval")?);
    let count = given.number("keepalives_count")?.or(given.number("keepalives_retries")?);
    config
        .keepalives(given.take("keepalives").is_none_or(|value| value != "0"))
        .keepalives_idle(idle.unwrap_or(Duration::from_secs(10)))
        .keepalives_interval(interval.unwrap_or(Duration::from_secs(5)))
        .keepalives_retries(count.unwrap_or(3));
    if let Some(milliseconds) = given.number("tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(())
}

fn secure(
    given: &mut Parameters,
    servers: &[Server],
    config: &mut Config,
) -> Result<TlsSettings, String> {
    given.choose("gssencmode", &[("disable", ()), ("prefer", ())])?;
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    let binding = given.choose("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer);
    let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    let negotiation =
        given.choose("sslnegotiation", &negotiations)?.unwrap_or(SslNegotiation::Postgres);
    config.channel_binding(binding).ssl_negotiation(negotiation);
    let default = match servers.iter().all(Server::is_local) && !given.names_authorities {
        false => Mode::VerifyFull,
        true if binding == ChannelBinding::Require => Mode::Prefer,
        true => Mode::Allow,
    };
    TlsSettings::new(given, default)
}

fn seconds(given: &mut Parameters, name: &str) -> Result<Option<Duration>, String> {
    Ok(given.number(name)?.map(|seconds| Duration::from_secs(seconds.into())))
}

#[test]
fn other_machines_need_tls_unless_the_url_says_otherwise() {
    for (text, mode) in [
        ("postgres://127.0.0.1/d", Mode::Allow),
        ("postgres://%2Frun%2Fpostgresql/d", Mode::Allow),
        ("postgres://localhost/d?sslrootcert=/ca.pem", Mode::VerifyFull),
        ("postgres://localhost/d?sslmode=require", Mode::VerifyFull),
        ("postgres://localhost/d?hostaddr=192.0.2.1", Mode::VerifyFull),
        ("postgres://localhost,db.invalid/d", Mode::VerifyFull),
        ("postgres://db.invalid/d?sslmode=disable", Mode::Disable),
    ] {
        let url = DatabaseUrl::try_from(text.to_owned()).unwrap();
        assert_eq!(Settings::of(&url).unwrap().tls.mode, mode, "{text}");
    }
}
