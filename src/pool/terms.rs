//! What every part of an open pool goes by: its options, its shape and its quorum.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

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
    pub options: Options,
    /// Those of new stripes.
    stripes: RwLock<(Arc<Shape>, Quorum)>,
}

impl Terms {
    pub fn new(id: PoolId, options: Options, shape: Shape, quorum: Quorum) -> Self {
        Self { id, options, stripes: RwLock::new((shape.into(), quorum)) }
    }

    pub fn shape(&self) -> Arc<Shape> {
        Arc::clone(&self.stripes.read().0)
    }

    pub fn quorum(&self) -> Quorum {
        self.stripes.read().1
    }

    pub fn reshape(&self, shape: Shape, quorum: Quorum) {
        *self.stripes.write() = (shape.into(), quorum);
    }

    /// No node is benched that would leave a stripe fewer: a write quorum, with a shard to spare.
    pub fn fewest_in_use(&self) -> usize {
        self.quorum().write.max(self.shape().data_nodes() + 1)
    }

    /// Whether that is most of a stripe's nodes.
    pub fn is_most(&self, nodes: usize) -> bool {
        2 * nodes > self.shape().nodes()
    }
}
