//! The parameters of a code, and the rules that they must obey.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Family, NodeSet, fibres};

/// Disks are read in rows of at least 4 KiB, so these keep a stripe within 4 MiB a node and
/// 64 MiB in all.
const MAX_ROWS: usize = 1024;
const MAX_STRIPE_ROWS: usize = 16_384;

/// A family with its racks, parity and helper racks. A `Shape` that exists can be built.
///
/// Nodes are numbered rack by rack. The first [`data_nodes`](Self::data_nodes) hold the data as
/// it is, the rest parity.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Shape {
    family: Family,
    rack_sizes: Vec<usize>,
    parity: usize,
    helper_racks: usize,
}

#[derive(Deserialize)]
struct Unchecked {
    family: Family,
    rack_sizes: Vec<usize>,
    parity: usize,
    helper_racks: usize,
}

impl TryFrom<Unchecked> for Shape {
    type Error = String;

    fn try_from(stored: Unchecked) -> Result<Self, String> {
        Self::checked(
            stored.family,
            &stored.rack_sizes,
            Some(stored.parity),
            Some(stored.helper_racks),
        )
    }
}

impl Shape {
    /// The parity for disks that are each a rack. A commit must reach one node more than may be
    /// lost, so three disks with 2 parity would be read-only after their first loss.
    pub(crate) fn parity_for_disks(disks: usize) -> usize {
        disks.saturating_sub(2).clamp(1, 2)
    }

    /// Like [`new`](Self::new), but a refusal is only its reason.
    pub(crate) fn checked(
        family: Family,
        rack_sizes: &[usize],
        parity: Option<usize>,
        helper_racks: Option<usize>,
    ) -> Result<Self, String> {
        check_racks(family, rack_sizes)?;
        let mut shape =
            Self { family, rack_sizes: rack_sizes.to_vec(), parity: 0, helper_racks: 0 };
        shape.parity = parity.unwrap_or((shape.largest_rack() + 1).min(shape.most_parity()));
        shape.check_parity()?;

        let (fewest, most) = (shape.data_racks(), shape.racks() - 1);
        shape.helper_racks = helper_racks.unwrap_or(most);
        if !(fewest..=most).contains(&shape.helper_racks) {
            return Err(format!(
                "{} racks with {} parity need from {fewest} to {most} helper racks, not {}",
                shape.racks(),
                shape.parity,
                shape.helper_racks
            ));
        }
        let Err(reason) = shape.check_practical() else {
            return Ok(shape);
        };
        if helper_racks.is_none() {
            for fewer in fewest..most {
                let candidate = Self { helper_racks: fewer, ..shape.clone() };
                if candidate.check_practical().is_err() {
                    break;
                }
                shape = candidate;
            }
        }
        if shape.check_practical().is_ok() { Ok(shape) } else { Err(reason) }
    }

    fn most_parity(&self) -> usize {
        self.nodes() - self.largest_rack()
    }

    fn check_parity(&self) -> Result<(), String> {
        let most = self.most_parity();
        if (1..=most).contains(&self.parity) {
            return Ok(());
        }
        Err(format!(
            "parity must be from 1 to {most}, not {}: of {} nodes, at least a rack's worth ({}) must hold data",
            self.parity,
            self.nodes(),
            self.largest_rack()
        ))
    }

    fn check_practical(&self) -> Result<(), String> {
        let (family, racks, split) = (self.family, self.racks(), self.split());
        let most_rows = MAX_ROWS.min(MAX_STRIPE_ROWS / self.nodes());
        if self.checked_rows().is_none_or(|rows| rows > most_rows) {
            let product = match family {
                Family::ScalarRs if racks <= 6 => self
                    .tower_degrees()
                    .fold(split.to_string(), |product, prime| format!("{product} × {prime}")),
                Family::ScalarRs => format!("{split} × a prime for each of {racks} racks"),
                _ => format!("{split}^{racks}"),
            };
            let total = self.checked_rows().map_or(String::new(), |rows| format!(" = {rows}"));
            return Err(format!(
                "{family} with {} helper racks needs {product}{total} rows a shard, and {most_rows} is the most that is practical on {} nodes",
                self.helper_racks,
                self.nodes()
            ));
        }
        let needed = match family {
            Family::OptimalUpdate => racks * split,
            _ => racks + split - 1,
        };
        let (size, available) = (self.fibre_size(), fibres::count(self.fibre_size()));
        if needed > available {
            return Err(format!(
                "{family} on {racks} racks with {} helper racks needs {needed} groups of {size} locators, and GF(256) has {available}",
                self.helper_racks
            ));
        }
        Ok(())
    }

    fn checked_rows(&self) -> Option<usize> {
        match self.family {
            Family::ScalarRs => self.tower_degrees().try_fold(self.split(), usize::checked_mul),
            _ => self.split().checked_pow(self.racks() as u32),
        }
    }

    /// The construction.
    pub fn family(&self) -> Family {
        self.family
    }

    /// How many nodes each rack has.
    pub fn rack_sizes(&self) -> &[usize] {
        &self.rack_sizes
    }

    /// How many racks a stripe spans (n̄).
    pub fn racks(&self) -> usize {
        self.rack_sizes.len()
    }

    /// How many nodes a stripe spans (n).
    pub fn nodes(&self) -> usize {
        self.rack_sizes.iter().sum()
    }

    /// How many nodes' worth of data a stripe holds (k).
    pub fn data_nodes(&self) -> usize {
        self.nodes() - self.parity
    }

    /// How many nodes may be lost (r).
    pub fn parity(&self) -> usize {
        self.parity
    }

    /// How many racks send during an optimal repair (d̄).
    pub fn helper_racks(&self) -> usize {
        self.helper_racks
    }

    /// How many rows a shard is cut into (l, the sub-packetization).
    pub fn rows(&self) -> usize {
        self.checked_rows().expect("a shape's rows were checked when it was made")
    }

    /// The rack of a node; [`racks`](Self::racks) for a node beyond the last.
    pub fn rack_of(&self, node: usize) -> usize {
        let mut end = 0;
        let before = self.rack_sizes.iter().take_while(|&&size| {
            end += size;
            end <= node
        });
        before.count()
    }

    /// The nodes of a rack; none for a rack beyond the last.
    pub fn nodes_of(&self, rack: usize) -> Range<usize> {
        let start = self.rack_sizes.iter().take(rack).sum();
        start..start + self.rack_sizes.get(rack).unwrap_or(&0)
    }

    pub(super) fn largest_rack(&self) -> usize {
        self.rack_sizes.iter().copied().max().unwrap_or(0)
    }

    /// The rack size that the code is built for (u). Smaller racks are padded with imagined zeros.
    pub(super) fn fibre_size(&self) -> usize {
        match (self.family, self.largest_rack()) {
            (Family::ScalarRs, 2) => 3,
            (_, size) => {
                fibres::degree_for(size).expect("a shape's racks were checked when it was made")
            }
        }
    }

    /// The checks that rack sums obey (r̄).
    pub(super) fn parity_racks(&self) -> usize {
        self.parity.div_ceil(self.fibre_size())
    }

    /// The rack sums that determine the others (k̄).
    pub(super) fn data_racks(&self) -> usize {
        self.racks() - self.parity_racks()
    }

    /// A helper rack sends one part in this many of a shard (s̄).
    pub(super) fn split(&self) -> usize {
        self.helper_racks + 1 - self.data_racks()
    }

    /// For `scalar-rs`, the degree of each rack's λ: the smallest odd primes above u that are
    /// 1 modulo s̄.
    pub(super) fn tower_degrees(&self) -> impl Iterator<Item = usize> {
        let split = self.split();
        let is_prime = |n: usize| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
        let candidates = (1..).map(move |multiple| multiple * split + 1);
        let above = self.fibre_size().max(2);
        candidates.filter(move |&n| n > above && is_prime(n)).take(self.racks())
    }

    /// How many lost nodes of one rack the optimal repair can rebuild at once.
    pub(super) fn optimal_repair_limit(&self) -> usize {
        match self.family {
            _ if self.split() == 1 => 0,
            Family::OptimalUpdate => self.parity - (self.parity_racks() - 1) * self.fibre_size(),
            _ => 1,
        }
    }
}

fn check_racks(family: Family, sizes: &[usize]) -> Result<(), String> {
    if sizes.len() < 2 {
        return Err(format!("a stripe needs at least 2 racks, not {}", sizes.len()));
    }
    if sizes.len() > NodeSet::CAPACITY {
        return Err(format!("a stripe cannot span more than {} racks", NodeSet::CAPACITY));
    }
    if let Some(size) = sizes.iter().find(|size| !(1..=fibres::MAX_RACK_SIZE).contains(size)) {
        return Err(format!(
            "a rack must have from 1 to {} nodes, not {size}",
            fibres::MAX_RACK_SIZE
        ));
    }
    let nodes: usize = sizes.iter().sum();
    if nodes > NodeSet::CAPACITY {
        return Err(format!(
            "a stripe cannot span more than {} nodes, and these racks have {nodes}",
            NodeSet::CAPACITY
        ));
    }
    match (family, sizes.iter().max()) {
        (Family::OptimalAccess, Some(size @ 2..)) => Err(format!(
            "optimal-access is for racks of 1 node, not {size}; low-access is its form for larger racks"
        )),
        (Family::ScalarRs, Some(size @ 4..)) => Err(format!(
            "scalar-rs is for racks of up to 3 nodes: with {size}, its trace repair needs at least 2 × 7 × 11 × 13 = 2002 rows a shard, and {MAX_ROWS} is the most that is practical"
        )),
        _ => Ok(()),
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count: usize| if count == 1 { "" } else { "s" };
        write!(f, "{}, ", self.family)?;
        let size = self.largest_rack();
        if self.nodes() == self.racks() * size {
            write!(f, "{} racks × {size} node{}", self.racks(), plural(size))?;
        } else {
            let sizes: Vec<String> = self.rack_sizes.iter().map(usize::to_string).collect();
            write!(f, "racks of {} nodes", sizes.join("+"))?;
        }
        write!(
            f,
            ", {} parity, {} helper rack{}",
            self.parity,
            self.helper_racks,
            plural(self.helper_racks)
        )
    }
}
