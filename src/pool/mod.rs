//! A pool's config, its members and their health.
//!
//! Each part owns its state, and is handed the parts that it uses. [`Pool`] wires them.

mod admission;
mod authority;
mod caretaker;
mod config;
mod lineage;
mod members;
mod paths;
mod quorum;
mod racks;
mod rally;
mod recover;
mod sites;
mod sizes;
mod slow;
mod space;
mod survey;
mod terms;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use admission::Admission;
use anyhow::{Context, bail, ensure};
use authority::Authority;
use caretaker::Caretaker;
use config::ConfigFile;
pub(crate) use config::{
    CONFIG_FILE, Config, DEFAULT_NODE_TIMEOUT, DatabaseParameters, DatabaseUrl, RackConfig, owner,
};
pub(crate) use lineage::{Kinship, Lineage};
use members::Members;
pub(crate) use members::{Backoff, Member, NodeState, Roster};
pub(crate) use paths::{check_separate, stored_path};
pub(crate) use quorum::Quorum;
pub(crate) use racks::Servers;
use racks::connect;
use rally::Rally;
pub(crate) use recover::{recover_config, recover_served_config};
pub(crate) use sites::Sites;
pub(crate) use sizes::Sizes;
use slow::{Bench, Call, Timekeeper, Waiter};
use space::Room;
pub(crate) use space::{Capacity, Usage};
use survey::Surveyor;
pub(crate) use terms::Options;
use terms::Terms;

use crate::code::Shape;
use crate::rack::{Epoch, NewerFormat, NodeId, Pending, PoolId, RackError, RackResult, Racks};

pub(crate) struct Pool {
    pub id: PoolId,
    /// The shape of new segments.
    pub shape: Shape,
    pub quorum: Quorum,
    pub options: Options,
    pub usage: Arc<Usage>,
    terms: Arc<Terms>,
    config: Arc<ConfigFile>,
    authority: Authority,
    members: Arc<Members>,
    bench: Arc<Bench>,
    waiter: Waiter,
    surveyor: Arc<Surveyor>,
    rally: Rally,
    room: Room,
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
        let pool = Self::wire(directory, config, racks, options)?;
        pool.survey();
        let promised = pool.roster().members.iter().map(|member| member.promised).max();
        pool.surveyor.findings().promised_at_open = promised.unwrap_or_default();
        pool.check_format()?;
        pool.check_shape()?;
        Ok(Arc::new(pool))
    }

    /// Labels the nodes of a new pool, once all are known to be blank. The caller saves the
    /// config last, so that only a finished pool has one. `force` insists on places that look wrong.
    pub fn create(directory: &Path, config: Config, force: bool) -> anyhow::Result<Arc<Self>> {
        ensure!(
            !directory.join(CONFIG_FILE).exists(),
            "{directory:?} is a pool already; mount it, or choose another directory"
        );
        ensure!(directory.is_dir() || !directory.exists(), "{directory:?} is not a directory");
        paths::check_distinct(directory, &config)?;
        let racks = connect(directory, &config, Options::WRITABLE)?;
        let pool = Self::with_racks(directory, config, racks, Options::WRITABLE)?;
        pool.admission().label_new_nodes(force)?;
        pool.refresh_now();
        Ok(pool)
    }

    #[cfg(test)]
    pub fn create_on(
        directory: &Path,
        config: Config,
        racks: Racks,
        options: Options,
    ) -> anyhow::Result<Arc<Self>> {
        let pool = Self::with_racks(directory, config, racks, options)?;
        pool.admission().label_new_nodes(false)?;
        pool.refresh_now();
        Ok(pool)
    }

    fn wire(
        directory: &Path,
        config: Config,
        racks: Racks,
        options: Options,
    ) -> anyhow::Result<Self> {
        let (id, shape) = (config.id, config.shape()?);
        let quorum = Quorum::new(&shape, config.write_quorum)?;
        let terms = Arc::new(Terms { id, shape: shape.clone(), quorum, options });
        let config = Arc::new(ConfigFile::new(directory, config));
        let usage = Arc::new(Usage::default());
        let members = Arc::new(Members::new(terms.clone(), config.clone(), racks));
        let timekeeper = Arc::new(Timekeeper::new(options.grace, shape.nodes()));
        let bench = Arc::new(Bench::new(terms.clone(), members.clone(), timekeeper.clone()));
        let waiter = Waiter::new(terms.clone(), members.clone(), timekeeper, bench.clone());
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
            authority: Authority::default(),
            id,
            shape,
            quorum,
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
        let Self { terms, config, members, surveyor, room, .. } = self;
        Admission { terms, config, members, surveyor, room }
    }

    /// A stray disk of a later release is only a foreign node. Too many of them are the pool.
    fn check_format(&self) -> Result<(), NewerFormat> {
        let findings = self.surveyor.findings();
        let newer = findings.newer_format.filter(|_| findings.recognised < self.quorum.read);
        newer.map_or(Ok(()), |version| Err(NewerFormat::of("a node of the pool", version)))
    }

    /// The quorums follow from the shape, so an edited one could lose commits.
    fn check_shape(&self) -> anyhow::Result<()> {
        let Some(label) = self.surveyor.findings().newest.clone() else { return Ok(()) };
        let labelled = Config::parse(&label.config).context("the nodes' labels")?.shape()?;
        if labelled != self.shape {
            let path = self.directory().join(CONFIG_FILE);
            bail!(
                "{path:?} describes {}, but the pool was made as {labelled}; \
                 a shape cannot be changed, so undo the edit",
                self.shape
            );
        }
        Ok(())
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
        let answers = nodes.into_iter().zip(self.gather(calls)).map(|(node, answer)| {
            answer.map(|()| node).map_err(|error| self.report_write(node, &error))
        });
        answers.flatten().collect()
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

    /// Whether any rack's server is out of reach.
    pub fn misses_a_server(&self) -> bool {
        let calls: Vec<_> = self.roster().racks.iter().map(|rack| rack.losses()).collect();
        calls.into_iter().any(|call| call.wait().is_err())
    }
}

/// What one part does, where it is explained.
impl Pool {
    pub fn directory(&self) -> &Path {
        &self.config.directory
    }

    pub fn config(&self) -> Config {
        self.config.read().clone()
    }

    pub fn is_shared(&self) -> bool {
        self.config.is_shared()
    }

    pub fn set_metadata(&self, url: Option<&DatabaseUrl>) -> anyhow::Result<()> {
        self.config.set_metadata(url)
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

    pub fn is_read_in_time<T: Send + 'static>(&self, node: NodeId, call: &mut Pending<T>) -> bool {
        self.waiter.is_read_in_time(node, call)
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

    pub fn capacity(&self) -> Capacity {
        self.room.capacity()
    }

    pub fn sizes(&self) -> Sizes {
        self.room.sizes()
    }

    pub fn node_sizes(&self) -> Vec<u64> {
        self.room.node_sizes()
    }

    pub fn usable_on(&self, node_bytes: u64) -> u64 {
        self.room.usable_on(node_bytes)
    }

    pub fn nodes_with_room_for(&self, data_bytes: u64) -> usize {
        self.room.nodes_with_room_for(data_bytes)
    }

    pub fn longest_journal(&self, roster: &Roster, member: &Member) -> u64 {
        self.room.longest_journal(roster, member)
    }

    pub fn journal_reserve_bytes(&self) -> u64 {
        self.room.journal_reserve_bytes()
    }

    pub fn why_too_small(&self, member: &Member) -> Option<String> {
        self.room.why_too_small(member)
    }

    pub fn hazards(&self) -> Vec<String> {
        Sites::new(self, &self.roster()).hazards()
    }

    pub fn cautions(&self) -> Vec<String> {
        Sites::new(self, &self.roster()).cautions()
    }
}
