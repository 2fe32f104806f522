//! Reading the config's file, and changing it so that its comments and layout stay.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use toml_edit::DocumentMut;

use super::{CONFIG_FILE, Config, DatabaseUrl, MAX_CONFIG_BYTES};
use crate::pool::quorum::Quorum;
use crate::rack::Slot;

const PREAMBLE: &str = "\
# A rackfs pool. Node paths are relative to this file's directory, and may be edited while the
# pool is not mounted. Nodes and shape change only by `rackfs add`, `remove` and `reshape`.
#
# To change a setting, take away the # before it. Settings belong above the first [[rack]].
";

impl Config {
    pub fn load(directory: &Path) -> anyhow::Result<Self> {
        Self::parse(&read_text(directory)?)
            .with_context(|| format!("{:?}", directory.join(CONFIG_FILE)))
    }

    pub fn save(&self, directory: &Path) -> anyhow::Result<()> {
        let values = self.to_toml()?;
        write_text(directory, &format!("{PREAMBLE}{}\n{values}", self.unset_settings()?))
    }

    /// A line for each setting that has no value, which is valid as soon as it is uncommented.
    pub(super) fn unset_settings(&self) -> anyhow::Result<String> {
        let write_quorum = Quorum::new(&self.shape()?, None)?.write;
        let settings = [
            ("write_quorum", write_quorum, "nodes that must take a commit"),
            ("node_timeout_seconds", 10, "how long a node may take before it counts as dead"),
            ("scrub_every_days", 30, "0 turns the periodic scrub off"),
            ("keep_unclaimed_days", 7, "how long shards that the metadata does not name are kept"),
            ("rebuild_after_seconds", 900, "how long a node is waited for, where others have room"),
            ("upkeep_mib_per_second", 100, "limits each job in the background; none by default"),
            ("lease_seconds", 30, "on PostgreSQL: how long a silent mount keeps its rights"),
            ("metadata_timeout_seconds", 30, "on PostgreSQL: how long an operation waits for it"),
        ];
        let texts = [
            ("compression", "zstd", "for new data, even while mounted; \"none\" by default"),
            ("snapshots", "24h 7d 4w", "how many hourly, daily and weekly ones; none by default"),
            ("snapshot_directory", ".snapshots", "where they appear, in the root of the mount"),
        ];
        let settings = settings.map(|(key, value, meaning)| (key, value.to_string(), meaning));
        let texts = texts.map(|(key, value, meaning)| (key, format!("{value:?}"), meaning));
        let set = toml::Table::try_from(self)?;
        let unset = settings.into_iter().chain(texts).filter(|(key, ..)| !set.contains_key(*key));
        let line =
            |(key, value, meaning)| format!("# {:<29}  # {meaning}\n", format!("{key} = {value}"));
        Ok(unset.map(line).collect())
    }

    /// Changes where the file says that the metadata is, and keeps its comments and layout.
    pub(super) fn set_metadata(directory: &Path, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
        let mut document: DocumentMut = read_text(directory)?.parse()?;
        match url {
            Some(url) => document.insert("metadata", toml_edit::value(url.as_str())),
            None => document.remove("metadata"),
        };
        write_text(directory, &document.to_string())
    }

    /// Gives the file this config's shape and nodes, unless it has them. It keeps its comments and layout.
    pub(super) fn save_topology(&self, directory: &Path) -> anyhow::Result<()> {
        let text = read_text(directory)?;
        if Self::parse(&text).is_ok_and(|saved| saved.revision >= self.revision) {
            return Ok(());
        }
        let (mut document, own): (DocumentMut, DocumentMut) =
            (text.parse()?, self.to_toml()?.parse()?);
        for key in ["code", "parity", "helper_racks", "stripe", "revision", "removed"] {
            match own.get(key) {
                Some(value) => document[key] = value.clone(),
                None => drop(document.remove(key)),
            }
        }
        let write =
            document.get("write_quorum").and_then(|write| write.as_integer()?.try_into().ok());
        if Quorum::new(&self.shape()?, write).is_err() {
            document.remove("write_quorum");
        }
        let saved = document.remove("rack").and_then(|racks| racks.into_array_of_tables().ok());
        let mut saved = saved.unwrap_or_default();
        for (index, rack) in self.racks.iter().enumerate() {
            if index == saved.len() {
                let mut table = toml_edit::Table::new();
                table.extend(rack.address.iter().map(|address| ("address", address.to_string())));
                table.insert("nodes", toml_edit::value(toml_edit::Array::new()));
                saved.push(table);
            }
            let nodes =
                saved.get_mut(index).and_then(|table| table.get_mut("nodes")?.as_array_mut());
            let nodes =
                nodes.with_context(|| format!("{CONFIG_FILE} no longer lists rack{index}"))?;
            nodes.extend(rack.nodes.iter().skip(nodes.len()).filter_map(|path| path.to_str()));
        }
        document.insert("rack", saved.into());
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

pub(super) fn read_text(directory: &Path) -> anyhow::Result<String> {
    let path = directory.join(CONFIG_FILE);
    let mut bytes = Vec::new();
    let limit = MAX_CONFIG_BYTES as u64 + 1;
    match File::open(&path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            bail!(
                "{directory:?} is not a pool: it has no {CONFIG_FILE}, and no pool is mounted on it; \
                 give the pool's directory as the first path. `rackfs init` makes a new pool, \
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
pub(super) fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    Some(text.replace("\r\n", "\n").replace('\r', "\n"))
}

pub(super) fn write_text(directory: &Path, text: &str) -> anyhow::Result<()> {
    crate::durable::replace_file(&directory.join(CONFIG_FILE), text.as_bytes())
        .with_context(|| format!("cannot write {CONFIG_FILE} in {directory:?}"))
}
