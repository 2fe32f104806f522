//! The optimal-update code (section III).
//!
//! For every row i and t < r:  Σⱼ λ(j, i)ᵗ c(j, i) = 0.
//!
//! Rack e owns s̄ fibres, and its digit in i picks the one that gives its locators in that row.
//! Adding up s̄ rows that differ only in the host's digit therefore merges each other rack's sums
//! and keeps the host's apart. Weighting by λᵐ gives one such word for each lost node.

use super::{Construction, Digits, Shard, bystanders};
use crate::code::fibres::{self, Fibre};
use crate::code::strategy::Optimal;
use crate::code::{NodeSet, Shape};
use crate::gf::{Builder, Matrix, Sum, Value, mul, pow};

pub(super) struct OptimalUpdate {
    shape: Shape,
    digits: Digits,
    fibres: Vec<Fibre>,
}

impl OptimalUpdate {
    pub(super) fn new(shape: &Shape) -> Self {
        Self {
            shape: shape.clone(),
            digits: Digits::of(shape),
            fibres: fibres::of(shape.fibre_size(), shape.parity_racks()),
        }
    }

    fn fibre(&self, rack: usize, row: usize) -> &Fibre {
        &self.fibres[rack * self.shape.split() + self.digits.get(row, rack)]
    }

    /// A node's locator in a row, and its weight in the rack sum.
    fn locate(&self, node: usize, row: usize) -> (u8, u8) {
        let rack = self.shape.rack_of(node);
        let (fibre, position) = (self.fibre(rack, row), node - self.shape.nodes_of(rack).start);
        (fibre.locators[position], fibre.weights[position])
    }

    fn moment_coefficient(&self, node: usize, row: usize, moment: usize) -> u8 {
        let (locator, weight) = self.locate(node, row);
        mul(weight, pow(locator, moment))
    }

    /// The rack's sum, with each node also weighted by its locator to the power `moment`.
    fn moment(&self, stripe: &[Shard], rack: usize, row: usize, moment: usize) -> Sum {
        let nodes = self.shape.nodes_of(rack);
        nodes.map(|node| (self.moment_coefficient(node, row, moment), stripe[node][row])).collect()
    }

    fn rows_above(&self, base_row: usize, host: usize) -> impl Iterator<Item = usize> {
        (0..self.shape.split()).map(move |digit| self.digits.raise(base_row, host, digit))
    }

    /// Solves one row for the lost nodes, given as many moments of the whole host rack.
    fn separate(
        &self,
        repair: &Optimal,
        stripe: &[Shard],
        row: usize,
        mut moments: Vec<Sum>,
    ) -> Vec<Sum> {
        for (moment, sum) in moments.iter_mut().enumerate() {
            sum.add_sum(1, &self.moment(stripe, repair.host, row, moment));
        }
        let lost: Vec<usize> = repair.lost.iter().collect();
        let coefficient = |moment, i: usize| self.moment_coefficient(lost[i], row, moment);
        let inverse = Matrix::from_fn(lost.len(), lost.len(), coefficient)
            .inverse()
            .expect("locators are distinct");
        let combine = |factors: &[u8]| {
            let mut symbol = Sum::default();
            factors
                .iter()
                .zip(&moments)
                .for_each(|(&factor, moment)| symbol.add_sum(factor, moment));
            symbol
        };
        inverse.rows().map(combine).collect()
    }
}

impl Construction for OptimalUpdate {
    fn solve(&self, builder: &mut Builder, stripe: &mut [Shard], erased: NodeSet) {
        let known = NodeSet::all(stripe.len()) - erased;
        #[expect(clippy::needless_range_loop, reason = "`row` is the inner index")]
        for row in 0..self.shape.rows() {
            let locators = |nodes: NodeSet| {
                nodes.iter().map(|node| self.locate(node, row).0).collect::<Vec<_>>()
            };
            let decoder = Matrix::erasure_decoder(&locators(erased), &locators(known));
            let symbols: Vec<Value> = known.iter().map(|node| stripe[node][row]).collect();
            let solved =
                builder.compute_together(decoder.rows().map(|row| Sum::dot(row, &symbols)));
            for (node, value) in erased.iter().zip(solved) {
                stripe[node][row] = value;
            }
        }
    }

    fn helper_sums(
        &self,
        builder: &mut Builder,
        repair: &Optimal,
        rack: usize,
        stripe: &[Shard],
    ) -> Vec<Value> {
        let mut sent = Vec::new();
        for base_row in self.digits.base_rows(repair.host) {
            sent.extend(builder.compute_together((0..repair.lost.len()).map(|moment| {
                let mut sum = Sum::default();
                for row in self.rows_above(base_row, repair.host) {
                    sum.add_sum(1, &self.moment(stripe, rack, row, moment));
                }
                sum
            })));
        }
        sent
    }

    fn regenerate(
        &self,
        builder: &mut Builder,
        repair: &Optimal,
        sums: &[Vec<Value>],
        stripe: &mut [Shard],
    ) {
        let (host, moments) = (repair.host, repair.lost.len());
        let bystanders = bystanders(&self.shape, repair);
        for (position, base_row) in self.digits.base_rows(host).enumerate() {
            let rows: Vec<usize> = self.rows_above(base_row, host).collect();
            let image = |&rack: &usize| self.fibre(rack, base_row).image;
            let host_images = rows.iter().map(|&row| self.fibre(host, row).image);
            let unknown: Vec<u8> = host_images.chain(bystanders.iter().map(image)).collect();
            let known: Vec<u8> = repair.helpers.iter().map(image).collect();
            let decoder = Matrix::erasure_decoder(&unknown, &known);

            let mut symbols = Vec::new();
            for (&row, factors) in rows.iter().zip(decoder.rows()) {
                let host_moment = |moment| {
                    let received = sums.iter().map(|sums| sums[position * moments + moment]);
                    factors.iter().copied().zip(received).collect()
                };
                symbols.extend(self.separate(
                    repair,
                    stripe,
                    row,
                    (0..moments).map(host_moment).collect(),
                ));
            }
            let places =
                rows.iter().flat_map(|&row| repair.lost.iter().map(move |node| (node, row)));
            for ((node, row), value) in places.zip(builder.compute_together(symbols)) {
                stripe[node][row] = value;
            }
        }
    }
}
