//! What this mount knows the database to have committed, so that it notices if that goes missing.
//!
//! Each commit leaves a receipt on its lane, whose serial only ever rises while the lease lasts.
//! Lane 0 carries no commits. Its receipt is a random number, which tells this lease from one that
//! a database that went back has given the same epoch.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::database::Session;
use super::failure::Failure;

pub(super) const TOKEN_LANE: i32 = 0;

/// The serial on each lane of each epoch.
type Serials = BTreeMap<(i64, i32), i64>;

pub(super) struct Receipts {
    pool: i64,
    /// The latest epoch that was given out, and the receipts.
    seen: Mutex<(i64, Serials)>,
}

impl Receipts {
    pub fn new(pool: i64, epoch: i64, token: i64) -> Self {
        Self { pool, seen: Mutex::new((epoch, [((epoch, TOKEN_LANE), token)].into())) }
    }

    pub fn last(&self, epoch: i64, lane: i32) -> i64 {
        self.seen.lock().1.get(&(epoch, lane)).copied().unwrap_or(0)
    }

    pub fn note(&self, epoch: i64, lane: i32, serial: i64) {
        self.seen.lock().1.insert((epoch, lane), serial);
    }

    /// Whether the database still has all that it was seen to have, of any mount's.
    pub fn are_kept(&self, session: &mut Session<'_>) -> Result<bool, Failure> {
        // Taken first, so that every receipt in it is older than the answer.
        let (newest_before, before) = self.seen.lock().clone();
        let sql = "SELECT last_epoch, epoch, lane, serial FROM rackfs.pools \
                   LEFT JOIN rackfs.receipts USING (pool) WHERE pool = $1";
        let (mut newest, mut now) = (i64::MAX, Serials::new());
        for row in session.query(sql, &[&self.pool])? {
            newest = row.try_get(0)?;
            if let Some(epoch) = row.try_get(1)? {
                now.insert((epoch, row.try_get(2)?), row.try_get(3)?);
            }
        }
        // A lease takes its receipts with it when it ends, as does a pool when it is moved out.
        let is_leased = |epoch: i64| now.contains_key(&(epoch, TOKEN_LANE));
        let is_kept = |(&(epoch, lane), serial): (&(i64, i32), &i64)| match lane {
            _ if !is_leased(epoch) => true,
            TOKEN_LANE => now.get(&(epoch, lane)) == Some(serial),
            _ => now.get(&(epoch, lane)) >= Some(serial),
        };
        if newest < newest_before || !before.iter().all(is_kept) {
            return Ok(false);
        }
        let (last_epoch, seen) = &mut *self.seen.lock();
        if newest != i64::MAX {
            *last_epoch = newest.max(*last_epoch);
        }
        seen.retain(|&(epoch, _), _| is_leased(epoch) || epoch > newest);
        for (&lane, &serial) in &now {
            let seen = seen.entry(lane).or_default();
            *seen = serial.max(*seen);
        }
        Ok(true)
    }
}
