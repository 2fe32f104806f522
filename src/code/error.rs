//! What the codes refuse.

use thiserror::Error;

use super::NodeSet;
use crate::gf::WrongSizes;

/// A shape that cannot be built. It prints as one line: the reason, and the nearest shapes that work.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("{0}")]
pub struct ShapeError(pub(super) String);

/// A request that a code cannot serve.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum CodeError {
    /// The data cannot be recovered from the nodes that are left.
    #[error(
        "{lost} shards of a stripe are unavailable, and its code survives the loss of {parity}"
    )]
    TooManyLost {
        /// How many nodes are unavailable.
        lost: usize,
        /// How many may be.
        parity: usize,
    },
    /// An index is beyond the shape.
    #[error("there is no shard {node} in a stripe of {nodes}")]
    NoSuchNode {
        /// The index.
        node: usize,
        /// How many nodes the shape has.
        nodes: usize,
    },
    /// The targets are none, or lie in several racks.
    #[error("a repair rebuilds one or more shards of a single rack, not {0:?}")]
    BadTargets(NodeSet),
    /// Sums were asked of a rack that the plan does not use.
    #[error("rack {0} is not a helper in this repair")]
    NotAHelper(usize),
    /// The buffers are too few, too many or of the wrong lengths.
    #[error("the buffers do not hold the expected rows at one common width")]
    WrongSizes,
}

impl From<WrongSizes> for CodeError {
    fn from(_: WrongSizes) -> Self {
        Self::WrongSizes
    }
}
