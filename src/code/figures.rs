//! What a shape costs, beside the paper's bounds and other codes.

use super::strategy::Strategy;
use super::{NodeSet, Shape};

/// The bytes that move for each byte rebuilt when one node is lost.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct RepairFigures {
    /// What this code sends across racks.
    pub inter_rack: f64,
    /// What this code reads from disks, in all racks.
    pub disk_read: f64,
    /// The part of `disk_read` in helper racks.
    pub helper_read: f64,
    /// The cut-set bound: no MDS code with as many helper racks sends less.
    pub bound: f64,
    /// What plain Reed-Solomon sends: k shards, less those of the host rack.
    pub reed_solomon: f64,
    /// What Reed-Solomon sends if each rack first adds up its part.
    pub reed_solomon_rack_sums: f64,
    /// What a Clay code sends with every other node helping, by its formula.
    pub clay: f64,
}

impl Shape {
    /// Bytes stored for each byte of data.
    pub fn overhead(&self) -> f64 {
        self.nodes() as f64 / self.data_nodes() as f64
    }

    /// How many whole racks may be lost, whichever they are, and how many nodes on top of those.
    pub fn survives(&self) -> (usize, usize) {
        let (racks, nodes) = largest_within(self.rack_sizes().to_vec(), self.parity());
        (racks, self.parity() - nodes)
    }

    /// How many whole racks, whichever they are, have no more than `nodes` nodes together.
    pub(crate) fn racks_within(&self, nodes: usize) -> usize {
        largest_within(self.rack_sizes().to_vec(), nodes).0
    }

    /// The cost of rebuilding one node, averaged over all nodes.
    pub fn repair_figures(&self) -> RepairFigures {
        let by_rack: Vec<_> = (0..self.racks()).map(|rack| self.repair_figures_in(rack)).collect();
        let mean = |figure: fn(&RepairFigures) -> f64| {
            let weighted = by_rack.iter().zip(self.rack_sizes());
            weighted.map(|(figures, &size)| figure(figures) * size as f64).sum::<f64>()
                / self.nodes() as f64
        };
        RepairFigures {
            inter_rack: mean(|figures| figures.inter_rack),
            disk_read: mean(|figures| figures.disk_read),
            helper_read: mean(|figures| figures.helper_read),
            bound: mean(|figures| figures.bound),
            reed_solomon: mean(|figures| figures.reed_solomon),
            reed_solomon_rack_sums: mean(|figures| figures.reed_solomon_rack_sums),
            clay: mean(|figures| figures.clay),
        }
    }

    pub(super) fn repair_figures_in(&self, host: usize) -> RepairFigures {
        let lost = NodeSet::single(self.nodes_of(host).start);
        let cost = Strategy::cheapest(self, lost, lost).cost(self);
        let per_byte = |rows: usize| rows as f64 / self.rows() as f64;

        let mut other_racks = self.rack_sizes().to_vec();
        let neighbours = other_racks.remove(host) - 1;
        let remote_shards = self.data_nodes() - neighbours;
        // The host's survivors and any this many racks are fewer than k nodes and so say nothing
        // about the lost one: the remaining helpers must send a whole shard between them.
        let (silent_racks, _) = largest_within(other_racks, remote_shards - 1);
        RepairFigures {
            inter_rack: per_byte(cost.sent_rows),
            disk_read: per_byte(cost.read_rows),
            helper_read: per_byte(cost.read_rows) - neighbours as f64,
            bound: self.helper_racks() as f64 / (self.helper_racks() - silent_racks) as f64,
            reed_solomon: remote_shards as f64,
            reed_solomon_rack_sums: (silent_racks + 1) as f64,
            clay: (self.nodes() - 1 - neighbours) as f64 / self.parity() as f64,
        }
    }

    /// The least that helper racks can read per byte of an optimal repair, d̄u/s. The paper proves
    /// it for equal racks and d̄ > k̄.
    pub fn access_bound(&self) -> Option<f64> {
        let size = self.equal_rack_size()?;
        let helper_nodes = self.helper_racks() * size;
        (self.helper_racks() > self.data_nodes() / size)
            .then(|| helper_nodes as f64 / (helper_nodes + size - self.data_nodes()) as f64)
    }

    /// A tighter bound on the same, for a repair that also sends the least: d̄u/(s̄(u − v)), where
    /// v = k mod u.
    pub fn access_bound_at_least_traffic(&self) -> Option<f64> {
        let size = self.access_bound().and(self.equal_rack_size())?;
        let split = self.helper_racks() + 1 - self.data_nodes() / size;
        Some(
            (self.helper_racks() * size) as f64
                / (split * (size - self.data_nodes() % size)) as f64,
        )
    }

    /// The fewest rows of a code that meets both other bounds, min(s̄^((n̄−1)/s), s̄^(k̄−1)). The paper
    /// proves it for equal racks whose size divides k.
    pub fn rows_bound(&self) -> Option<usize> {
        let size = self.equal_rack_size().filter(|&size| self.data_nodes().is_multiple_of(size))?;
        let data_racks = self.data_nodes() / size;
        let split = self.helper_racks() + 1 - data_racks;
        let exponent =
            ((self.racks() - 1) as f64 / (split * size) as f64).min((data_racks - 1) as f64);
        Some((split as f64).powf(exponent).ceil() as usize)
    }

    fn equal_rack_size(&self) -> Option<usize> {
        Some(self.largest_rack()).filter(|size| size * self.racks() == self.nodes())
    }

    /// One line for a person choosing this shape, if it gains nothing over a simpler code or
    /// does not survive the loss of a rack.
    pub fn advice(&self) -> Option<String> {
        let figures = self.repair_figures();
        let mut remarks = Vec::new();
        if self.parity() < self.largest_rack() {
            remarks.push(format!(
                "{} parity does not survive the loss of a rack of {}",
                self.parity(),
                self.largest_rack()
            ));
        }
        if figures.inter_rack >= figures.reed_solomon_rack_sums {
            remarks.push(format!(
                "this shape gains nothing over Reed-Solomon with in-rack sums: both send {:.2} bytes across racks per repaired byte",
                figures.inter_rack
            ));
            remarks.extend(self.improvement(figures.inter_rack));
        }
        (!remarks.is_empty()).then(|| remarks.join("; "))
    }

    /// The least change of parity or helpers that sends less than `inter_rack`, and less than
    /// Reed-Solomon with in-rack sums would after the same change.
    fn improvement(&self, inter_rack: f64) -> Option<String> {
        (self.parity()..=self.parity() + self.fibre_size()).find_map(|parity| {
            let better =
                Self::checked(self.family(), self.rack_sizes(), Some(parity), None).ok()?;
            let figures = better.repair_figures();
            (figures.inter_rack < inter_rack.min(figures.reed_solomon_rack_sums)).then(|| {
                let change = match parity - self.parity() {
                    0 => format!("--helper-racks {}", better.helper_racks()),
                    1 => format!("one more parity node (--parity {parity})"),
                    more => format!("{more} more parity nodes (--parity {parity})"),
                };
                format!(
                    "{change} would send {:.2}, storing {:.2}× the data",
                    figures.inter_rack,
                    better.overhead()
                )
            })
        })
    }
}

/// How many of the largest racks together have at most `limit` nodes, and how many nodes they have.
fn largest_within(mut sizes: Vec<usize>, limit: usize) -> (usize, usize) {
    sizes.sort_unstable();
    let (mut racks, mut nodes) = (0, 0);
    while let Some(size) = sizes.pop().filter(|size| nodes + size <= limit) {
        racks += 1;
        nodes += size;
    }
    (racks, nodes)
}
