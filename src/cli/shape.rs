//! The flags that describe a shape, shared by `init`, `plan` and `reshape`.

use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::code::{Family, NodeSet, Shape};
use crate::pool::{RackConfig, Topology};

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Shape")]
pub(crate) struct ShapeArgs {
    /// Racks in the pool [default: 4; 3 for scalar-rs]
    #[arg(long, value_name = "N")]
    racks: Option<usize>,

    /// Nodes in each rack; a stripe uses up to 17 [default: 3; 1 for optimal-access]
    #[arg(long, value_name = "N")]
    nodes_per_rack: Option<usize>,

    #[command(flatten)]
    code: CodeArgs,
}

#[derive(Clone, Copy, Debug, Default, clap::Args)]
#[command(next_help_heading = "Shape")]
pub(super) struct CodeArgs {
    /// The racks of a stripe and its nodes in each, such as 4x3 [default: a stripe spans all nodes]
    #[arg(long, value_name = "RACKSxNODES")]
    pub stripe: Option<StripeSize>,

    /// Nodes that may be lost [default: one more than a rack; 1 for up to three bare disks]
    #[arg(long, value_name = "N")]
    pub parity: Option<usize>,

    /// Racks that send during a repair [default: all others, where the rows stay practical]
    #[arg(long, value_name = "N")]
    pub helper_racks: Option<usize>,

    /// The erasure code [default: low-access]
    #[arg(long, value_parser = PossibleValuesParser::new(Family::ALL.map(Family::name)).try_map(|name| name.parse::<Family>()))]
    pub code: Option<Family>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct StripeSize {
    racks: usize,
    nodes: usize,
}

impl FromStr for StripeSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |part: &str| {
            part.trim().parse().ok().filter(|count| (1..=NodeSet::CAPACITY).contains(count))
        };
        let parse = |(racks, nodes)| Some(Self { racks: number(racks)?, nodes: number(nodes)? });
        let size = text.split_once(['x', 'X', '×']).and_then(parse);
        size.ok_or_else(|| "give the racks of a stripe and its nodes in each, such as 4x3, or 5x1 for five single disks".into())
    }
}

impl StripeSize {
    pub fn rack_sizes(self) -> Vec<usize> {
        vec![self.nodes; self.racks]
    }
}

impl ShapeArgs {
    /// Like [`Self::on_racks`], on disks that are each a rack.
    pub(crate) fn on_disks(&self, disks: usize) -> Result<(Shape, Vec<usize>)> {
        ensure!(
            disks > 1,
            "a pool needs at least two disks, and three to stay writable without one; separate them with spaces"
        );
        let width = self.code.stripe.map_or(disks, |stripe| stripe.racks);
        let parity = self.code.parity.or(Some(Shape::parity_for_disks(width)));
        Self { code: CodeArgs { parity, ..self.code }, ..*self }.on_racks(&vec![1; disks])
    }

    /// The shape asked for, and the sizes of the pool's racks: those given, if the user listed any.
    pub(crate) fn on_racks(&self, sizes: &[usize]) -> Result<(Shape, Vec<usize>)> {
        ensure!(
            sizes.len() != 1,
            "--rack gives one rack, and a pool needs at least two; repeat it for each, or list the disks with spaces and without --rack to make each a rack"
        );
        let CodeArgs { stripe, parity, helper_racks, code } = self.code;
        let family = code.unwrap_or_default();
        if sizes.is_empty() {
            let (racks, nodes_per_rack) = match family {
                _ if let Some(StripeSize { racks, nodes }) = stripe => (racks, nodes),
                Family::LowAccess | Family::OptimalUpdate => (4, 3),
                Family::OptimalAccess => (4, 1),
                Family::ScalarRs => (3, 3),
            };
            let racks = self.racks.unwrap_or(racks);
            let nodes_per_rack = self.nodes_per_rack.unwrap_or(nodes_per_rack);
            if stripe.is_some() {
                Topology::check_count(racks.saturating_mul(nodes_per_rack.max(1)))?;
                ensure!(racks > 0, "a pool needs at least two racks");
                return self.on_racks(&vec![nodes_per_rack; racks]);
            }
            let shape = Shape::uniform(family, racks, nodes_per_rack, parity, helper_racks)?;
            return Ok((shape, vec![nodes_per_rack; racks]));
        }
        if let Some(racks) = self.racks.filter(|&racks| racks != sizes.len()) {
            bail!(
                "--racks {racks} contradicts the {} that are listed; leave --racks out",
                sizes.len()
            );
        }
        if let Some(wanted) = self.nodes_per_rack
            && let Some(size) = sizes.iter().find(|&&size| size != wanted)
        {
            bail!(
                "--nodes-per-rack {wanted} contradicts a listed rack of {size}; leave --nodes-per-rack out"
            );
        }
        let spanned = stripe.map_or_else(|| sizes.to_vec(), StripeSize::rack_sizes);
        let shape = Shape::new(family, &spanned, parity, helper_racks)?;
        Topology::new(shape.clone(), RackConfig::inside(sizes)).check()?;
        Ok((shape, sizes.to_vec()))
    }
}

#[test]
fn three_or_more_disks_stay_writable_after_one_loss() {
    let defaults = ShapeArgs::default();
    for disks in 3..=64 {
        let quorum = crate::pool::Quorum::new(&defaults.on_disks(disks).unwrap().0, None).unwrap();
        assert!(quorum.write < disks, "{disks} disks");
    }
}
