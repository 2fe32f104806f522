//! The config of an open pool, kept in step with its file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::{Config, DatabaseUrl};
use crate::rack::{Site, Slot};

pub(in crate::pool) struct ConfigFile {
    /// The pool's directory, which holds the file.
    pub directory: PathBuf,
    config: RwLock<Arc<Config>>,
    /// What whoever last edited the file should know.
    caution: Mutex<Option<String>>,
}

impl ConfigFile {
    pub fn new(directory: &Path, config: Config) -> Self {
        let (config, caution) = (RwLock::new(config.into()), Mutex::default());
        Self { directory: directory.to_owned(), config, caution }
    }

    pub fn read(&self) -> Arc<Config> {
        Arc::clone(&self.config.read())
    }

    /// Whether other processes may be using the nodes too.
    pub fn is_shared(&self) -> bool {
        self.config.read().metadata.is_some()
    }

    /// Says where the metadata is: in the config's file, and in the labels at the next refresh.
    pub fn set_metadata(&self, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
        Config::set_metadata(&self.directory, url)?;
        Arc::make_mut(&mut self.config.write()).metadata = url.cloned();
        Ok(())
    }

    /// Takes `compression`, the one setting that may be edited while the pool is mounted. Returns
    /// the new [`Self::caution`].
    pub fn reload(&self) -> Option<String> {
        let caution = match Config::load(&self.directory) {
            Ok(saved) if saved.id != self.read().id => None,
            Ok(saved) => {
                self.take_compression(&saved);
                (saved.snapshots != self.read().snapshots).then(|| {
                    "the schedule of snapshots has been edited; mount again to apply that".into()
                })
            }
            Err(error) => {
                Some(format!("the mount keeps its settings, and the next would fail: {error:#}"))
            }
        };
        self.caution.lock().clone_from(&caution);
        caution
    }

    fn take_compression(&self, saved: &Config) {
        if saved.compression != self.read().compression {
            log::info!("compression is now {}", if saved.compresses() { "on" } else { "off" });
            Arc::make_mut(&mut self.config.write()).compression = saved.compression;
        }
    }

    pub fn caution(&self) -> Option<String> {
        self.caution.lock().clone()
    }

    /// Takes a config that has followed a change of topology.
    pub fn set(&self, config: Config) {
        *self.config.write() = config.into();
    }

    /// Brings the file up to date with that.
    pub fn save_topology(&self) -> anyhow::Result<()> {
        self.read().save_topology(&self.directory)
    }

    pub fn move_slot(&self, slot: Slot, path: &Path) -> anyhow::Result<()> {
        Arc::make_mut(&mut self.config.write()).move_slot(&self.directory, slot, path)
    }

    /// Where a slot is, for people.
    pub fn location(&self, slot: Slot, site: Option<&Site>) -> PathBuf {
        self.config.read().location(&self.directory, slot, site)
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
