//! What to expect of a new pool: its room, what it survives, and when its writes stop.

use std::fmt;

use bytesize::ByteSize;
use serde::Serialize;

use crate::code::Shape;
use crate::pool::{Capacity, Quorum};
use crate::rack::NodeId;
use crate::words::count;

#[derive(Serialize)]
pub(super) struct Outlook {
    #[serde(skip)]
    shape: Shape,
    /// The nodes in each of the pool's racks.
    pool_rack_sizes: Vec<usize>,
    write_quorum: usize,
    /// How many of either, whichever they are, can be out while writes go on.
    writable_without_nodes: usize,
    writable_without_racks: usize,
    /// These are known only if the nodes' sizes are.
    raw_bytes: Option<u64>,
    usable_bytes: Option<u64>,
    stranded_bytes: Option<u64>,
}

impl Outlook {
    pub fn new(shape: &Shape, pool_rack_sizes: &[usize]) -> anyhow::Result<Self> {
        let write_quorum = Quorum::new(shape, None)?.write;
        let spare_nodes = shape.nodes() - write_quorum;
        Ok(Self {
            shape: shape.clone(),
            pool_rack_sizes: pool_rack_sizes.to_vec(),
            write_quorum,
            writable_without_nodes: spare_nodes,
            writable_without_racks: shape.racks_within(spare_nodes),
            raw_bytes: None,
            usable_bytes: None,
            stranded_bytes: None,
        })
    }

    /// The same on blank nodes of these sizes, rack after rack, if any are given.
    pub fn on_blank_nodes(self, node_bytes: &[u64]) -> Self {
        if node_bytes.is_empty() {
            return self;
        }
        let capacity = Capacity::of_blank_nodes(&self.shape, &self.name_nodes(node_bytes));
        self.on_nodes(node_bytes.iter().copied().fold(0, u64::saturating_add), &capacity)
    }

    pub fn name_nodes(&self, node_bytes: &[u64]) -> Vec<(NodeId, u64)> {
        let racks = self.pool_rack_sizes.iter().zip(0..);
        let nodes = racks.flat_map(|(&size, rack)| {
            (0..size as u16).map(move |position| NodeId { rack, position })
        });
        nodes.zip(node_bytes.iter().copied()).collect()
    }

    pub fn on_nodes(self, raw_bytes: u64, capacity: &Capacity) -> Self {
        Self {
            raw_bytes: Some(raw_bytes),
            usable_bytes: Some(capacity.free_bytes.saturating_mul(self.shape.data_nodes() as u64)),
            stranded_bytes: Some(capacity.stranded_bytes(&self.shape, raw_bytes)),
            ..self
        }
    }

    fn nodes(&self) -> usize {
        self.pool_rack_sizes.iter().sum()
    }

    fn is_wide(&self) -> bool {
        self.nodes() > self.shape.nodes()
    }

    /// The way out, if the loss that the shape is most likely to meet would stop writes.
    pub fn advice(&self) -> Option<String> {
        let shape = &self.shape;
        if self.writable_without_nodes == 0 {
            let remedy = match shape.nodes() {
                2 => "a third disk",
                _ => "--parity 1",
            };
            return Some(format!(
                "the first node that fails stops writes; with {remedy} it would not"
            ));
        }
        let lowest = Quorum::new(shape, None).ok()?.lowest_write;
        let would_help = shape.racks_within(shape.nodes() - lowest) > 0;
        (self.writable_without_racks == 0 && would_help).then(|| {
            format!(
                "a rack that fails stops writes; with `write_quorum = {lowest}` in rackfs.toml they \
                 go on, but what is written meanwhile survives no further loss until it is healed"
            )
        })
    }

    fn room(&self) -> String {
        let (Some(raw), Some(usable), Some(stranded)) =
            (self.raw_bytes, self.usable_bytes, self.stranded_bytes)
        else {
            if self.is_wide() {
                return "give sizes for figures".into();
            }
            let data_nodes = self.shape.data_nodes();
            return format!("just under {data_nodes} × the smallest node; give sizes for figures");
        };
        let room = format!("{} usable of {}", ByteSize(usable), ByteSize(raw));
        match stranded {
            0 => room,
            _ if self.is_wide() => format!(
                "{room}; {} is stranded, since the other nodes cannot match it",
                ByteSize(stranded)
            ),
            _ => format!(
                "{room}; {} is stranded, since no node stores more than the smallest",
                ByteSize(stranded)
            ),
        }
    }

    fn survives(&self) -> String {
        let nodes = count(self.shape.parity(), "node");
        match self.shape.survives() {
            _ if self.shape.racks() == self.shape.nodes() => format!("any {nodes}"),
            (0, _) => format!("any {nodes}, but not a whole rack"),
            (racks, 0) => format!("any {nodes}, such as {}", count(racks, "whole rack")),
            (racks, more) => format!(
                "any {nodes}, such as {} and {} more",
                count(racks, "whole rack"),
                count(more, "node")
            ),
        }
    }

    fn writes(&self) -> String {
        let spare = self.writable_without_nodes;
        let racks = match self.writable_without_racks {
            _ if self.shape.racks() == self.shape.nodes() => String::new(),
            0 => ", but not a whole rack".into(),
            racks => format!(", such as {}", count(racks, "whole rack")),
        };
        let going_on = match spare {
            0 => "need every node".into(),
            _ => format!("go on with {} out{racks}", count(spare, "node")),
        };
        if spare == self.shape.parity() {
            return going_on;
        }
        format!("{going_on}; with {} out the pool is read-only", spare + 1)
    }
}

impl fmt::Display for Outlook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shape = &self.shape;
        let (overhead, data_nodes, parity) = (shape.overhead(), shape.data_nodes(), shape.parity());
        writeln!(f, "Shape     {shape}")?;
        if self.is_wide() {
            let racks = count(self.pool_rack_sizes.len(), "rack");
            writeln!(
                f,
                "Pool      {} nodes in {racks}, of which each stripe uses {}",
                self.nodes(),
                shape.nodes()
            )?;
        }
        writeln!(f, "Overhead  {overhead:.2}× ({data_nodes} data + {parity} parity)")?;
        writeln!(f, "Room      {}", self.room())?;
        writeln!(f, "Survives  {}", self.survives())?;
        writeln!(f, "Writes    {}", self.writes())
    }
}
