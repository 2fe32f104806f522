//! Keeping an open pool to one history: stamping the nodes, and checking the stamps that turn up.
//!
//! A stamp is committed to the metadata first, and written to the nodes afterwards. So no crash
//! leaves a node with a stamp that its own metadata does not know.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::admission::Comparison;
use super::ancestry::{Past, Relation};
use super::{Hold, Map, Meta, MetaError, MetaResult, Since};
use crate::pool::{Kinship, Member, Pool};
use crate::rack::{Epoch, Home, Stamp, unique_number};
use crate::store::{Flush, StoreError};

/// Metadata that has lost less than this of a busy pool's past cannot be told from the right one.
const STAMP_INTERVAL: Duration = Duration::from_secs(15);

pub(super) struct History {
    pool: Arc<Pool>,
    first_home: Home,
    author: u64,
    /// Whether the pool has changed since the last stamp, or there has been none.
    is_stamp_due: AtomicBool,
    /// What the first stamp will adopt. It is empty unless the metadata is older than the nodes.
    later: Mutex<Vec<Stamp>>,
    /// Why the pool could not have been opened for writing.
    objection: Mutex<Option<MetaError>>,
    /// When this process last made a stamp. It is held while one is made.
    stamped: Mutex<Option<Instant>>,
}

impl History {
    pub fn new(pool: &Arc<Pool>, first_home: Home) -> Self {
        Self {
            pool: Arc::clone(pool),
            first_home,
            author: unique_number(),
            is_stamp_due: AtomicBool::new(true),
            later: Mutex::default(),
            objection: Mutex::default(),
            stamped: Mutex::default(),
        }
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Has the pool go by this metadata from now on.
    pub fn accept(&self, comparison: Comparison, is_sole_author: bool) {
        *self.objection.lock() = comparison.check_writable().err();
        let Comparison { lineage, later, .. } = comparison;
        *self.later.lock() = later;
        self.pool.update_lineage(|known| {
            *known = lineage;
            known.is_sole_author = is_sole_author && self.pool.options.write;
        });
    }
}

impl Meta {
    /// Says that files or segments have changed, which the nodes are to hear of.
    pub fn note_change(&self) {
        self.history.is_stamp_due.store(true, SeqCst);
    }

    /// Checks the stamps that have turned up, and makes one if it is time.
    pub fn keep_history(&self) -> MetaResult<()> {
        self.review_stamps()?;
        let stamped = *self.history.stamped.lock();
        if stamped.is_none_or(|stamped| stamped.elapsed() >= STAMP_INTERVAL) {
            self.stamp()?;
        }
        Ok(())
    }

    /// Has the nodes bear witness to everything so far, unless they do already.
    pub fn stamp(&self) -> MetaResult<()> {
        let History { pool, is_stamp_due, stamped, later, .. } = &self.history;
        let mut stamped = stamped.lock();
        if !pool.options.write || !is_stamp_due.swap(false, SeqCst) {
            return Ok(());
        }
        let stamp = self.commit_stamp().inspect_err(|_| is_stamp_due.store(true, SeqCst))?;
        *stamped = Some(Instant::now());
        later.lock().clear();
        pool.update_lineage(|lineage| {
            lineage.learn(stamp);
            lineage.current = Some(stamp);
        });
        self.review_stamps()?;
        pool.refresh();
        // A journal is on the nodes, so only a database can be ahead of them.
        let without = pool.roster().members.iter().filter(|one| one.stamp < Some(stamp)).count();
        if self.lease().is_some() && without + pool.quorum().write <= pool.shape().nodes() {
            self.write(|map| -> MetaResult<()> {
                let past = map.past(self.history.first_home)?;
                map.put_past(&Past { on_nodes: past.on_nodes.max(stamp.serial), ..past });
                Ok(())
            })?;
        }
        Ok(())
    }

    fn commit_stamp(&self) -> MetaResult<Stamp> {
        let History { pool, first_home, author, later, .. } = &self.history;
        self.check_writable()?;
        let (later, before) = (later.lock().clone(), pool.epoch().ok_or(StoreError::ReadOnly)?);
        let stamp = self.write(|map| -> MetaResult<Stamp> {
            let mut past = map.past(*first_home)?;
            past.hold = past.hold.map(|hold| Hold { since: hold.since.corrected(), ..hold });
            for &adopted in &later {
                map.relate(adopted, Relation::Adopted)?;
                past.hold = Some(Hold { since: Since::now(), before });
            }
            let last = later.iter().map(|stamp| stamp.serial).fold(past.latest.serial, u64::max);
            past.latest = Stamp { serial: last.saturating_add(1), author: *author, ..past.latest };
            map.relate(past.latest, Relation::Ancestor)?;
            map.put_past(&past);
            Ok(past.latest)
        })?;
        // In a database that is durable already, and a flush could wait for nodes that are full.
        if self.is_durable() { Ok(stamp) } else { self.commit(Flush::Quick).map(|()| stamp) }
    }

    /// Decides about the nodes whose stamps are new to this process.
    pub fn review_stamps(&self) -> MetaResult<()> {
        let (pool, roster) = (&self.history.pool, self.history.pool.roster());
        let is_new =
            |member: &Member| matches!(member.kinship, Kinship::Unconfirmed | Kinship::Doubted);
        if !pool.options.write || pool.is_left_behind() || !roster.members.iter().any(is_new) {
            return Ok(());
        }
        let doubted = roster.members.iter().filter(|member| member.kinship != Kinship::Known);
        let doubted: Vec<Stamp> = doubted.filter_map(|member| member.stamp).collect();
        let known = self.read(|map: &dyn Map| -> MetaResult<BTreeSet<Stamp>> {
            let known = |&stamp| map.knows(stamp).map(|is_known| is_known.then_some(stamp));
            doubted.iter().filter_map(|stamp| known(stamp).transpose()).collect()
        })?;
        let strangers: Vec<_> = doubted.iter().filter(|stamp| !known.contains(stamp)).collect();
        let stamped = roster.members.iter().filter(|member| member.stamp.is_some()).count();
        if pool.quorum().is_decisive(strangers.len(), stamped) {
            log::error!("{}", StoreError::LeftBehind);
            pool.leave_behind();
            // They are no strangers to each other, and can still be read.
            pool.update_lineage(|lineage| lineage.strangers.clear());
            return Ok(());
        }
        pool.update_lineage(|lineage| {
            known.iter().for_each(|&stamp| lineage.learn(stamp));
            lineage.strangers.extend(strangers);
        });
        Ok(())
    }

    /// Why dropped segments are not to be deleted yet, if they are not.
    pub fn hold(&self) -> MetaResult<Option<Hold>> {
        let History { pool, first_home, later, .. } = &self.history;
        let hold = if later.lock().is_empty() {
            self.read(|map| map.past(*first_home))?.hold
        } else {
            Some(Hold { since: Since::now(), before: Epoch(u32::MAX) })
        };
        Ok(hold.filter(|hold| !hold.since.has_lasted(pool.config().keep_unclaimed())))
    }

    /// What an operator should know if this may not be the metadata that was meant.
    pub fn history_notice(&self) -> MetaResult<Option<String>> {
        if let Some(objection) = &*self.history.objection.lock() {
            return Ok(Some(objection.to_string()));
        }
        Ok(self.hold()?.map(|hold| {
            format!(
                "the metadata was restored, or is older than the nodes; every shard that other \
                 metadata may name is kept until {}, so if this is not what you meant, put the \
                 right metadata back before then",
                hold.since.end(self.history.pool.config().keep_unclaimed())
            )
        }))
    }
}
