//! How the pool is, worked out from the census of the shards that really exist.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytesize::ByteSize;
use jiff::Timestamp;

use super::audit::{Damage, Lost};
use super::inspect::{Inspection, PAGE};
use super::report::{Health, LastScrub, NodeStatus, Status};
use super::scrub_notes::{Note, noted_errors};
use super::tolerance::{Exposure, Tolerance};
use crate::fs::{Fs, FsResult};
use crate::pool::{Member, NodeState, Pool, Roster, Sites};
use crate::rack::{NodeId, SegmentId};
use crate::store::Copied;

/// For how long a status that was asked for helps a sweep along.
const SWEEP_PATIENCE: Duration = Duration::from_secs(2);

/// The fields of a [`Status`] that only the metadata can fill.
const FROM_METADATA: [&str; 15] = [
    "missing_bytes",
    "tolerates_nodes",
    "tolerates_racks",
    "live_bytes",
    "reclaimable_bytes",
    "free_bytes",
    "unclaimed_bytes",
    "stored_bytes",
    "snapshot_bytes",
    "saved_bytes",
    "unreshaped_bytes",
    "journal_bytes",
    "last_scrub",
    "metadata_errors",
    "damaged_files",
];

impl Status {
    /// The status of a pool whose metadata cannot be read.
    pub fn unreadable(pool: &Pool, problem: String) -> Self {
        Self {
            problem: Some(problem),
            unknown: FROM_METADATA.map(Into::into).into(),
            ..Self::of_nodes(pool, &pool.roster(), &BTreeMap::new(), &[])
        }
    }

    /// The same where it is only out of reach, so that nothing need be lost.
    pub fn out_of_reach(pool: &Pool, problem: String) -> Self {
        let mut status = Self::unreadable(pool, problem);
        status.unknown.insert(0, "state".into());
        status
    }

    /// It costs the same however much the pool holds, unless files are lost. With `anew` it takes
    /// a little time to look at the nodes, and sees all of a small pool.
    pub fn of(fs: &Fs, anew: bool) -> FsResult<Self> {
        let inspection = Inspection::of(fs);
        inspection.sweep(if anew { SWEEP_PATIENCE } else { Duration::ZERO })?;
        inspection.catch_up(PAGE)?;
        if anew {
            fs.meta.check_copies();
            inspection.sample()?;
        }
        inspection.confirm_gaps(anew)?;
        let (pool, roster, lacking_journal) = (&fs.pool, fs.pool.roster(), fs.meta.lacking_nodes());
        // Before the gaps, so that a sweep that ends in between is not taken for finished.
        let swept = fs.store.census.progress(&roster);
        let (totals, gaps) = (fs.meta.read(|map| map.totals())?, fs.store.census.gaps());
        let holdings = fs.meta.read(|map| map.holdings_in_use())?;
        let exposure = Exposure::of(fs, &roster, &holdings, &gaps, &lacking_journal)?;
        let damaged = Damage::of(fs, lost_bytes(fs, &exposure.suspects)?)?;
        let mut missing = BTreeMap::new();
        for (gap, bytes) in &gaps {
            gap.nodes.iter().for_each(|node| *missing.entry(*node).or_default() += bytes);
        }
        let down = holdings
            .nodes
            .iter()
            .filter(|(node, _)| roster.get(**node).is_none_or(|one| !one.is_readable()));
        missing.extend(down.map(|(&node, held)| (node, held.chunk_bytes)));

        let mut status = Self::of_nodes(pool, &roster, &missing, &lacking_journal);
        let Tolerance { nodes, racks, disks } =
            exposure.tolerance(&roster, &Sites::new(pool, &roster));
        (status.tolerates_nodes, status.tolerates_racks, status.tolerates_disks) =
            (nodes, racks, disks);
        let keepers = fs.meta.keepers();
        for (node, member) in status.nodes.iter_mut().zip(&roster.members) {
            node.shard_bytes = holdings.of(member.id()).shard_bytes;
            node.keeps_journal = keepers.iter().any(|set| set.nodes.contains(&member.id()));
        }
        status.stored_bytes =
            holdings.nodes.values().map(|held| held.shard_bytes).fold(0, u64::saturating_add);
        status.unreshaped_bytes = holdings.misshapen_bytes(&pool.shape()).unwrap_or(0);
        Copied { bytes: status.moved_bytes, inter_rack_bytes: status.moved_inter_rack_bytes } =
            fs.space.mover.copied();
        status.damaged_files = damaged.paths(fs)?;
        status.metadata_errors = noted_errors(fs)?;
        if damaged.is_empty() && status.metadata_errors.is_empty() {
            // A node that is out does no harm once it holds nothing, if new stripes can do without it.
            let is_whole = status.missing_bytes == 0 && lacking_journal.is_empty();
            status.state = if is_whole && pool.room.width() == pool.shape().nodes() {
                Health::Healthy
            } else {
                Health::Degraded
            };
        }
        if pool.is_paused() {
            status.problem =
                Some("most disks have stalled together; all I/O waits for them".into());
        } else if pool.options.write {
            status.problem = fs.meta.check_writable().err().map(|error| error.to_string());
        }
        (status.live_bytes, status.reclaimable_bytes) =
            (totals.live_bytes, totals.reclaimable_bytes);
        status.unchecked_segments =
            swept.map_or(0, |done| totals.segments.saturating_sub(done).max(1));
        status.snapshot_bytes = fs.meta.read(|map| map.snapshot_bytes())?;
        status.saved_bytes = totals.saved_bytes;
        status.history = fs.meta.history_notice()?;
        status.unclaimed_bytes = match anew && totals.segments <= PAGE as u64 {
            true => fs.space.collector.measure_unclaimed(),
            false => fs.space.collector.unclaimed_bytes(),
        }?;
        status.cautions.extend(fs.space.collector.backup_caution()?);
        status.database_round_trips = fs.meta.round_trips();
        status.free_bytes = fs.space.room().free_bytes;
        status.usable_bytes = Some(
            pool.room.capacity().usable_bytes.saturating_mul(pool.shape().data_nodes() as u64),
        );
        status.compacted_bytes = fs.space.compactor.moved_bytes();
        status.last_scrub = Note::load(fs)?.and_then(|note| {
            Some(LastScrub {
                time: Timestamp::from_second(note.since).ok()?.to_string(),
                tally: note.last?,
            })
        });
        Ok(status)
    }

    fn of_nodes(
        pool: &Pool,
        roster: &Roster,
        missing: &BTreeMap<NodeId, u64>,
        lacking_journal: &[NodeId],
    ) -> Self {
        let sites = Sites::new(pool, roster);
        let nodes = roster.members.iter().map(|member| {
            let space = sites.space(member);
            let devices =
                member.site.iter().filter(|_| space.is_some()).flat_map(|site| &site.devices);
            NodeStatus {
                name: member.id().to_string(),
                rack: member.at.slot.rack,
                path: pool.location(member).to_string_lossy().into_owned(),
                state: member.state,
                detail: detail(pool, member),
                missing_bytes: missing.get(&member.id()).copied().unwrap_or(0),
                lacks_journal: lacking_journal.contains(&member.id()),
                total_bytes: space.map(|space| space.total_bytes),
                used_bytes: space.map(|space| space.total_bytes.saturating_sub(space.free_bytes)),
                is_too_small: pool.room.why_too_small(member).is_some(),
                shard_bytes: 0,
                keeps_journal: false,
                is_leaving: member.is_leaving,
                disks: devices.map(|device| device.name.clone()).collect(),
            }
        });
        Self {
            state: Health::Failed,
            pool_id: pool.id.to_string(),
            shape: pool.shape().to_string(),
            mount_point: None,
            dead_mounts: Vec::new(),
            unknown: Vec::new(),
            cautions: pool.cautions(),
            heal: None,
            problem: None,
            history: None,
            missing_bytes: missing.values().sum(),
            unchecked_segments: 0,
            tolerates_nodes: 0,
            tolerates_racks: 0,
            tolerates_disks: None,
            write_quorum: Some(pool.quorum().write),
            writable_nodes: Some(pool.room.width()),
            nodes: nodes.collect(),
            live_bytes: 0,
            reclaimable_bytes: 0,
            free_bytes: 0,
            usable_bytes: None,
            stranded_bytes: Some(pool.room.stranded_bytes()),
            unclaimed_bytes: 0,
            journal_bytes: pool.usage.journal_bytes(),
            compacted_bytes: 0,
            stored_bytes: 0,
            snapshot_bytes: 0,
            saved_bytes: 0,
            compresses: pool.config().compresses(),
            is_encrypted: pool.config().encrypted,
            unreshaped_bytes: 0,
            moved_bytes: 0,
            moved_inter_rack_bytes: 0,
            database: pool.config().metadata.as_ref().map(|url| url.to_string()),
            database_round_trips: 0,
            jobs: Vec::new(),
            last_scrub: None,
            metadata_errors: Vec::new(),
            damaged_files: Vec::new(),
        }
    }
}

fn lost_bytes(fs: &Fs, suspects: &BTreeSet<SegmentId>) -> FsResult<Lost> {
    let mut damaged = Lost::new();
    for &id in suspects {
        let Some(segment) = Inspection::of(fs).view(id, false)? else { continue };
        let lost = fs.store.lost_bytes(&segment, &*fs.meta);
        if !lost.is_empty() {
            damaged.insert(id, lost);
        }
    }
    Ok(damaged)
}

/// Why a member is not online, or else what is odd about it.
fn detail(pool: &Pool, member: &Member) -> String {
    let rack = member.at.slot.rack;
    let own = match pool.room.why_too_small(member) {
        Some(reason) => format!("it is left empty, since it {reason}"),
        None if member.state == NodeState::Online && rack != member.id().rack => {
            format!("it is in rack{rack}; move it back, or losing that rack loses an extra node")
        }
        None => member.detail.clone(),
    };
    let is_spent =
        member.is_gone() && !pool.is_as_made() && pool.usage.shard_bytes(member.id()) == 0;
    let fate = match member.is_leaving {
        true => Some(format!(
            "it is being removed, with {} to go",
            ByteSize(pool.usage.shard_bytes(member.id()))
        )),
        false => is_spent.then(|| "no shard needs it, and `rackfs remove` lets it go".into()),
    };
    let parts =
        pool.other_path(member).into_iter().chain((!own.is_empty()).then_some(own)).chain(fate);
    parts.collect::<Vec<_>>().join("; ")
}
