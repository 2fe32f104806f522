//! A connection's parameters, from the URL, then a service file, then the environment.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use super::edited;
use crate::pool::{DatabaseParameters, DatabaseUrl};

/// The variables that say which database is meant.
const PLACE: [(&str, &str); 4] =
    [("host", "PGHOST"), ("hostaddr", "PGHOSTADDR"), ("port", "PGPORT"), ("dbname", "PGDATABASE")];

/// Those that say how to reach it.
const MANNER: [(&str, &str); 23] = [
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("requiressl", "PGREQUIRESSL"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("requirepeer", "PGREQUIREPEER"),
    ("gssencmode", "PGGSSENCMODE"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
];

/// Each is taken out as it is used, so that none can be overlooked.
pub(super) struct Parameters {
    values: DatabaseParameters,
    /// Whether the URL or its service names authorities, rather than only the environment.
    pub names_authorities: bool,
}

/// Writes into a new pool's URL what the environment adds about where the database is. The pool
/// then finds it again at boot, under `sudo` and from other machines.
pub(crate) fn locate_database(text: String) -> Result<DatabaseUrl, String> {
    let mut url = DatabaseUrl::try_from(text)?;
    if !url.parameters()?.contains_key("service")
        && let Some(service) = variable("PGSERVICE")?
    {
        url = url.with("service", &service)?;
    }
    let given = with_service(url.parameters()?)?;
    for (name, source) in PLACE.into_iter().filter(|(name, _)| !given.contains_key(*name)) {
        if let Some(value) = variable(source)? {
            url = url.with(name, &value)?;
        }
    }
    Ok(url)
}

impl Parameters {
    pub fn of(url: &DatabaseUrl) -> Result<Self, String> {
        let given = url.parameters()?;
        // A pool's URL means the same database to everyone, whatever they use `psql` for.
        let is_located =
            ["host", "hostaddr", "service"].iter().any(|name| given.contains_key(*name));
        let given =
            if is_located { given } else { locate_database(url.as_str().into())?.parameters()? };
        let mut values = with_service(given)?;
        let names_authorities = values.contains_key("sslrootcert");
        for (name, source) in MANNER {
            if let Some(value) = variable(source)? {
                values.entry(name.into()).or_insert(value);
            }
        }
        values.retain(|_, value| !value.is_empty());
        Ok(Self { values, names_authorities })
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.values.remove(name)
    }

    /// Takes a value that must be one of `choices`, and returns what that stands for.
    pub fn choose<T: Copy>(
        &mut self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        let Some(value) = self.take(name) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&value));
        chosen.map(|&(_, meaning)| Some(meaning)).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            format!("{} cannot be {value:?} here; give {}", spelled(name), words.join(" or "))
        })
    }

    /// Takes a number. As in libpq, none above zero leaves the default.
    pub fn number(&mut self, name: &str) -> Result<Option<u32>, String> {
        let Some(value) = self.take(name) else { return Ok(None) };
        let number: i32 = value
            .trim()
            .parse()
            .map_err(|_| format!("{} must be a whole number", spelled(name)))?;
        Ok(number.try_into().ok().filter(|&number| number > 0))
    }

    /// Takes a path, which is made absolute since a daemon leaves its directory.
    pub fn path(&mut self, name: &str) -> Option<PathBuf> {
        self.take(name).map(|path| std::path::absolute(&path).unwrap_or(path.into()))
    }

    /// Fails if any parameter has not been taken.
    pub fn finish(self) -> Result<(), String> {
        let Some(name) = self.values.keys().next() else { return Ok(()) };
        let instead = match &**name {
            "require_auth" => "; channel_binding=require insists on SCRAM",
            "sslpassword" => "; give a key without a passphrase",
            _ => "",
        };
        Err(format!("rackfs does not support the parameter {}{instead}", spelled(name)))
    }
}

/// A file that PostgreSQL's tools look for unasked.
pub(super) fn in_home(name: &str) -> Option<PathBuf> {
    Some(env::home_dir()?.join(name))
}

/// A parameter's name, with its variable's if that is set.
fn spelled(name: &str) -> String {
    let source =
        MANNER.iter().find(|(other, source)| *other == name && env::var_os(source).is_some());
    source.map_or(name.into(), |(_, source)| format!("{name} ({source})"))
}

fn variable(name: &str) -> Result<Option<String>, String> {
    match env::var(name) {
        // A password may be any bytes, and is looked up again where it is used.
        Err(env::VarError::NotUnicode(_)) if name != "PGPASSWORD" => {
            Err(format!("{name} is not UTF-8"))
        }
        value => Ok(value.ok().filter(|value| !value.is_empty())),
    }
}

fn with_service(mut values: DatabaseParameters) -> Result<DatabaseParameters, String> {
    let Some(service) = values.remove("service").filter(|name| !name.is_empty()) else {
        return Ok(values);
    };
    let own = variable("PGSERVICEFILE")?.map(PathBuf::from).or_else(|| in_home(".pg_service.conf"));
    let system = variable("PGSYSCONFDIR")?.unwrap_or("/etc/postgresql-common".into());
    let files: Vec<_> =
        own.into_iter().chain([Path::new(&system).join("pg_service.conf")]).collect();
    for path in &files {
        let text = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            read => read.map_err(|error| format!("cannot read {path:?}: {error}"))?,
        };
        let found = section(&String::from_utf8_lossy(&edited::lines(&text).join(&b'\n')), &service);
        if let Some(mut found) = found.map_err(|why| format!("{path:?}: {why}"))? {
            found.append(&mut values);
            return Ok(found);
        }
    }
    Err(format!("the service {service:?} is in none of {files:?}"))
}

/// The `NAME=VALUE` lines below `[service]`. The first of each name counts.
fn section(text: &str, service: &str) -> Result<Option<DatabaseParameters>, String> {
    let heading = format!("[{service}]");
    let mut lines = text.lines().map(str::trim).zip(1..);
    if !lines.any(|(line, _)| line.starts_with(&heading)) {
        return Ok(None);
    }
    let mut values = DatabaseParameters::new();
    let lines = lines.take_while(|(line, _)| !line.starts_with('['));
    for (line, number) in lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')) {
        let is_name =
            |name: &str| name.trim().bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        let pair = line.split_once('=').filter(|(name, _)| is_name(name));
        let (name, value) = pair.ok_or_else(|| format!("line {number} is not NAME=VALUE"))?;
        values.entry(name.trim().into()).or_insert(value.trim().into());
    }
    Ok(Some(values))
}
