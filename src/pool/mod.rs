//! A pool's config, its members and their health.
//!
//! Each part owns its state, and is handed the parts that it uses. [`Pool`] wires them.

mod admission;
mod authority;
mod backoff;
mod capacity;
mod caretaker;
mod config;
mod follower;
mod lineage;
mod members;
mod paths;
mod quorum;
mod racks;
mod rally;
mod recover;
mod room;
mod sites;
mod sizes;
mod slow;
mod survey;
mod terms;
mod usage;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use admission::Addition;
use admission::Admission;
use anyhow::{Context, bail, ensure};
use authority::Authority;
pub(crate) use backoff::Backoff;
pub(crate) use capacity::Capacity;
use caretaker::Caretaker;
pub(crate) use config::{
    CONFIG_FILE, Compression, Config, DEFAULT_NODE_TIMEOUT, DatabaseParameters, DatabaseUrl,
    RackConfig, Schedule, Topology, owner,
};
use config::{ConfigFile, UNDO};
use follower::Follower;
pub(crate) use lineage::{Kinship, Lineage};
use members::Members;
pub(crate) use members::{Member, NodeState, Roster};
use parking_lot::Mutex;
pub(crate) use paths::{check_separate, stored_path};
pub(crate) use quorum::Quorum;
use racks::{Connector, Directories};
pub(crate) use racks::{Disks, Servers};
use rally::Rally;
pub(crate) use recover::{recover_config, recover_served_config};
use room::Room;
pub(crate) use sites::Sites;
use slow::{Bench, Call, Latencies, Timekeeper, Waiter};
use survey::Surveyor;
pub(crate) use terms::Options;
use terms::Terms;
pub(crate) use usage::Usage;

use crate::code::Shape;
use crate::crypto::Vault;
use crate::rack::{Epoch, NewerFormat, NodeId, Pending, PoolId, RackError, RackResult};

pub(crate) struct Pool {
    pub id: PoolId,
    pub options: Options,
    pub usage: Arc<Usage>,
    pub room: Room,
    pub vault: Vault,
    pub latencies: Latencies,
    terms: Arc<Terms>,
    config: Arc<ConfigFile>,
    authority: Authority,
    members: Arc<Members>,
    bench: Arc<Bench>,
    waiter: Waiter,
    surveyor: Arc<Surveyor>,
    rally: Rally,
    timekeeper: Arc<Timekeeper>,
    connector: Connector,
    /// The latest that it has followed.
    topology: Mutex<Topology>,
}

impl Pool {
    /// Reads the config in the absolute path `directory`, and finds the nodes. Writes nothing.
    pub fn open(directory: &Path, options: Options) -> anyhow::Result<Arc<Self>> {
        let config = Config::load(directory)?;
        let disks = Directories::new(directory, &config, options);
        Self::with_disks(directory, config, disks, options)
    }

    pub fn with_disks(
        directory: &Path,
        config: Config,
        disks: Box<dyn Disks>,
        options: Options,
    ) -> anyhow::Result<Arc<Self>> {
        let pool = Self::wire(directory, config, disks, options)?;
        pool.survey();
        pool.check_format()?;
        pool.catch_up_with_labels()?;
        let promised = pool.roster().members.iter().map(|member| member.promised).max();
        pool.surveyor.findings().promised_at_open = promised.unwrap_or_default();
        Ok(Arc::new(pool))
    }

    /// Fails if `directory` cannot be that of a new pool.
    pub fn check_vacant(directory: &Path) -> anyhow::Result<()> {
        ensure!(
            !directory.join(CONFIG_FILE).exists(),
            "{directory:?} is a pool already; mount it, or choose another directory"
        );
        ensure!(directory.is_dir() || !directory.exists(), "{directory:?} is not a directory");
        Ok(())
    }

    /// Labels the nodes of a new pool, once all are known to be blank. The caller saves the
    /// config last, so that only a finished pool has one. `force` insists on places that look wrong.
    pub fn create(directory: &Path, config: Config, force: bool) -> anyhow::Result<Arc<Self>> {
        Self::check_vacant(directory)?;
        paths::check_distinct(directory, &config)?;
        let disks = Directories::new(directory, &config, Options::WRITABLE);
        Self::create_on(directory, config, disks, Options::WRITABLE, force)
    }

    pub fn create_on(
        directory: &Path,
        config: Config,
        disks: Box<dyn Disks>,
        options: Options,
        force: bool,
    ) -> anyhow::Result<Arc<Self>> {
        config.topology()?.check()?;
        let pool = Self::with_disks(directory, config, disks, options)?;
        pool.admission().label_new_nodes(force)?;
        pool.refresh_now();
        Ok(pool)
    }

    fn wire(
        directory: &Path,
        config: Config,
        disks: Box<dyn Disks>,
        options: Options,
    ) -> anyhow::Result<Self> {
        let connector = Connector { directory: directory.into(), disks };
        let (racks, topology) = (connector.connect(&config, None)?, config.topology()?);
        let (id, shape) = (config.id, config.shape()?);
        let quorum = Quorum::new(&shape, config.write_quorum)?;
        let terms = Arc::new(Terms::new(id, options, shape, quorum));
        let config = Arc::new(ConfigFile::new(directory, config));
        let usage = Arc::new(Usage::default());
        let members = Arc::new(Members::new(terms.clone(), config.clone(), racks));
        let timekeeper = Arc::new(Timekeeper::new(options.grace, members.roster().members.len()));
        let bench = Arc::new(Bench::new(terms.clone(), members.clone(), timekeeper.clone()));
        let waiter = Waiter::new(terms.clone(), members.clone(), timekeeper.clone(), bench.clone());
        let surveyor = Arc::new(Surveyor::new(
            terms.clone(),
            config.clone(),
            members.clone(),
            bench.clone(),
            waiter.clone(),
            usage.clone(),
        ));
        Ok(Self {
            rally: Rally::new(members.clone(), bench.clone(), surveyor.clone(), options.settle),
            room: Room::new(terms.clone(), members.clone(), usage.clone()),
            vault: Vault::new(config.read().encrypted),
            latencies: Latencies::default(),
            authority: Authority::default(),
            topology: Mutex::new(topology),
            timekeeper,
            connector,
            id,
            options,
            usage,
            terms,
            config,
            members,
            bench,
            waiter,
            surveyor,
        })
    }

    fn caretaker(&self) -> Caretaker<'_> {
        let Self { terms, config, authority, members, waiter, surveyor, room, .. } = self;
        Caretaker { terms, config, authority, members, waiter, surveyor, room }
    }

    fn admission(&self) -> Admission<'_> {
        let Self { terms, config, members, surveyor, room, connector, .. } = self;
        Admission { terms, config, members, surveyor, room, connector }
    }

    fn follower(&self) -> Follower<'_> {
        let Self { terms, config, members, surveyor, timekeeper, connector, .. } = self;
        Follower { terms, config, members, surveyor, timekeeper, connector }
    }

    /// A stray disk of a later release is only a foreign node. Too many of them are the pool.
    fn check_format(&self) -> Result<(), NewerFormat> {
        let findings = self.surveyor.findings();
        let newer = findings.newer_format.filter(|_| findings.recognised < self.quorum().read);
        newer.map_or(Ok(()), |version| Err(NewerFormat::of("a node of the pool", version)))
    }

    /// The config may be from before the pool's last changes, and lack the nodes that have its
    /// journal. One that differs for no such reason has been edited, which could lose commits.
    fn catch_up_with_labels(&self) -> anyhow::Result<()> {
        loop {
            let Some(label) = self.surveyor.findings().agreed_label(self.quorum()) else {
                return Ok(());
            };
            let (own, labelled) =
                (self.config(), Config::parse(&label.config).context("the nodes' labels")?);
            if own.revision > labelled.revision || own.is_laid_out_as(&labelled) {
                return Ok(());
            }
            if own.revision == labelled.revision {
                let path = self.directory().join(CONFIG_FILE);
                let describe = |config: &Config| -> anyhow::Result<String> {
                    Ok(format!("{} nodes ({})", config.nodes().count(), config.shape()?))
                };
                bail!(
                    "{path:?} describes {}, but the pool has {}; {UNDO}",
                    describe(&own)?,
                    describe(&labelled)?
                );
            }
            let topology =
                Topology { revision: labelled.revision.unwrap_or(0), ..labelled.topology()? };
            self.follower().follow(&topology, false)?;
            if self.config() == own {
                return Ok(());
            }
        }
    }
}

/// What takes more than one part.
impl Pool {
    /// Takes a node that failed a write out of service, until it passes a test.
    pub fn report_write(&self, node: NodeId, error: &RackError) {
        match error {
            // The node was wiped or taken over: writing to it is not what failed.
            RackError::Missing | RackError::Fenced(_) => self.survey(),
            _ => self.members.report_failure(node, error),
        }
    }

    /// Gathers writes, and reports their failures. Returns the nodes that have succeeded.
    pub fn gather_writes(&self, calls: Vec<Call<'_, ()>>) -> Vec<NodeId> {
        let nodes: Vec<_> = calls.iter().map(|(member, _)| member.id()).collect();
        let answers =
            nodes.into_iter().zip(self.gather_timed_writes(calls)).map(|(node, answer)| {
                answer.map(|()| node).map_err(|error| self.report_write(node, &error))
            });
        answers.flatten().collect()
    }

    /// [`Self::gather`] for calls that count among their nodes' writes.
    pub fn gather_timed_writes(&self, calls: Vec<Call<'_, ()>>) -> Vec<RackResult<()>> {
        let finish = |(member, call): Call<'_, ()>| {
            self.latencies.of(member.id()).writes.add(call.timing().took());
            call.wait()
        };
        self.waiter.settle(calls).into_iter().map(finish).collect()
    }

    pub fn is_read_in_time<T: Send + 'static>(&self, node: NodeId, call: &mut Pending<T>) -> bool {
        let is_in_time = self.waiter.is_read_in_time(node, call);
        self.latencies.of(node).reads.add(call.timing().took());
        is_in_time
    }

    /// Refills wiped nodes on an operator's word, and tries those that are slow or have failed.
    pub fn refill_now(&self) {
        self.rally.recall();
        self.caretaker().refill_now();
    }

    /// See [`Admission::replace`].
    pub fn replace(
        &self,
        node: NodeId,
        path: Option<&Path>,
        force: bool,
    ) -> anyhow::Result<Option<String>> {
        self.admission().replace(node, path, force).inspect(|_| self.refresh_now())
    }

    /// Goes by the topology that the metadata has recorded, or has never changed.
    pub fn follow(&self, recorded: Option<Topology>) -> anyhow::Result<()> {
        let mut latest = self.topology.lock();
        let first = || anyhow::Ok(Topology { removed: [].into(), ..self.config().topology()? });
        let topology = recorded.map_or_else(first, Ok)?;
        // Another thread may have read a later one, and come first.
        if topology.revision < latest.revision {
            return Ok(());
        }
        let may_write = self.options.write && !self.is_left_behind();
        self.follower().follow(&topology, may_write)?;
        if may_write && let Err(error) = self.config.save_topology() {
            log::warn!(
                "{error:#}; the labels have the change, and the next mount takes it from them"
            );
        }
        let Topology { racks, removed, .. } = self.config().topology()?;
        *latest = Topology { racks, removed, ..topology };
        Ok(())
    }

    pub fn topology(&self) -> Topology {
        let latest = self.topology.lock().clone();
        Topology { racks: self.config.read().racks.clone(), ..latest }
    }

    /// See [`Admission::add`].
    pub fn add(
        &self,
        topology: &mut Topology,
        additions: &[Addition],
        force: bool,
    ) -> anyhow::Result<Vec<String>> {
        self.admission().add(topology, additions, force)
    }

    /// For stripes or journal copies of `shape`, which need not be that of new stripes.
    pub fn quorum_of(&self, shape: &Shape) -> Quorum {
        Quorum::for_any(shape, self.config.read().write_quorum)
    }

    /// Whether any rack's server is out of reach.
    pub fn misses_a_server(&self) -> bool {
        let roster = self.roster();
        let racks = roster.members.chunk_by(|one, next| one.at.slot.rack == next.at.slot.rack);
        let calls: Vec<_> = racks.map(|members| members[0].rack.losses()).collect();
        calls.into_iter().any(|call| call.wait().is_err())
    }
}

/// What one part does, where it is explained.
impl Pool {
    pub fn directory(&self) -> &Path {
        &self.config.directory
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read()
    }

    /// That of new stripes.
    pub fn shape(&self) -> Arc<Shape> {
        self.terms.shape()
    }

    pub fn quorum(&self) -> Quorum {
        self.terms.quorum()
    }

    /// Whether the pool is still one stripe wide, with the nodes that it was made with.
    pub fn is_as_made(&self) -> bool {
        self.config.read().revision.is_none()
    }

    pub fn has_removed(&self, node: NodeId) -> bool {
        self.config.read().removed.contains(&node)
    }

    pub fn is_shared(&self) -> bool {
        self.config.is_shared()
    }

    pub fn set_metadata(&self, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
        self.config.set_metadata(url)
    }

    pub fn reload_config(&self) -> Option<String> {
        self.config.reload()
    }

    pub fn other_path(&self, member: &Member) -> Option<String> {
        self.config.other_path(member.at.slot, member.site.as_ref()?)
    }

    pub fn check_clear_of(&self, point: &Path) -> anyhow::Result<()> {
        paths::check_clear_of(&self.config(), &self.members, point)
    }

    pub fn epoch(&self) -> Option<Epoch> {
        self.authority.epoch()
    }

    pub fn set_epoch(&self, epoch: Option<Epoch>) {
        self.authority.set_epoch(epoch);
    }

    pub fn leave_behind(&self) {
        self.authority.leave_behind();
    }

    pub fn is_left_behind(&self) -> bool {
        self.authority.is_left_behind()
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.members.roster()
    }

    pub fn location(&self, member: &Member) -> PathBuf {
        self.members.location(member)
    }

    pub fn is_settled(&self) -> bool {
        self.members.is_settled()
    }

    pub fn report_read(&self, node: NodeId, error: &RackError) {
        self.members.report_silence(node, error);
    }

    pub fn is_paused(&self) -> bool {
        self.bench.is_paused()
    }

    pub fn gather<T: Send + 'static>(&self, calls: Vec<Call<'_, T>>) -> Vec<RackResult<T>> {
        self.waiter.gather(calls)
    }

    pub fn with_every_node<T, E>(&self, work: impl FnMut() -> Result<T, E>) -> Result<T, E> {
        self.rally.with_every_node(work)
    }

    pub fn recall(&self) {
        self.rally.recall();
    }

    pub fn survey(&self) {
        self.surveyor.survey();
    }

    pub fn update_lineage(&self, update: impl FnOnce(&mut Lineage)) {
        self.surveyor.update_lineage(update);
    }

    pub fn labelled_databases(&self) -> Vec<DatabaseUrl> {
        self.surveyor.findings().labelled_databases()
    }

    pub fn earlier_format(&self) -> Option<u16> {
        self.surveyor.findings().earlier_format()
    }

    pub fn refresh(&self) {
        self.caretaker().refresh();
    }

    pub fn refresh_now(&self) {
        self.caretaker().refresh_now();
    }

    pub fn notice_losses(&self) {
        self.caretaker().notice_losses();
    }

    pub fn hazards(&self) -> Vec<String> {
        Sites::new(self, &self.roster()).hazards()
    }

    pub fn cautions(&self) -> Vec<String> {
        let mut cautions = Sites::new(self, &self.roster()).cautions();
        cautions.extend(self.config.caution());
        cautions
    }
}
