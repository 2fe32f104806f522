//! `rackfs.toml`, which people edit.

mod database_url;
mod file;
mod mistakes;

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::num::{NonZeroU16, NonZeroU32};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
pub(crate) use database_url::{DatabaseParameters, DatabaseUrl};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
pub(super) use file::ConfigFile;
use mistakes::{REBUILD, explain};
use serde::{Deserialize, Serialize};
use toml_edit::DocumentMut;

use super::quorum::Quorum;
use crate::code::{Family, Shape};
use crate::owner::Owner;
use crate::rack::remote::HostPort;
use crate::rack::{FORMAT_VERSION, NewerFormat, PoolId, Slot};

pub(crate) const CONFIG_FILE: &str = "rackfs.toml";
pub(crate) const DEFAULT_NODE_TIMEOUT: Duration = Duration::from_secs(10);
/// Every label carries a copy.
const MAX_CONFIG_BYTES: usize = 512 << 10;

const PREAMBLE: &str = "\
# A rackfs pool. Node paths are relative to this file's directory, and may be edited while the
# pool is not mounted. The id, the code and the numbers of nodes cannot change.
#
# To change a setting, take away the # before it. Settings belong above the first [[rack]].
";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(default = "first_version")]
    pub format_version: u16,
    #[serde(with = "id_as_text")]
    pub id: PoolId,
    pub code: Family,
    pub parity: usize,
    pub helper_racks: usize,
    /// Without it, the metadata is in the journal.
    pub metadata: Option<DatabaseUrl>,
    pub lease_seconds: Option<NonZeroU16>,
    pub metadata_timeout_seconds: Option<NonZeroU16>,
    pub write_quorum: Option<usize>,
    pub node_timeout_seconds: Option<NonZeroU16>,
    pub scrub_every_days: Option<u16>,
    pub keep_unclaimed_days: Option<u16>,
    pub upkeep_mib_per_second: Option<NonZeroU32>,
    /// The directory with this machine's PEM files, if the racks are servers.
    pub keys: Option<PathBuf>,
    #[serde(rename = "rack")]
    pub racks: Vec<RackConfig>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RackConfig {
    /// The rack's server, if it has one. `nodes` then only says what the server calls them.
    pub address: Option<HostPort>,
    pub nodes: Vec<PathBuf>,
}

/// What is read first, since a later version may have keys that this one would call mistakes.
#[derive(Deserialize)]
struct Versioned {
    format_version: u16,
}

fn first_version() -> u16 {
    1
}

impl Config {
    /// The config of a new pool. Without `racks`, the nodes lie inside the pool's directory.
    pub fn new(shape: &Shape, racks: Option<Vec<RackConfig>>) -> Self {
        let inside = |(rack, &size): (usize, &usize)| RackConfig {
            address: None,
            nodes: (0..size).map(|node| format!("rack{rack}/node{node}").into()).collect(),
        };
        Self {
            format_version: FORMAT_VERSION,
            id: PoolId(fastrand::u64(..)),
            code: shape.family(),
            parity: shape.parity(),
            helper_racks: shape.helper_racks(),
            metadata: None,
            lease_seconds: None,
            metadata_timeout_seconds: None,
            write_quorum: None,
            node_timeout_seconds: None,
            scrub_every_days: None,
            keep_unclaimed_days: None,
            upkeep_mib_per_second: None,
            keys: None,
            racks: racks
                .unwrap_or_else(|| shape.rack_sizes().iter().enumerate().map(inside).collect()),
        }
    }

    pub fn load(directory: &Path) -> anyhow::Result<Self> {
        Self::parse(&read_text(directory)?)
            .with_context(|| format!("{:?}", directory.join(CONFIG_FILE)))
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        if let Ok(Versioned { format_version }) = toml::from_str(text) {
            NewerFormat::check("the config", format_version)?;
        }
        let line_of = |key: &str| {
            let index = text.lines().position(|line| line.trim_start().starts_with(key));
            format!("line {}", index.unwrap_or(0) + 1)
        };
        let config: Self = toml::from_str(text).map_err(|error| anyhow!(explain(text, &error)))?;
        let shape = config.shape().with_context(|| line_of("parity"))?;
        Quorum::new(&shape, config.write_quorum).with_context(|| line_of("write_quorum"))?;
        ensure!(
            config.addresses().is_some() || config.racks.iter().all(|rack| rack.address.is_none()),
            "{}: racks fetch sums from each other, so give every rack an address, or none",
            line_of("address")
        );
        Ok(config)
    }

    /// Each rack's server, unless the racks are directories on this machine.
    pub fn addresses(&self) -> Option<Vec<HostPort>> {
        self.racks.iter().map(|rack| rack.address.clone()).collect()
    }

    /// Whether the pool has servers or a database.
    pub fn needs_network(&self) -> bool {
        self.metadata.is_some() || self.addresses().is_some()
    }

    /// The nodes on this machine, for a pool in `directory`.
    pub fn local_paths(&self, directory: &Path) -> Vec<PathBuf> {
        let racks = self.racks.iter().filter(|rack| rack.address.is_none());
        racks.flat_map(|rack| &rack.nodes).map(|node| directory.join(node)).collect()
    }

    pub fn shape(&self) -> anyhow::Result<Shape> {
        let sizes: Vec<usize> = self.racks.iter().map(|rack| rack.nodes.len()).collect();
        Shape::checked(self.code, &sizes, Some(self.parity), Some(self.helper_racks)).map_err(
            |reason| {
                anyhow!("{reason}; a pool's shape cannot change, so undo the edit, or {REBUILD}")
            },
        )
    }

    pub fn path(&self, slot: Slot) -> &Path {
        &self.racks[usize::from(slot.rack)].nodes[usize::from(slot.position)]
    }

    pub fn node_timeout(&self) -> Duration {
        self.node_timeout_seconds
            .map_or(DEFAULT_NODE_TIMEOUT, |seconds| Duration::from_secs(seconds.get().into()))
    }

    pub fn lease(&self) -> Duration {
        Duration::from_secs(self.lease_seconds.map_or(30, NonZeroU16::get).into())
    }

    pub fn metadata_timeout(&self) -> Duration {
        Duration::from_secs(self.metadata_timeout_seconds.map_or(30, NonZeroU16::get).into())
    }

    pub fn scrub_interval(&self) -> Option<Duration> {
        let days = self.scrub_every_days.unwrap_or(30);
        (days > 0).then(|| Duration::from_hours(24) * days.into())
    }

    pub fn keep_unclaimed(&self) -> Duration {
        Duration::from_hours(24) * self.keep_unclaimed_days.unwrap_or(7).into()
    }

    /// The config as labels carry it: without comments, or what differs from machine to machine.
    pub fn to_text(&self) -> anyhow::Result<String> {
        Self { keys: None, ..self.clone() }.to_toml()
    }

    fn to_toml(&self) -> anyhow::Result<String> {
        toml::to_string(self).context("the paths of nodes and keys must be UTF-8")
    }

    pub fn save(&self, directory: &Path) -> anyhow::Result<()> {
        let values = self.to_toml()?;
        write_text(directory, &format!("{PREAMBLE}{}\n{values}", self.unset_settings()?))
    }

    /// A line for each setting that has no value, which is valid as soon as it is uncommented.
    fn unset_settings(&self) -> anyhow::Result<String> {
        let write_quorum = Quorum::new(&self.shape()?, None)?.write;
        let settings = [
            ("write_quorum", write_quorum, "nodes that must take a commit"),
            ("node_timeout_seconds", 10, "how long a node may take before it counts as dead"),
            ("scrub_every_days", 30, "0 turns the periodic scrub off"),
            ("keep_unclaimed_days", 7, "how long shards that the metadata does not name are kept"),
            ("upkeep_mib_per_second", 100, "limits heal, scrub and compaction; none by default"),
            ("lease_seconds", 30, "on PostgreSQL: how long a silent mount keeps its rights"),
            ("metadata_timeout_seconds", 30, "on PostgreSQL: how long an operation waits for it"),
        ];
        let set = toml::Table::try_from(self)?;
        let unset = settings.into_iter().filter(|(key, ..)| !set.contains_key(*key));
        let line =
            |(key, value, meaning)| format!("# {:<29}  # {meaning}\n", format!("{key} = {value}"));
        Ok(unset.map(line).collect())
    }

    /// Changes where the file says that the metadata is, and keeps its comments and layout.
    fn set_metadata(directory: &Path, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
        let mut document: DocumentMut = read_text(directory)?.parse()?;
        match url {
            Some(url) => document.insert("metadata", toml_edit::value(url.as_str())),
            None => document.remove("metadata"),
        };
        write_text(directory, &document.to_string())
    }

    /// Changes one node's path, here and in the file, whose comments and layout are kept.
    pub fn move_slot(&mut self, directory: &Path, slot: Slot, path: &Path) -> anyhow::Result<()> {
        let (rack, position) = (usize::from(slot.rack), usize::from(slot.position));
        let mut document: DocumentMut = read_text(directory)?.parse()?;
        let entry = document
            .get_mut("rack")
            .and_then(|racks| racks.get_mut(rack)?.get_mut("nodes")?.get_mut(position))
            .with_context(|| format!("{CONFIG_FILE} no longer lists {}", slot.owner()))?;
        *entry = toml_edit::value(path.to_str().context("the paths of nodes must be UTF-8")?);
        write_text(directory, &document.to_string())?;
        path.clone_into(&mut self.racks[rack].nodes[position]);
        Ok(())
    }
}

/// A pool belongs to whoever owns its config.
pub(crate) fn owner(directory: &Path) -> Owner {
    Owner::of(&directory.join(CONFIG_FILE))
}

fn read_text(directory: &Path) -> anyhow::Result<String> {
    let path = directory.join(CONFIG_FILE);
    let mut bytes = Vec::new();
    let limit = MAX_CONFIG_BYTES as u64 + 1;
    match File::open(&path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            bail!(
                "{directory:?} is not a pool: it has no {CONFIG_FILE}; `rackfs init` makes a pool, \
                 and `rackfs recover` rebuilds a lost config"
            )
        }
        Err(error) => bail!("cannot read {path:?}: {error}"),
        Ok(length) if length > MAX_CONFIG_BYTES => {
            bail!("{path:?} is over 512 KiB, so it is no config")
        }
        Ok(_) => decode(&bytes)
            .with_context(|| format!("{path:?} is neither UTF-8 nor UTF-16; save it as UTF-8")),
    }
}

/// Editors on Windows write byte-order marks and UTF-16. A config starts with an ASCII
/// character, whose zero byte shows UTF-16 even without a mark.
fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    Some(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn write_text(directory: &Path, text: &str) -> anyhow::Result<()> {
    crate::durable::replace_file(&directory.join(CONFIG_FILE), text.as_bytes())
        .with_context(|| format!("cannot write {CONFIG_FILE} in {directory:?}"))
}

mod id_as_text {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::rack::PoolId;

    pub fn serialize<S: Serializer>(id: &PoolId, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(id)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PoolId, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "id = \"00000000000000ab\"\ncode = \"low-access\"\nparity = 1\nhelper_racks = 2\n\
        [[rack]]\nnodes = [\"диск 1\"]\n[[rack]]\nnodes = [\"../b\"] # spare\n[[rack]]\nnodes = [\"/c\"]\n";

    #[test]
    fn every_way_of_saving_gives_the_same_config() {
        let utf16 =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let marked = format!("\u{feff}{}", TEXT.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 5] = [
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(TEXT, u16::to_le_bytes),
            TEXT.replace('\n', "\r").into(),
        ];
        for bytes in forms {
            assert_eq!(decode(&bytes).unwrap(), TEXT);
        }
        assert_eq!(Config::parse(TEXT).unwrap().racks[0].nodes, [Path::new("диск 1")]);
        assert_eq!(decode(b"nodes = [\"caf\xe9\"]"), None);
    }

    #[test]
    fn mistakes_are_reported_with_their_line() {
        for (mistake, named) in [
            ("write_qorum = 2", "write_qorum"),
            ("write_quorum = 1", "from 2 to 3"),
            ("write_quorum = \"2\"", "`write_quorum` must be a whole number without quotes"),
            ("write_quorum =\u{a0}2", "no-break space"),
            ("node_timeout_seconds = 0", "must be a whole number from 1 to 65535, not 0"),
            ("upkeep_mib_per_second = -1", "from 1 to 4294967295, not -1"),
            ("scrub_every_days = \"often\"", "from 0 to 65535, not \"often\""),
            ("scrub_every_days = 30d", "must be a whole number, with no unit"),
            ("scrub_every_days = 30   0 turns the periodic scrub off", "put a # before"),
            ("scrub_every_days: 30", "KEY = VALUE"),
            ("keys = /etc/keys", "in straight quotes"),
            ("keys = “/etc/keys”", "in straight quotes"),
            ("parity = 1", "`parity` is set twice"),
            ("metadata = postgres://ada:hush@host/files", "in straight quotes"),
            ("metadata = \"postgres://ada:hush@host/files\"", "must not hold a password"),
            ("metadata = [\"postgres://ada:hush@host/files\"]", "must be text"),
        ] {
            let text = TEXT.replacen("[[rack]]", &format!("{mistake}\n[[rack]]"), 1);
            let message = format!("{:#}", Config::parse(&text).unwrap_err());
            assert!(message.starts_with("line 5: ") && message.contains(named), "{message}");
            assert!(!message.contains("hush"), "{message}");
        }
    }

    #[test]
    fn a_misplaced_setting_or_a_damaged_file_is_given_a_way_forward() {
        for (text, advice) in [
            (
                format!("{TEXT}scrub_every_days = 1\n"),
                "line 11: `scrub_every_days` is a setting of the whole pool; move it above",
            ),
            (format!("{TEXT}node = 1\n"), "a rack has no `node`"),
            (String::new(), "`rackfs recover`"),
            ("\0".repeat(100), "`rackfs recover`"),
            (TEXT[..TEXT.find("[[").unwrap()].into(), "`rackfs recover`"),
            (TEXT.replace("parity = 1", "parity = 3"), "undo the edit"),
        ] {
            let message = format!("{:#}", Config::parse(&text).unwrap_err());
            assert!(message.contains(advice), "{message}");
        }
    }

    #[test]
    fn every_setting_that_is_offered_can_be_uncommented_and_is_the_default() {
        let directory = tempfile::tempdir().unwrap();
        let saved = Config { scrub_every_days: Some(5), ..Config::parse(TEXT).unwrap() };
        saved.save(directory.path()).unwrap();
        let text = read_text(directory.path()).unwrap();
        let uncomment = |line: &str| {
            format!("{}\n", if line.contains(" = ") { line.trim_start_matches('#') } else { line })
        };
        let edited = Config::parse(&text.lines().map(uncomment).collect::<String>()).unwrap();
        assert_eq!(edited.unset_settings().unwrap(), "");
        assert_eq!((edited.write_quorum, edited.scrub_every_days), (Some(2), Some(5)));
        let times = |config: &Config| {
            [
                config.node_timeout(),
                config.keep_unclaimed(),
                config.lease(),
                config.metadata_timeout(),
            ]
        };
        assert_eq!(times(&edited), times(&saved));
    }

    #[test]
    fn moving_a_node_keeps_comments() {
        let directory = tempfile::tempdir().unwrap();
        write_text(directory.path(), TEXT).unwrap();
        let mut config = Config::load(directory.path()).unwrap();
        let slot = Slot { rack: 1, position: 0 };
        config.move_slot(directory.path(), slot, Path::new("/new")).unwrap();
        assert_eq!(read_text(directory.path()).unwrap(), TEXT.replace("../b", "/new"));
        assert_eq!(config, Config::load(directory.path()).unwrap());
    }
}
