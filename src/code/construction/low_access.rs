//! The low-access code (section IV-B), which with racks of one node is the optimal-access code.
//!
//! For every row i and t < r:  Σⱼ λⱼᵗ c(j, i) + Σₚ μₚᵗ X(p, i) = 0,  for p from 1 to s̄ − 1.
//!
//! The extra symbol X(p, i) adds up, over the racks whose digit in i is 0, that rack's sum in the
//! row where its digit is p instead. Those are higher rows, so rows are solved from the top down.

use std::sync::Arc;

use super::{Construction, Digits, Shard, bystanders};
use crate::code::fibres::{self, Fibre};
use crate::code::strategy::Optimal;
use crate::code::{NodeSet, Shape};
use crate::gf::{Builder, Matrix, Sum, Value, Word, inv, mul};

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
        let mut racks = fibres::of(shape.fibre_size(), shape.parity_racks());
        racks.truncate(shape.racks() + shape.split() - 1);
        let extras = racks.split_off(shape.racks());
        Self { shape: shape.clone(), digits: Digits::of(shape), racks, extras }
    }

    fn locator(&self, node: usize) -> u8 {
        let rack = self.shape.rack_of(node);
        self.racks[rack].locators[node - self.shape.nodes_of(rack).start]
    }

    fn weight(&self, node: usize) -> u8 {
        let rack = self.shape.rack_of(node);
        self.racks[rack].weights[node - self.shape.nodes_of(rack).start]
    }

    fn rack_sum(&self, stripe: &[Shard], rack: usize, row: usize) -> Sum {
        let nodes = self.shape.nodes_of(rack).zip(&self.racks[rack].weights);
        nodes.map(|(node, &weight)| (weight, stripe[node][row])).collect()
    }

    /// The racks and rows whose sums make up X(p, row).
    fn extra_terms(&self, p: usize, row: usize) -> impl Iterator<Item = (usize, usize)> {
        let digits = self.digits;
        let racks = (0..self.racks.len()).filter(move |&rack| digits.get(row, rack) == 0);
        racks.map(move |rack| (rack, digits.raise(row, rack, p)))
    }

    /// The nodes, ordered so that every `size` of them are a group of a [`Word`], and the parity
    /// comes last. `None` if the locators or the parity do not fall that way.
    fn in_groups(&self, size: usize) -> Option<Vec<usize>> {
        let mut left: Vec<usize> = (0..self.shape.nodes()).collect();
        // From the end, so that the group of the last node ends up last.
        let mut groups: Vec<Vec<usize>> = Vec::new();
        while let Some(&last) = left.last() {
            let is_with_last = |&mut node: &mut usize| {
                // Rack sums are made of group sums, unless they are single symbols.
                let is_summed_with_last = self.shape.rack_of(node) == self.shape.rack_of(last)
                    && self.weight(node) == self.weight(last);
                fibres::are_together(size, self.locator(node), self.locator(last))
                    && (is_summed_with_last || self.shape.fibre_size() == 1)
            };
            groups.push(left.extract_if(.., is_with_last).collect());
        }
        groups.reverse();
        let (nodes, data_nodes) = (groups.concat(), self.shape.data_nodes());
        let fits = groups.iter().all(|group| group.len() == size)
            && nodes[..data_nodes].iter().all(|&node| node < data_nodes);
        fits.then_some(nodes)
    }

    /// The cheapest [`Word`] that a row is, and the order of the nodes in it.
    fn word(&self) -> Option<(Arc<Word>, Vec<usize>)> {
        let extra = match &self.extras[..] {
            [] => 0,
            [extra] => extra.locators[0],
            _ => return None,
        };
        [3, 2, 1].into_iter().find_map(|size| {
            let nodes = self.in_groups(size)?;
            let locators: Vec<u8> = nodes.iter().map(|&node| self.locator(node)).collect();
            Some((Arc::new(Word::new(size, self.shape.parity(), &locators, extra)?), nodes))
        })
    }
}

impl Construction for LowAccess {
    /// Solves each row as a [`Word`] if it can, which also keeps the sums that lower rows need.
    fn encode(&self, builder: &mut Builder, stripe: &mut [Shard], parity: NodeSet) {
        let Some((word, nodes)) = self.word() else {
            return self.solve(builder, stripe, parity);
        };
        let (data, parity) = nodes.split_at(self.shape.data_nodes());
        let leaders: Vec<usize> = nodes.iter().copied().step_by(word.group_size()).collect();
        let keeps_sums = word.group_size() > 1 && self.shape.fibre_size() > 1;
        // For each row, the sum of each group whose rack has the digit 1 there.
        let mut group_sums: Vec<Vec<Option<Value>>> = vec![Vec::new(); self.shape.rows()];
        for row in (0..self.shape.rows()).rev() {
            let mut extra = Sum::default();
            for (rack, higher_row) in (1..self.shape.split()).flat_map(|p| self.extra_terms(p, row))
            {
                if !keeps_sums {
                    extra.add_sum(1, &self.rack_sum(stripe, rack, higher_row));
                    continue;
                }
                for (&leader, sum) in leaders.iter().zip(&group_sums[higher_row]) {
                    if self.shape.rack_of(leader) == rack {
                        extra.add(self.weight(leader), sum.expect("its digit is 1"));
                    }
                }
            }
            let known: Vec<Value> = data.iter().map(|&node| stripe[node][row]).collect();
            let is_kept =
                |&leader| keeps_sums && self.digits.get(row, self.shape.rack_of(leader)) == 1;
            let kept: Vec<bool> = leaders.iter().map(is_kept).collect();
            let solved;
            (solved, group_sums[row]) = builder.solve_word(&word, &known, extra, &kept);
            for (&node, value) in parity.iter().zip(solved) {
                stripe[node][row] = value;
            }
        }
    }

    fn solve(&self, builder: &mut Builder, stripe: &mut [Shard], erased: NodeSet) {
        let known = NodeSet::all(stripe.len()) - erased;
        let locators =
            |nodes: NodeSet| nodes.iter().map(|node| self.locator(node)).collect::<Vec<_>>();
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
        rows.map(|row| builder.compute(self.rack_sum(stripe, rack, row))).collect()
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
        let unweigh = inv(self.weight(lost));
        let bystanders = bystanders(&self.shape, repair);
        let images =
            |racks: &[usize]| racks.iter().map(|&rack| self.racks[rack].image).collect::<Vec<_>>();
        let extra_images = self.extras.iter().map(|extra| extra.image).collect();
        let unknown = [images(&[host]), extra_images, images(&bystanders)].concat();
        let decoder = Matrix::erasure_decoder(&unknown, &images(&repair.helpers));

        // The host's own entries stay zero, which leaves them out of the sums below.
        let mut rack_sums = vec![vec![Value::ZERO; self.shape.rows()]; self.racks.len()];
        let mut base_rows: Vec<usize> = self.digits.base_rows(host).collect();
        for (&rack, sums) in repair.helpers.iter().zip(sums) {
            for (&row, &sum) in base_rows.iter().zip(sums) {
                rack_sums[rack][row] = sum;
            }
        }
        // A bystander's sums must be solved from the top down; otherwise upwards suits the cache.
        if !bystanders.is_empty() {
            base_rows.reverse();
        }
        for row in base_rows {
            let received: Vec<Value> =
                repair.helpers.iter().map(|&rack| rack_sums[rack][row]).collect();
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
            for (&rack, &value) in bystanders.iter().zip(&solved[split..]) {
                rack_sums[rack][row] = value;
            }
        }
    }
}
