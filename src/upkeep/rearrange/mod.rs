//! Bringing shards to where they should be: the least protected first, then those of nodes that are
//! leaving, then balance, and last the shape. It works from the topology that the metadata records,
//! so whatever is cut short goes on in the background, on any mount.

mod commands;
mod departures;
mod job;
mod order;
mod proposal;
mod run;

pub(crate) use commands::carry_out;
pub(super) use job::{Follower, Rearranger};
pub(crate) use order::{Order, Rearranged, Reshaping};
#[cfg(test)]
pub(crate) use run::rearrange_once;
pub(super) use run::rebuild_elsewhere;
