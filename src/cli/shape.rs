//! The flags that describe a shape, shared by `init` and `plan`.

use anyhow::{Result, bail};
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

    /// Nodes that may be lost [default: one more than a rack]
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
    /// The shape asked for, on racks of the given sizes if the user listed the racks.
    pub(crate) fn shape(&self, given_rack_sizes: Option<&[usize]>) -> Result<Shape> {
        let family = self.code.unwrap_or_default();
        let Some(sizes) = given_rack_sizes else {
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
        };
        if let Some(racks) = self.racks.filter(|&racks| racks != sizes.len()) {
            bail!(
                "--racks {racks} contradicts the {} given with --rack; leave --racks out",
                sizes.len()
            );
        }
        if let Some(wanted) = self.nodes_per_rack
            && let Some(size) = sizes.iter().find(|&&size| size != wanted)
        {
            bail!(
                "--nodes-per-rack {wanted} contradicts a --rack of {size}; leave --nodes-per-rack out"
            );
        }
        Ok(Shape::new(family, sizes, self.parity, self.helper_racks)?)
    }
}
