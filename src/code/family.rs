//! The names of the constructions.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::ShapeError;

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
