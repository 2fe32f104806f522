//! The config of an open pool, kept in step with its file.

use std::path::{Path, PathBuf};

use parking_lot::{RwLock, RwLockReadGuard};

use super::{Config, DatabaseUrl};
use crate::rack::{Site, Slot};

pub(in crate::pool) struct ConfigFile {
    /// The pool's directory, which holds the file.
    pub directory: PathBuf,
    config: RwLock<Config>,
}

impl ConfigFile {
    pub fn new(directory: &Path, config: Config) -> Self {
        Self { directory: directory.to_owned(), config: RwLock::new(config) }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Config> {
        self.config.read()
    }

    /// Whether other processes may be using the nodes too.
    pub fn is_shared(&self) -> bool {
        self.config.read().metadata.is_some()
    }

    /// Says where the metadata is: in the config's file, and in the labels at the next refresh.
    pub fn set_metadata(&self, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
        Config::set_metadata(&self.directory, url)?;
        self.config.write().metadata = url.cloned();
        Ok(())
    }

    pub fn move_slot(&self, slot: Slot, path: &Path) -> anyhow::Result<()> {
        self.config.write().move_slot(&self.directory, slot, path)
    }

    /// Where a slot is, for people.
    pub fn location(&self, slot: Slot, site: Option<&Site>) -> PathBuf {
        let config = self.config.read();
        match &config.racks[usize::from(slot.rack)].address {
            Some(address) => {
                let path = site.map_or(config.path(slot), |site| &site.path);
                format!("{address}:{}", path.display()).into()
            }
            None => self.directory.join(config.path(slot)),
        }
    }

    /// Says so if a slot's server was started with a path that the config does not have.
    pub fn other_path(&self, slot: Slot, site: &Site) -> Option<String> {
        let config = self.config.read();
        let rack = &config.racks[usize::from(slot.rack)];
        let is_listed = rack.nodes.iter().any(|path| self.directory.join(path) == site.path);
        (rack.address.is_some() && !is_listed).then(|| {
            format!(
                "its server was started with {:?} in place of {:?}; if that is meant, \
                 `rackfs replace` records it",
                site.path,
                config.path(slot)
            )
        })
    }
}
