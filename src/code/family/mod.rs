//! The constructions. Each describes its linear maps to a [`Builder`] and never sees a byte.

mod low_access;
mod optimal_update;
mod scalar_rs;
pub(super) mod tower;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::strategy::Optimal;
use super::{NodeSet, Shape, ShapeError};
use crate::gf::{Builder, Value};

/// A construction from the paper. All are MDS and repair at the inter-rack bound.
// The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Family {
    /// Section IV-B: helper racks read only the fraction of their rows that they send.
    #[default]
    LowAccess,
    /// Section III: a changed byte changes one byte of each parity node, and several nodes of a
    /// rack can be repaired at the bound together. Helper racks read everything.
    OptimalUpdate,
    /// Section IV-A: `LowAccess` for racks of one node, where each helper sends just what it reads.
    OptimalAccess,
    /// Section V: a Reed-Solomon code over a large field, repaired with traces. Much the slowest.
    ScalarRs,
}

impl Family {
    /// The four constructions of the paper.
    pub const ALL: [Self; 4] =
        [Self::LowAccess, Self::OptimalUpdate, Self::OptimalAccess, Self::ScalarRs];

    /// The name on the command line, such as `low-access`.
    pub fn name(self) -> &'static str {
        match self {
            Self::LowAccess => "low-access",
            Self::OptimalUpdate => "optimal-update",
            Self::OptimalAccess => "optimal-access",
            Self::ScalarRs => "scalar-rs",
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Family {
    type Err = ShapeError;

    fn from_str(name: &str) -> Result<Self, ShapeError> {
        Self::ALL.into_iter().find(|family| family.name() == name).ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            ShapeError(format!("there is no code {name:?}; the codes are {names}"))
        })
    }
}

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
