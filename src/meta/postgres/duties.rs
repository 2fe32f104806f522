//! Which of a pool's mounts does the upkeep that one does for all.
//!
//! The first to ask has a duty until it dies, or until one asks that reaches more nodes. Two may
//! overlap for a while, which wastes work and harms nothing: commands pay no heed to duties either.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Lease;
use crate::meta::engine::write;
use crate::meta::{Duty, Engine, Map, MetaResult};
use crate::pool::{Member, NodeState, Roster};
use crate::rack::Epoch;

/// The note that says how many nodes each mount cannot reach, for those that miss any.
const OUT_OF_REACH: &str = "duty/out-of-reach";
const REVIEW_AFTER: Duration = Duration::from_secs(3);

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

impl Duties {
    pub fn is_own(&self, duty: Duty, engine: &dyn Engine, lease: &Lease) -> MetaResult<bool> {
        let as_of = (engine.changes(), Instant::now());
        let still_holds = |known: &Known| {
            let (changes, time) = known.as_of;
            lease.is_alive(known.holder) && (changes == as_of.0 || time.elapsed() < REVIEW_AFTER)
        };
        let known = self.known.lock().get(&duty).copied();
        if let Some(known) = known.filter(still_holds) {
            return Ok(known.holder == lease.epoch);
        }
        engine.tell_reach()?;
        let holder = write(engine, |map| claim(map, duty, lease))?;
        self.known.lock().insert(duty, Known { holder, as_of });
        Ok(holder == lease.epoch)
    }

    pub fn tell_reach(
        &self,
        roster: &Roster,
        engine: &dyn Engine,
        lease: &Lease,
    ) -> MetaResult<()> {
        let is_missed =
            |member: &&Member| !member.is_readable() && member.state != NodeState::Wiped;
        let missed = roster.members.iter().filter(is_missed).count() as u32;
        // Whoever holds this is telling them already.
        let Some(mut told) = self.told.try_lock().filter(|told| **told != missed) else {
            return Ok(());
        };
        write(engine, |map| -> MetaResult<()> {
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
