//! Makes the shape that was asked for, or refuses it and names working ones that are near.

use super::{Family, NodeSet, Shape, ShapeError, fibres};

const MAX_SUGGESTIONS: usize = 2;
const USUAL_RACK_SIZE: usize = 3;

impl Shape {
    /// Checks a shape. `parity` defaults to one more than the largest rack, or to the most that
    /// the racks allow if that is less, and `helper_racks` to as many as leave the rows practical.
    pub fn new(
        family: Family,
        rack_sizes: &[usize],
        parity: Option<usize>,
        helper_racks: Option<usize>,
    ) -> Result<Self, ShapeError> {
        Self::checked(family, rack_sizes, parity, helper_racks)
            .map_err(|reason| refusal(&reason, family, rack_sizes, parity, helper_racks))
    }

    /// Like [`new`](Self::new), for racks of one size.
    pub fn uniform(
        family: Family,
        racks: usize,
        nodes_per_rack: usize,
        parity: Option<usize>,
        helper_racks: Option<usize>,
    ) -> Result<Self, ShapeError> {
        // One rack too many is refused like any greater number, without the memory for it.
        let rack_sizes = vec![nodes_per_rack; racks.min(NodeSet::CAPACITY + 1)];
        Self::new(family, &rack_sizes, parity, helper_racks)
    }
}

impl ShapeError {
    /// The same, with the flags that `reshape` takes.
    pub(crate) fn for_reshape(self) -> Self {
        Self(self.0.replace(" --racks ", " --stripe ").replace(" --nodes-per-rack ", "x"))
    }
}

fn refusal(
    reason: &str,
    family: Family,
    rack_sizes: &[usize],
    parity: Option<usize>,
    helper_racks: Option<usize>,
) -> ShapeError {
    if let Some(shape) = each_node_a_rack(family, rack_sizes, parity) {
        return ShapeError(format!("{reason}; to make each node a rack, try {}", flags(&shape)));
    }
    let largest_rack = rack_sizes.iter().copied().max().unwrap_or(USUAL_RACK_SIZE);
    let wanted_parity = parity.unwrap_or(largest_rack.saturating_add(1));
    let with_parity = |parity| Shape::checked(family, rack_sizes, Some(parity), None).ok();
    let with_helpers = |helpers| Shape::checked(family, rack_sizes, parity, Some(helpers)).ok();

    let on_the_same_racks = helper_racks
        .and_then(|wanted| nearest_first(wanted, NodeSet::CAPACITY).find_map(with_helpers))
        .or_else(|| nearest_first(wanted_parity, NodeSet::CAPACITY).find_map(with_parity));
    let candidates = [
        on_the_same_racks,
        on_other_racks(family, rack_sizes.len(), largest_rack, parity),
        Shape::checked(Family::LowAccess, rack_sizes, parity, helper_racks).ok(),
    ];
    let mut suggestions: Vec<String> = candidates.iter().flatten().map(flags).collect();
    suggestions.dedup();
    suggestions.truncate(MAX_SUGGESTIONS);
    ShapeError(format!("{reason}; try {}", suggestions.join(" or ")))
}

/// Whoever asks for one rack has one machine, and only so many disks.
fn each_node_a_rack(family: Family, rack_sizes: &[usize], parity: Option<usize>) -> Option<Shape> {
    let &[nodes @ ..=NodeSet::CAPACITY] = rack_sizes else { return None };
    let mut parities = parity.into_iter().chain([Shape::parity_for_disks(nodes)]);
    parities.find_map(|parity| Shape::checked(family, &vec![1; nodes], Some(parity), None).ok())
}

/// The numbers from 1 to `most`.
fn nearest_first(wanted: usize, most: usize) -> impl Iterator<Item = usize> {
    let mut numbers: Vec<usize> = (1..=most).collect();
    numbers.sort_by_key(|number| number.abs_diff(wanted));
    numbers.into_iter()
}

/// The nearest equal racks on which the family has its optimal repair.
fn on_other_racks(
    family: Family,
    racks: usize,
    rack_size: usize,
    parity: Option<usize>,
) -> Option<Shape> {
    // Beyond this, even halving what a rack sends takes too many rows.
    const MOST_RACKS: usize = 10;
    nearest_first(rack_size, fibres::MAX_RACK_SIZE).find_map(|size| {
        nearest_first(racks, MOST_RACKS).find_map(|racks| {
            let parities = parity.into_iter().chain(size + 1..=2 * size);
            parities
                .filter_map(|parity| {
                    Shape::checked(family, &vec![size; racks], Some(parity), None).ok()
                })
                .find(|shape| shape.split() > 1)
        })
    })
}

fn flags(shape: &Shape) -> String {
    let size = shape.largest_rack();
    let racks = if shape.nodes() == shape.racks() * size {
        format!(" --racks {} --nodes-per-rack {size}", shape.racks())
    } else {
        String::new()
    };
    format!(
        "`--code {}{racks} --parity {} --helper-racks {}`",
        shape.family(),
        shape.parity(),
        shape.helper_racks()
    )
}
