//! Erasure codes that repair a node with the least traffic across racks.
//!
//! These are the MDS array codes of Z. Chen and A. Barg, *Explicit constructions of MSR codes for
//! clustered distributed storage: the rack-aware storage model*. They do no I/O.
//!
//! A stripe has one *shard* on each node. A shard is [`Shape::rows`] *rows* of one *width*, stored
//! one after another. Any width works, at any alignment. Columns are coded independently, so the
//! same range of bytes from every row is itself a stripe.
//!
//! ```
//! use rackfs::code::{Code, Family, NodeSet, Shape};
//!
//! let shape = Shape::uniform(Family::LowAccess, 4, 3, None, None)?;
//! let code = Code::shared(&shape);
//!
//! let data = vec![7; 8 * shape.rows()];
//! let mut parity = vec![0; 4 * shape.rows()];
//! code.encode(
//!     &data.chunks(shape.rows()).collect::<Vec<_>>(),
//!     &mut parity.chunks_mut(shape.rows()).collect::<Vec<_>>(),
//! )?;
//!
//! // Each of three racks sends half a shard to rebuild one.
//! let plan = code.plan(NodeSet::single(0), NodeSet::default())?;
//! assert_eq!(plan.helper_racks(), [1, 2, 3]);
//! assert_eq!(plan.sent_rows(1), shape.rows() / 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `examples/repair.rs` carries such a repair out. Comments use the paper's symbols:
//!
//! | symbol | name | meaning |
//! |---|---|---|
//! | n̄, n | `racks`, `nodes` | what a stripe spans |
//! | u | `fibre_size` | nodes in a rack |
//! | k, r | `data_nodes`, `parity` | k + r = n |
//! | k̄, r̄ | `data_racks`, `parity_racks` | r̄ = ⌈r/u⌉, k̄ = n̄ − r̄ |
//! | d̄ | `helper_racks` | racks that send during a repair |
//! | s̄ | `split` | d̄ − k̄ + 1: each sends 1/s̄ of a shard |
//! | l | `rows` | the sub-packetization |

mod coder;
mod construction;
mod error;
mod family;
mod fibres;
mod figures;
mod nearest;
mod node_set;
mod plan;
mod shape;
mod strategy;

pub use coder::Code;
pub use error::{CodeError, ShapeError};
pub use family::Family;
pub use figures::RepairFigures;
pub use node_set::NodeSet;
pub use plan::{RepairPlan, RowRead};
pub use shape::Shape;

pub use crate::gf::Kernel;
