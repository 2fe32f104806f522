//! The constructions. Each describes its linear maps to a [`Builder`] and never sees a byte.

mod low_access;
mod optimal_update;
mod scalar_rs;
mod tower;

use std::sync::Arc;

use super::strategy::Optimal;
use super::{Family, NodeSet, Shape};
use crate::gf::{Builder, Value};

/// The rows of one node.
pub(super) type Shard = Vec<Value>;

pub(super) trait Construction: Send + Sync {
    /// Computes the `erased` shards, exactly as many as the parity, from all the others.
    fn solve(&self, builder: &mut Builder, stripe: &mut [Shard], erased: NodeSet);

    /// Computes the parity shards from the data shards.
    fn encode(&self, builder: &mut Builder, stripe: &mut [Shard], parity: NodeSet) {
        self.solve(builder, stripe, parity);
    }

    /// What `rack` sends for an optimal repair, from its own shards.
    fn helper_sums(
        &self,
        builder: &mut Builder,
        repair: &Optimal,
        rack: usize,
        stripe: &[Shard],
    ) -> Vec<Value>;

    /// Computes the lost shards from each helper's sums and the host rack's other shards.
    fn regenerate(
        &self,
        builder: &mut Builder,
        repair: &Optimal,
        sums: &[Vec<Value>],
        stripe: &mut [Shard],
    );
}

pub(super) fn construct(shape: &Shape) -> Arc<dyn Construction> {
    match shape.family() {
        Family::LowAccess | Family::OptimalAccess => Arc::new(low_access::LowAccess::new(shape)),
        Family::OptimalUpdate => Arc::new(optimal_update::OptimalUpdate::new(shape)),
        Family::ScalarRs => Arc::new(scalar_rs::ScalarRs::new(shape)),
    }
}

/// Reads row numbers in base s̄, one digit for each rack, rack 0's the least significant.
#[derive(Clone, Copy)]
pub(super) struct Digits {
    base: usize,
    rows: usize,
}

impl Digits {
    pub(super) fn of(shape: &Shape) -> Self {
        Self { base: shape.split(), rows: shape.rows() }
    }

    fn get(self, row: usize, rack: usize) -> usize {
        row / self.base.pow(rack as u32) % self.base
    }

    /// `row`, whose digit for `rack` is 0, with that digit set.
    fn raise(self, row: usize, rack: usize, digit: usize) -> usize {
        row + digit * self.base.pow(rack as u32)
    }

    /// The rows whose digit for `rack` is 0, ascending.
    pub(super) fn base_rows(self, rack: usize) -> impl Iterator<Item = usize> {
        (0..self.rows).filter(move |&row| self.get(row, rack) == 0)
    }
}

/// The racks that neither host nor help a repair.
fn bystanders(shape: &Shape, repair: &Optimal) -> Vec<usize> {
    (0..shape.racks())
        .filter(|rack| *rack != repair.host && !repair.helpers.contains(rack))
        .collect()
}
