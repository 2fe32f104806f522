//! A pool's config, its members and their health.

mod bench;
mod config;
mod config_mistakes;
mod create;
mod database_url;
mod health;
mod labels;
mod lineage;
mod mounting;
mod quorum;
mod recover;
mod roster;
mod servers;
mod sites;
mod sizes;
mod space;
mod survey;
mod timekeeper;
mod vetting;
mod waiting;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, bail};
use parking_lot::{Mutex, RwLock};

pub(crate) use config::{CONFIG_FILE, Config, DEFAULT_NODE_TIMEOUT, RackConfig};
pub(crate) use create::check_separate;
pub(crate) use database_url::{DatabaseParameters, DatabaseUrl};
pub(crate) use lineage::{Kinship, Lineage};
pub(crate) use quorum::Quorum;
pub(crate) use recover::{recover_config, recover_served_config};
pub(crate) use roster::{Backoff, Member, NodeState, Roster};
pub(crate) use servers::Servers;
pub(crate) use sites::Sites;
pub(crate) use sizes::Sizes;
pub(crate) use space::{Capacity, Usage};
use survey::Survey;
use timekeeper::Timekeeper;

use crate::code::Shape;
use crate::owner::Owner;
use crate::rack::local::{Directory, Disk, LocalRack};
use crate::rack::{Epoch, NewerFormat, PoolId, Rack, Racks};

/// What an opened pool may do to its nodes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// Whether to write to them at all, which keeps other processes off them unless the pool is shared.
    pub write: bool,
    /// Whether to label wiped nodes, so that they can be refilled.
    pub refill: bool,
    /// How long a node must be left alone before we take it that nobody is still deleting it.
    pub settle: Duration,
    /// No call that takes less is late, however quick its peers are.
    pub grace: Duration,
}

impl Options {
    pub const READ_ONLY: Self = Self { write: false, refill: false, ..Self::WRITABLE };
    pub const WRITABLE: Self = Self {
        write: true,
        refill: true,
        settle: Duration::from_secs(1),
        grace: Duration::from_millis(200),
    };
}

pub(crate) struct Pool {
    pub id: PoolId,
    /// The shape of new segments.
    pub shape: Shape,
    pub quorum: Quorum,
    pub options: Options,
    pub usage: Usage,
    epoch: Mutex<Option<Epoch>>,
    is_left_behind: AtomicBool,
    directory: PathBuf,
    config: RwLock<Config>,
    roster: RwLock<Arc<Roster>>,
    /// Held through each survey of the slots.
    survey: Mutex<Survey>,
    timekeeper: Timekeeper,
    bench: bench::Bench,
}

impl Pool {
    /// Reads the config in the absolute path `directory`, and finds the nodes. Writes nothing.
    pub fn open(directory: &Path, options: Options) -> anyhow::Result<Arc<Self>> {
        let config = Config::load(directory)?;
        let racks = connect(directory, &config, options)?;
        Self::with_racks(directory, config, racks, options)
    }

    pub fn with_racks(
        directory: &Path,
        config: Config,
        racks: Racks,
        options: Options,
    ) -> anyhow::Result<Arc<Self>> {
        let shape = config.shape()?;
        let pool = Self {
            id: config.id,
            quorum: Quorum::new(&shape, config.write_quorum)?,
            roster: RwLock::new(Arc::new(Roster::unknown(config.id, &shape, racks))),
            timekeeper: Timekeeper::new(options.grace, shape.nodes()),
            bench: bench::Bench::default(),
            shape,
            options,
            usage: Usage::default(),
            epoch: Mutex::default(),
            is_left_behind: AtomicBool::new(false),
            directory: directory.to_owned(),
            config: RwLock::new(config),
            survey: Mutex::default(),
        };
        pool.look();
        let promised = pool.roster().members.iter().map(|member| member.promised).max();
        pool.survey.lock().promised_at_open = promised.unwrap_or_default();
        pool.check_format()?;
        pool.check_shape()?;
        Ok(Arc::new(pool))
    }

    /// A stray disk of a later release is only a foreign node. Too many of them are the pool.
    fn check_format(&self) -> Result<(), NewerFormat> {
        let survey = self.survey.lock();
        let newer = survey.newer_format.filter(|_| survey.recognised < self.quorum.read);
        newer.map_or(Ok(()), |version| Err(NewerFormat::of("a node of the pool", version)))
    }

    /// The quorums follow from the shape, so an edited one could lose commits.
    fn check_shape(&self) -> anyhow::Result<()> {
        let Some(label) = self.survey.lock().newest.clone() else { return Ok(()) };
        let labelled = Config::parse(&label.config).context("the nodes' labels")?.shape()?;
        if labelled != self.shape {
            let path = self.directory.join(CONFIG_FILE);
            bail!(
                "{path:?} describes {}, but the pool was made as {labelled}; \
                 a shape cannot be changed, so undo the edit",
                self.shape
            );
        }
        Ok(())
    }

    /// The epoch under which this process may change the nodes, once the metadata has granted one.
    pub fn epoch(&self) -> Option<Epoch> {
        self.epoch.lock().filter(|_| !self.is_left_behind())
    }

    pub fn set_epoch(&self, epoch: Option<Epoch>) {
        *self.epoch.lock() = epoch;
    }

    /// Whether other processes may be using the nodes too.
    pub fn is_shared(&self) -> bool {
        self.config.read().metadata.is_some()
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn config(&self) -> Config {
        self.config.read().clone()
    }

    /// Says where the metadata is: in the config's file, and in the labels at the next refresh.
    pub fn set_metadata(&self, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
        Config::set_metadata(&self.directory, url)?;
        self.config.write().metadata = url.cloned();
        Ok(())
    }

    /// The members as they were last seen.
    pub fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.read())
    }

    /// Where a member is, for people.
    pub fn location(&self, member: &Member) -> PathBuf {
        let (config, slot) = (self.config.read(), member.at.slot);
        match &config.racks[usize::from(slot.rack)].address {
            Some(address) => {
                let path = member.site.as_ref().map_or(config.path(slot), |site| &site.path);
                format!("{address}:{}", path.display()).into()
            }
            None => self.directory.join(config.path(slot)),
        }
    }
}

fn connect(directory: &Path, config: &Config, options: Options) -> anyhow::Result<Racks> {
    if let Some(addresses) = config.addresses() {
        let keys = config.keys.as_ref().with_context(|| {
            format!("the racks are servers, so {CONFIG_FILE} needs keys = \"DIR\" above them")
        })?;
        return Ok(Servers::new(addresses, &directory.join(keys), config.node_timeout())?.racks());
    }
    let rack = |(rack, index): (&RackConfig, u16)| -> anyhow::Result<Arc<dyn Rack>> {
        let disks = rack
            .nodes
            .iter()
            .map(|path| local_disk(directory, path, config.is_exclusive(options)))
            .collect();
        Ok(Arc::new(LocalRack::new(index, disks, config.node_timeout())))
    };
    config.racks.iter().zip(0..).map(rack).collect()
}

impl Config {
    fn is_exclusive(&self, options: Options) -> bool {
        options.write && self.metadata.is_none()
    }
}

fn local_disk(directory: &Path, path: &Path, is_exclusive: bool) -> Arc<dyn Disk> {
    Arc::new(Directory::new(directory.join(path), is_exclusive).owned_by(owner(directory)))
}

/// A pool belongs to whoever owns its config.
pub(crate) fn owner(directory: &Path) -> Owner {
    Owner::of(&directory.join(CONFIG_FILE))
}
