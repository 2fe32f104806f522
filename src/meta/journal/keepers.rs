//! The nodes that keep the journal: as many as a stripe has, and spread over racks as a stripe is.
//! The journal itself records which they are.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::code::Shape;
use crate::meta::{Map, MetaError, MetaResult};
use crate::placement::{best, rank};
use crate::pool::{Member, Pool};
use crate::rack::NodeId;
use crate::store::{StoreResult, check_quorum};

const NOTE: &str = "keepers";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeeperSet {
    /// Its quorums are those of this shape.
    pub shape: Shape,
    pub nodes: BTreeSet<NodeId>,
}

/// One set or, while the journal moves, the old and the new. A quorum is one of each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Keepers(pub Vec<KeeperSet>);

impl KeeperSet {
    /// The best set for the pool as it is, and among those the one with most that `has_copy`.
    /// A node that has one keeps it until it has been out for `patience`.
    pub(super) fn choose(
        pool: &Pool,
        has_copy: impl Fn(NodeId) -> bool,
        patience: Duration,
    ) -> Self {
        let score = |one: &Member| {
            let has_copy = has_copy(one.id());
            let is_fit =
                if has_copy { !one.has_been_out_for(patience) } else { one.takes_shards() };
            let merits = [!one.is_leaving && (has_copy || one.takes_changes()), is_fit, has_copy];
            (one.id(), rank(&merits))
        };
        let (shape, scores) =
            (pool.shape(), Vec::from_iter(pool.roster().members.iter().map(score)));
        let nodes = best(&shape, &scores).iter().flat_map(|groups| groups.nodes()).collect();
        Self { shape: Shape::clone(&shape), nodes }
    }
}

impl Keepers {
    /// Those of a pool that is as it was made: all its nodes.
    pub fn of_first_nodes(pool: &Pool) -> Option<Self> {
        let nodes = pool.roster().members.iter().map(Member::id).collect();
        pool.is_as_made()
            .then(|| Self(vec![KeeperSet { shape: Shape::clone(&pool.shape()), nodes }]))
    }

    /// A journal of format 1 does not say.
    pub fn recorded(map: &dyn Map, pool: &Pool) -> MetaResult<Self> {
        let Some(keepers) = map.note::<Self>(NOTE)? else {
            return Self::of_first_nodes(pool).ok_or(MetaError::ConfigIsNewer);
        };
        let is_sound = (1..=2).contains(&keepers.0.len())
            && keepers.0.iter().all(|set| set.nodes.len() == set.shape.nodes());
        is_sound
            .then_some(keepers)
            .ok_or_else(|| MetaError::Inconsistent("its keepers are no stripe's nodes".into()))
    }

    pub fn record(&self, map: &mut dyn Map) {
        if map.note::<Self>(NOTE).ok().flatten().as_ref() != Some(self) {
            map.put_note(NOTE, self);
        }
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.0.iter().any(|set| set.nodes.contains(&node))
    }

    pub fn nodes(&self) -> BTreeSet<NodeId> {
        self.0.iter().flat_map(|set| set.nodes.iter().copied()).collect()
    }

    /// Fails unless a write quorum of each set pass `works`.
    pub fn check_quorum(&self, pool: &Pool, works: impl Fn(&Member) -> bool) -> StoreResult<()> {
        self.0.iter().try_for_each(|set| {
            let nodes = Vec::from_iter(set.nodes.iter().copied());
            check_quorum(pool, pool.quorum_of(&set.shape).write, &nodes, &works)
        })
    }
}
