//! Which nodes a stripe goes to, and where its shards move. It is arithmetic alone, with no I/O.
//!
//! A stripe's shards in one rack are a *group*. They stay together in one rack, and no rack holds
//! two groups of a stripe. Lists of nodes are in the order of their ids, unless they are a stripe's.

mod choice;
mod node;
mod planner;
mod shares;
#[cfg(test)]
mod tests;

pub use choice::{Groups, best, rank, width};
pub use node::NodeId;
pub use planner::{Disk, Planner, Strictness};
pub use shares::Shares;
