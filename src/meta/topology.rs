//! Recording changes to the pool's nodes and shape, and having the open pool follow the record.

use parking_lot::MutexGuard;

use super::{Map, Meta, MetaError, MetaResult};
use crate::pool::Topology;
use crate::store::Flush;

const NOTE: &str = "topology";

fn recorded(map: &dyn Map) -> MetaResult<Option<Topology>> {
    map.note(NOTE)
}

/// A change that is being prepared. This process makes one at a time.
pub(crate) struct Change<'a> {
    pub topology: Topology,
    meta: &'a Meta,
    _alone: MutexGuard<'a, ()>,
}

impl Meta {
    /// Catches up with changes that other mounts have made, or that were cut short.
    pub fn follow_topology(&self) -> MetaResult<()> {
        let (pool, recorded) = (self.history.pool(), self.read(recorded)?);
        let revision = recorded.as_ref().map_or(0, |topology| topology.revision);
        let mut followed = self.followed.lock();
        if *followed < Some(revision) {
            let unfit = |error| {
                MetaError::Inconsistent(format!("its nodes do not fit the config: {error:#}"))
            };
            pool.follow(recorded).map_err(unfit)?;
            *followed = Some(revision);
        }
        Ok(())
    }

    pub fn begin_change(&self) -> MetaResult<Change<'_>> {
        let _alone = self.changing.lock();
        self.check_writable()?;
        self.follow_topology()?;
        Ok(Change { topology: self.history.pool().topology(), meta: self, _alone })
    }
}

impl Change<'_> {
    /// Makes it durable, unless another mount has come first or `holds` no longer does.
    pub fn commit(self, holds: impl Fn(&dyn Map) -> MetaResult<bool>) -> MetaResult<()> {
        let Self { mut topology, meta, _alone } = self;
        let before = topology.revision;
        topology.revision = before.saturating_add(1);
        meta.write(|map| {
            if recorded(map)?.map_or(0, |latest| latest.revision) != before || !holds(map)? {
                return Err(MetaError::Conflict);
            }
            map.put_note(NOTE, &topology);
            Ok(())
        })?;
        meta.commit(Flush::Quick)?;
        meta.follow_topology()?;
        meta.note_change();
        meta.stamp()?;
        meta.history.pool().refresh_now();
        Ok(())
    }
}
