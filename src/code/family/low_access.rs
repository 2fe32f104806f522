//! The low-access code (section IV-B), which with racks of one node is the optimal-access code.
//!
//! For every row i and t < r:  Σⱼ λⱼᵗ c(j, i) + Σₚ μₚᵗ X(p, i) = 0,  for p from 1 to s̄ − 1.
//!
//! The extra symbol X(p, i) adds up, over the racks whose digit in i is 0, that rack's sum in the
//! row where its digit is p instead. Those are higher rows, so rows are solved from the top down.

use super::{Construction, Digits, Shard, bystanders};
use crate::code::fibres::{self, Fibre};
use crate::code::strategy::Optimal;
use crate::code::{NodeSet, Shape};
use crate::gf::{Builder, Matrix, Sum, Value, inv, mul};

pub(super) struct LowAccess {
    shape: Shape,
    digits: Digits,
    /// One for each rack.
    racks: Vec<Fibre>,
    /// μₚ is the first locator of `extras[p - 1]`. Two in one fibre would break the repair.
    extras: Vec<Fibre>,
}

impl LowAccess {
    pub(super) fn new(shape: &Shape) -> Self {
        let mut racks = fibres::of(shape);
        racks.truncate(shape.racks() + shape.split() - 1);
        let extras = racks.split_off(shape.racks());
        Self {
            shape: shape.clone(),
            digits: Digits::of(shape),
            racks,
            extras,
        }
    }

    fn locator(&self, node: usize) -> u8 {
        let rack = self.shape.rack_of(node);
        self.racks[rack].locators[node - self.shape.nodes_of(rack).start]
    }

    fn rack_sum(&self, stripe: &[Shard], rack: usize, row: usize) -> Sum {
        let nodes = self.shape.nodes_of(rack).zip(&self.racks[rack].weights);
        nodes
            .map(|(node, &weight)| (weight, stripe[node][row]))
            .collect()
    }

    /// The racks and rows whose sums make up X(p, row).
    fn extra_terms(&self, p: usize, row: usize) -> impl Iterator<Item = (usize, usize)> {
        let digits = self.digits;
        let racks = (0..self.racks.len()).filter(move |&rack| digits.get(row, rack) == 0);
        racks.map(move |rack| (rack, digits.raise(row, rack, p)))
    }
}

impl Construction for LowAccess {
    fn solve(&self, builder: &mut Builder, stripe: &mut [Shard], erased: NodeSet) {
        let known = NodeSet::all(stripe.len()) - erased;
        let locators = |nodes: NodeSet| {
            nodes
                .iter()
                .map(|node| self.locator(node))
                .collect::<Vec<_>>()
        };
        let mut known_locators = locators(known);
        known_locators.extend(self.extras.iter().map(|extra| extra.locators[0]));
        let decoder = Matrix::erasure_decoder(&locators(erased), &known_locators);

        for row in (0..self.shape.rows()).rev() {
            let mut symbols: Vec<Value> = known.iter().map(|node| stripe[node][row]).collect();
            for p in 1..self.shape.split() {
                let mut extra = Sum::default();
                for (rack, higher_row) in self.extra_terms(p, row) {
                    extra.add_sum(1, &self.rack_sum(stripe, rack, higher_row));
                }
                symbols.push(builder.compute(extra));
            }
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
        let rows = self.digits.base_rows(repair.host);
        rows.map(|row| builder.compute(self.rack_sum(stripe, rack, row)))
            .collect()
    }

    /// In a base row, the word of rack sums has r̄ unknowns: the host, the extra symbols and the
    /// bystanders. Each extra symbol then yields the host's sum in a row that nobody read.
    fn regenerate(
        &self,
        builder: &mut Builder,
        repair: &Optimal,
        sums: &[Vec<Value>],
        stripe: &mut [Shard],
    ) {
        let (host, split) = (repair.host, self.shape.split());
        let lost = repair.lost.iter().next().expect("a repair has a target");
        let unweigh = inv(self.racks[host].weights[lost - self.shape.nodes_of(host).start]);
        let bystanders = bystanders(&self.shape, repair);
        let images = |racks: &[usize]| {
            racks
                .iter()
                .map(|&rack| self.racks[rack].image)
                .collect::<Vec<_>>()
        };
        let extra_images = self.extras.iter().map(|extra| extra.image).collect();
        let unknown = [images(&[host]), extra_images, images(&bystanders)].concat();
        let decoder = Matrix::erasure_decoder(&unknown, &images(&repair.helpers));

        // The host's own entries stay zero, which leaves them out of the sums below.
        let mut rack_sums = vec![vec![Value::ZERO; self.shape.rows()]; self.racks.len()];
        let base_rows: Vec<usize> = self.digits.base_rows(host).collect();
        for (position, &row) in base_rows.iter().enumerate().rev() {
            let received: Vec<Value> = sums.iter().map(|sums| sums[position]).collect();
            let mut solved: Vec<Sum> = decoder.rows().map(|row| Sum::dot(row, &received)).collect();
            for (digit, symbol) in solved[..split].iter_mut().enumerate() {
                let mut others = self.rack_sum(stripe, host, self.digits.raise(row, host, digit));
                let mut scale = unweigh;
                if digit > 0 {
                    scale = mul(scale, inv(self.extras[digit - 1].weights[0]));
                    for (rack, higher_row) in self.extra_terms(digit, row) {
                        others.add(1, rack_sums[rack][higher_row]);
                    }
                }
                let mut value = Sum::default();
                value.add_sum(scale, symbol);
                value.add_sum(unweigh, &others);
                *symbol = value;
            }
            let solved = builder.compute_together(solved);
            for (digit, &value) in solved[..split].iter().enumerate() {
                stripe[lost][self.digits.raise(row, host, digit)] = value;
            }
            let racks = repair.helpers.iter().chain(&bystanders);
            for (&rack, &value) in racks.zip(received.iter().chain(&solved[split..])) {
                rack_sums[rack][row] = value;
            }
        }
    }
}
