//! Which of a pool's mounts does the upkeep that one does for all.
//!
//! The first to ask has a duty until it dies, or until one asks that reaches more nodes. Two may
//! overlap for a while, which wastes work and harms nothing: commands pay no heed to duties either.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Fs, FsResult};
use crate::meta::{Lease, Map, MetaResult};
use crate::pool::{Member, NodeState};
use crate::rack::Epoch;

/// The note that says how many nodes each mount cannot reach, for those that miss any.
const OUT_OF_REACH: &str = "duty/out-of-reach";
const REVIEW_AFTER: Duration = Duration::from_secs(3);

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Duty {
    Heal = 0,
    Reclaim = 1,
    Scrub = 2,
}

#[derive(Default)]
pub(super) struct Duties {
    known: Mutex<HashMap<Duty, Known>>,
    /// What the others were last told of this mount's reach.
    told: Mutex<u32>,
}

/// Who had a duty when it was last looked up.
#[derive(Clone, Copy)]
struct Known {
    holder: Epoch,
    /// The metadata's count of changes, and the time.
    as_of: (u64, Instant),
}

impl Fs {
    /// Whether this mount is the one to do `duty`.
    pub fn has_duty(&self, duty: Duty) -> FsResult<bool> {
        let Some(lease) = self.meta.lease() else { return Ok(true) };
        lease.check()?;
        let as_of = (self.meta.changes(), Instant::now());
        let still_holds = |known: &Known| {
            let (changes, time) = known.as_of;
            lease.is_alive(known.holder) && (changes == as_of.0 || time.elapsed() < REVIEW_AFTER)
        };
        let known = self.duties.known.lock().get(&duty).copied();
        if let Some(known) = known.filter(still_holds) {
            return Ok(known.holder == lease.epoch);
        }
        self.tell_reach()?;
        let holder = self.meta.write(|map| claim(map, duty, lease))?;
        self.duties.known.lock().insert(duty, Known { holder, as_of });
        Ok(holder == lease.epoch)
    }

    /// Tells the other mounts if this one has lost or regained its way to any nodes.
    pub fn tell_reach(&self) -> FsResult<()> {
        let Some(lease) = self.meta.lease().filter(|_| self.pool.options.write) else {
            return Ok(());
        };
        let is_missed =
            |member: &&Member| !member.is_readable() && member.state != NodeState::Wiped;
        let missed = self.pool.roster().members.iter().filter(is_missed).count() as u32;
        // Whoever holds this is telling them already.
        let Some(mut told) = self.duties.told.try_lock().filter(|told| **told != missed) else {
            return Ok(());
        };
        self.meta.write(|map| -> MetaResult<()> {
            let mut all = out_of_reach(map)?;
            all.insert(lease.epoch, missed);
            all.retain(|mount, missed| *missed > 0 && lease.is_alive(*mount));
            map.put_note(OUT_OF_REACH, &all);
            Ok(())
        })?;
        *told = missed;
        Ok(())
    }
}

fn out_of_reach(map: &dyn Map) -> MetaResult<BTreeMap<Epoch, u32>> {
    Ok(map.note(OUT_OF_REACH)?.unwrap_or_default())
}

/// Returns the mount that has the duty now.
fn claim(map: &mut dyn Map, duty: Duty, lease: &Lease) -> MetaResult<Epoch> {
    let (note, missed) = (format!("duty/{}", duty as u8), out_of_reach(map)?);
    let keeps =
        |holder: &Epoch| lease.is_alive(*holder) && missed.get(holder) <= missed.get(&lease.epoch);
    Ok(map.note(&note)?.filter(keeps).unwrap_or_else(|| {
        map.put_note(&note, &lease.epoch);
        lease.epoch
    }))
}
