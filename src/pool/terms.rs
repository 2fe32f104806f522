//! What is fixed for as long as a pool is open.

use std::time::Duration;

use super::quorum::Quorum;
use crate::code::Shape;
use crate::rack::PoolId;

/// What an opened pool may do to its nodes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// Whether to write to them at all, which keeps other processes off them unless the pool is shared.
    pub write: bool,
    /// Whether to label wiped nodes, so that they can be refilled.
    pub refill: bool,
    /// How long a node must be left alone before we take it that nobody is still deleting it.
    pub settle: Duration,
    /// No call that takes less is late, however quick its peers are.
    pub grace: Duration,
}

impl Options {
    pub const READ_ONLY: Self = Self { write: false, refill: false, ..Self::WRITABLE };
    pub const WRITABLE: Self = Self {
        write: true,
        refill: true,
        settle: Duration::from_secs(1),
        grace: Duration::from_millis(200),
    };
}

pub(super) struct Terms {
    pub id: PoolId,
    pub shape: Shape,
    pub quorum: Quorum,
    pub options: Options,
}

impl Terms {
    /// No node is benched that would leave fewer: a write quorum, with a shard to spare.
    pub fn fewest_in_use(&self) -> usize {
        self.quorum.write.max(self.shape.data_nodes() + 1)
    }

    pub fn is_most(&self, nodes: usize) -> bool {
        2 * nodes > self.shape.nodes()
    }
}
