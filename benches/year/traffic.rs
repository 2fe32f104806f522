//! What rebuilding one disk asks of every other disk and of every uplink.

use std::collections::BTreeMap;

use rackfs::code::{Code, NodeSet, Shape};
use rackfs::placement::NodeId;

use crate::pool::{Rebuilt, SHARD_BYTES};

#[derive(Clone, Copy)]
pub enum Scheme {
    Rackfs,
    ReedSolomonWithSums,
    ReedSolomon,
}

/// In shards.
#[derive(Default)]
pub struct Traffic {
    /// Read and written.
    disks: BTreeMap<NodeId, f64>,
    sent: BTreeMap<u16, f64>,
    received: BTreeMap<u16, f64>,
}

impl Traffic {
    pub fn of(scheme: Scheme, shape: &Shape, rebuilt: &[Rebuilt]) -> Self {
        let (mut traffic, code) = (Self::default(), Code::shared(shape));
        for (turn, Rebuilt { shard, nodes }) in rebuilt.iter().enumerate() {
            let (target, host) = (NodeSet::single(*shard), shape.rack_of(*shard));
            let plan = code.plan(target, target).expect("one lost shard can be rebuilt");
            let mut wanted = shape.data_nodes();
            *traffic.disks.entry(nodes[*shard]).or_default() += 1.0;
            // Reed-Solomon takes its own rack's survivors, and then whole racks in turn.
            let others = (0..shape.racks()).map(|role| (role + turn) % shape.racks());
            for role in [host].into_iter().chain(others.filter(|&role| role != host)) {
                let whole = shape.nodes_of(role).filter(|node| node != shard).take(wanted);
                let whole: Vec<_> = whole.map(|node| (node, 1.0)).collect();
                wanted -= whole.len();
                let part = |rows: usize| rows as f64 / shape.rows() as f64;
                let (sent, reads) = match scheme {
                    Scheme::Rackfs => {
                        let reads =
                            plan.reads(role).iter().map(|read| (read.node, part(read.rows.len())));
                        (part(plan.sent_rows(role)), reads.collect())
                    }
                    Scheme::ReedSolomonWithSums => (whole.len().min(1) as f64, whole),
                    Scheme::ReedSolomon => (whole.len() as f64, whole),
                };
                reads.into_iter().for_each(|(node, read)| {
                    *traffic.disks.entry(nodes[node]).or_default() += read
                });
                if role != host {
                    *traffic.sent.entry(nodes[shape.nodes_of(role).start].rack).or_default() +=
                        sent;
                    *traffic.received.entry(nodes[*shard].rack).or_default() += sent;
                }
            }
        }
        traffic
    }

    pub fn inter_rack_bytes(&self) -> f64 {
        self.sent.values().sum::<f64>() * SHARD_BYTES
    }

    pub fn busiest_disk_bytes(&self) -> f64 {
        self.disks.values().copied().fold(0.0, f64::max) * SHARD_BYTES
    }

    /// In its busier direction.
    pub fn busiest_uplink_bytes(&self) -> f64 {
        self.sent.values().chain(self.received.values()).copied().fold(0.0, f64::max) * SHARD_BYTES
    }
}
