//! The flags that describe a shape, shared by `init` and `plan`.

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::code::{Family, Shape};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Shape")]
pub(crate) struct ShapeArgs {
    /// Racks in a stripe [default: 4; 3 for scalar-rs]
    #[arg(long, value_name = "N")]
    racks: Option<usize>,

    /// Nodes in each rack, from 1 to 17 [default: 3; 1 for optimal-access]
    #[arg(long, value_name = "N")]
    nodes_per_rack: Option<usize>,

    /// Nodes that may be lost [default: one more than a rack; 1 for up to three bare disks]
    #[arg(long, value_name = "N")]
    parity: Option<usize>,

    /// Racks that send during a repair [default: all others, where the rows stay practical]
    #[arg(long, value_name = "N")]
    helper_racks: Option<usize>,

    /// The erasure code [default: low-access]
    #[arg(long, value_parser = PossibleValuesParser::new(Family::ALL.map(Family::name)).try_map(|name| name.parse::<Family>()))]
    code: Option<Family>,
}

impl ShapeArgs {
    /// The shape asked for, on disks that are each a rack.
    pub(crate) fn on_disks(&self, disks: usize) -> Result<Shape> {
        ensure!(
            disks > 1,
            "a pool needs at least two disks, and three to stay writable without one; separate them with spaces"
        );
        let parity = self.parity.or(Some(Shape::parity_for_disks(disks)));
        Self { parity, ..*self }.on_racks(&vec![1; disks])
    }

    /// The shape asked for, on racks of the given sizes if the user listed any.
    pub(crate) fn on_racks(&self, sizes: &[usize]) -> Result<Shape> {
        ensure!(
            sizes.len() != 1,
            "--rack gives one rack, and a pool needs at least two; repeat it for each, or list the disks with spaces and without --rack to make each a rack"
        );
        let family = self.code.unwrap_or_default();
        if sizes.is_empty() {
            let (racks, nodes_per_rack) = match family {
                Family::LowAccess | Family::OptimalUpdate => (4, 3),
                Family::OptimalAccess => (4, 1),
                Family::ScalarRs => (3, 3),
            };
            let racks = self.racks.unwrap_or(racks);
            let nodes_per_rack = self.nodes_per_rack.unwrap_or(nodes_per_rack);
            return Ok(Shape::uniform(
                family,
                racks,
                nodes_per_rack,
                self.parity,
                self.helper_racks,
            )?);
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
        Ok(Shape::new(family, sizes, self.parity, self.helper_racks)?)
    }
}

#[test]
fn three_or_more_disks_stay_writable_after_one_loss() {
    let defaults = ShapeArgs {
        racks: None,
        nodes_per_rack: None,
        parity: None,
        helper_racks: None,
        code: None,
    };
    for disks in 3..=64 {
        let quorum = crate::pool::Quorum::new(&defaults.on_disks(disks).unwrap(), None).unwrap();
        assert!(quorum.write < disks, "{disks} disks");
    }
}
