//! Reading labels before it is known which pool they are of.

use crate::rack::{Found, Label, PoolId, Rack};

/// The label in each of a rack's first `slots` slots.
pub(in crate::pool) fn read_labels(rack: &dyn Rack, slots: usize) -> Vec<Option<Label>> {
    let unknown_pool = PoolId(0);
    let calls: Vec<_> =
        (0..slots).map(|position| rack.probe(position as u16, unknown_pool, false)).collect();
    let label = |found| if let Found::Node(label) = found { Some(*label) } else { None };
    calls.into_iter().map(|call| label(call.wait().ok()?.found)).collect()
}
