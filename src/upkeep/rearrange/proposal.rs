//! What an order would make of the pool, and whether that fits and keeps its protection.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytesize::ByteSize;

use super::departures::Departures;
use super::order::{Order, Rearranged, Reshaping};
use super::run::objection_to_balance;
use crate::code::{Shape, ShapeError};
use crate::fs::Fs;
use crate::meta::MetaResult;
use crate::placement::Planner;
use crate::pool::{Addition, Member, Quorum, Topology};
use crate::rack::NodeId;
use crate::store::Copied;
use crate::words::count;

pub(super) fn usable_bytes(fs: &Fs, Topology { shape, leaving, .. }: &Topology) -> u64 {
    let capacity =
        fs.pool.room.capacity_of(&fs.pool.roster(), shape, &|one| leaving.contains(&one.id()));
    capacity.usable_bytes.saturating_mul(shape.data_nodes() as u64)
}

/// A topology that is being changed, and checked against the pool as it is.
pub(super) struct Proposal<'a> {
    fs: &'a Fs,
    pub topology: Topology,
    pub report: Rearranged,
}

impl<'a> Proposal<'a> {
    /// Fails if the order is refused. It changes nothing, but for labelling nodes that are to join.
    pub fn new(fs: &'a Fs, order: &Order) -> Result<Self> {
        let mut proposal = Self { fs, topology: fs.pool.topology(), report: Rearranged::default() };
        match order {
            Order::Add { additions, force } => proposal.add(additions, *force),
            &Order::Remove { rack, position, cancel } => proposal.remove(rack, position, cancel),
            Order::Balance => proposal.balance(),
            Order::Reshape(reshaping) => proposal.reshape(reshaping),
        }?;
        Ok(proposal)
    }

    fn add(&mut self, additions: &[Addition], force: bool) -> Result<()> {
        let (pool, old) = (&self.fs.pool, self.fs.pool.config());
        self.report.warnings = pool.add(&mut self.topology, additions, force)?;
        let new = old.following(&self.topology)?;
        let place = |node: NodeId| {
            (node, new.location(pool.directory(), node.home(), None).display().to_string())
        };
        self.report.nodes = new.nodes().filter(|&node| !old.has(node)).map(place).collect();
        Ok(())
    }

    fn remove(&mut self, rack: u16, position: Option<u16>, cancel: bool) -> Result<()> {
        let (pool, roster) = (&self.fs.pool, self.fs.pool.roster());
        let is_meant =
            |node: &NodeId| node.rack == rack && position.is_none_or(|one| one == node.position);
        let members: Vec<_> = roster.members.iter().filter(|one| is_meant(&one.id())).collect();
        let name = position
            .map_or(format!("rack{rack}"), |position| NodeId { rack, position }.to_string());
        if members.is_empty() {
            ensure!(
                self.topology.removed.iter().any(is_meant),
                "the pool has no {name}; `rackfs status` lists its nodes"
            );
            ensure!(!cancel, "{name} is gone already; `rackfs add` takes its disk in again");
            return Ok(());
        }
        let place = |one: &&Member| (one.id(), pool.location(one).display().to_string());
        self.report.nodes = members.iter().map(place).collect();
        let nodes: BTreeSet<_> = members.iter().map(|one| one.id()).collect();
        if cancel {
            self.topology.leaving.retain(|node| !nodes.contains(node));
            return Ok(());
        }
        let is_new = !self.topology.leaving.is_superset(&nodes);
        self.topology.leaving.extend(&nodes);
        for &node in &nodes {
            if let Some(other) = roster.occupant_of(node).filter(|other| !nodes.contains(other)) {
                bail!(
                    "the disk of {other} is at the path of {node}; first put it back, or exchange their paths in rackfs.toml"
                );
            }
        }
        let refusal = || format!("{name} cannot be removed");
        let stuck_bytes = self.plan_drain()?;
        if is_new {
            self.check_whole_stripes("add a disk, or reshape").with_context(refusal)?;
            self.check_room().with_context(refusal)?;
            ensure!(
                stuck_bytes == 0,
                "{}: of the {} that must move, {} finds no node with room in its own rack, and no rack for its group; add a disk, or run `rackfs balance`",
                refusal(),
                ByteSize(self.report.planned.bytes + stuck_bytes),
                ByteSize(stuck_bytes)
            );
        }
        Ok(())
    }

    /// Plans every move as the drain will. Returns the bytes that have nowhere to go.
    fn plan_drain(&mut self) -> MetaResult<u64> {
        let (fs, leaving, planned) = (self.fs, &self.topology.leaving, &mut self.report.planned);
        let departures =
            Departures { leaving: leaving.clone(), ..Departures::new(&fs.pool.roster(), None) };
        let mut disks = fs.pool.room.disks();
        disks.retain(|(node, _)| !leaving.contains(node));
        let (mut planner, mut stuck_bytes) = (Planner::new(&self.topology.shape, &disks), 0);
        fs.meta.walk_segments(None, |page| -> MetaResult<_> {
            for segment in page.iter().filter(|segment| segment.is_in_use()) {
                let (layout, shards) = (&segment.layout, departures.of(&fs.store, segment).shards);
                let nodes =
                    planner.evacuate(&layout.shape, &layout.nodes, layout.shard_bytes(), shards);
                for (shard, (old, new)) in layout.nodes.iter().zip(nodes).enumerate() {
                    let bytes_if = |holds: bool| if holds { layout.chunk_bytes() } else { 0 };
                    stuck_bytes += bytes_if(*old == new && shards.contains(shard));
                    *planned += Copied {
                        bytes: bytes_if(*old != new),
                        inter_rack_bytes: bytes_if(old.rack != new.rack),
                    };
                }
            }
            Ok(true)
        })?;
        Ok(stuck_bytes)
    }

    fn balance(&mut self) -> Result<()> {
        let pool = &self.fs.pool;
        if pool.roster().members.len() > pool.shape().nodes() {
            objection_to_balance(self.fs).map_or(Ok(()), |objection| Err(anyhow!(objection)))?;
            let planner = Planner::new(&pool.shape(), &pool.room.disks());
            self.report.planned =
                Copied { bytes: planner.imbalance(), inter_rack_bytes: planner.rack_imbalance() };
            self.topology.is_balancing = true;
        }
        Ok(())
    }

    fn reshape(&mut self, wanted: &Reshaping) -> Result<()> {
        self.fs.pool.vault.check_unlocked()?;
        let old = self.topology.shape.clone();
        let sizes = wanted.rack_sizes.as_deref().unwrap_or(old.rack_sizes());
        let (code, parity) =
            (wanted.code.unwrap_or(old.family()), wanted.parity.unwrap_or(old.parity()));
        let is_same = (code, sizes, parity) == (old.family(), old.rack_sizes(), old.parity());
        let new = Shape::new(
            code,
            sizes,
            Some(parity),
            wanted.helper_racks.or(is_same.then_some(old.helper_racks())),
        )
        .map_err(ShapeError::for_reshape)?;
        self.topology.shape = new.clone();
        let holdings = self.fs.meta.read(|map| map.holdings())?;
        self.report.planned.bytes = holdings.misshapen_bytes(&new).unwrap_or(0);
        if new == old {
            return Ok(());
        }
        let refusal = || format!("the pool cannot be reshaped to {new}");
        let [(had, _), (has, _)] = [&old, &new].map(Shape::survives);
        ensure!(
            parity >= old.parity() && has >= had,
            "{}: that survives the loss of {} or {}, and the pool now survives {} or {had}; give --parity {}",
            refusal(),
            count(parity, "node"),
            count(has, "rack"),
            old.parity(),
            old.parity().max(had * sizes.iter().max().unwrap_or(&0))
        );
        Quorum::new(&new, self.fs.pool.config().write_quorum)
            .with_context(|| format!("{}; first change rackfs.toml", refusal()))?;
        self.check_whole_stripes("add disks").with_context(refusal)?;
        self.check_room().with_context(refusal)?;
        self.report.warnings.extend(new.advice());
        Ok(())
    }

    /// Fails if new stripes would lack more shards than they do now.
    fn check_whole_stripes(&self, remedy: &str) -> Result<()> {
        self.topology.check().map_err(|error| anyhow!("{error}; first {remedy}"))?;
        let (pool, Topology { shape, leaving, .. }) = (&self.fs.pool, &self.topology);
        let roster = pool.roster();
        let width = roster.width(shape, |one| one.takes_shards() && !leaving.contains(&one.id()));
        ensure!(
            shape.nodes() - width <= pool.shape().nodes().saturating_sub(pool.room.width()),
            "new stripes would get only {width} of their {} shards; first bring back {}, or {remedy}",
            shape.nodes(),
            roster.name_all_but(Member::takes_shards)
        );
        Ok(())
    }

    fn check_room(&self) -> Result<()> {
        let totals = self.fs.meta.read(|map| map.totals())?;
        // A reshape writes the data anew, and as the config now says.
        let is_rewritten = self.topology.shape != *self.fs.pool.shape();
        let live_bytes = match is_rewritten && !self.fs.pool.config().compresses() {
            true => totals.live_bytes,
            false => totals.live_bytes.saturating_sub(totals.saved_bytes),
        };
        let usable = usable_bytes(self.fs, &self.topology);
        // Checksums and padding take a little.
        ensure!(
            live_bytes + live_bytes / 128 <= usable,
            "it holds {} of files, and would have room for {}; add a disk, or delete some",
            ByteSize(live_bytes),
            ByteSize(usable)
        );
        if is_rewritten && !self.fs.meta.read(|map| map.backups())?.is_empty() {
            let room = self.fs.space.room();
            let free_share = room.free_bytes as f64 / room.total_bytes.max(1) as f64;
            ensure!(
                (live_bytes + live_bytes / 128) as f64 <= usable as f64 * free_share,
                "a backup of the metadata keeps the old shards, and there is no room for the new \
                 ones too; first delete its snapshot, which `rackfs snapshot list` shows, and back \
                 up again afterwards"
            );
        }
        Ok(())
    }
}
