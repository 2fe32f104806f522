//! How many nodes a commit needs, and how many a mount must hear from.

use anyhow::ensure;

use crate::code::Shape;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quorum {
    /// Nodes that must hold data or a commit before it is acknowledged.
    pub write: usize,
    /// The lowest `write` that any mount of this pool can have been configured with: enough
    /// shards to decode, and enough journal copies to outlast `parity` losses.
    pub lowest_write: usize,
    /// Nodes among which at least one has every acknowledged commit.
    pub read: usize,
    /// How many nodes may lack anything that a write quorum has, or have gone back in time.
    pub parity: usize,
}

impl Quorum {
    pub fn new(shape: &Shape, configured: Option<usize>) -> anyhow::Result<Self> {
        let (nodes, data, parity) = (shape.nodes(), shape.data_nodes(), shape.parity());
        let quorum @ Self { lowest_write, .. } = Self::for_any(shape, configured);
        let write = configured.unwrap_or(quorum.write);
        ensure!(
            write == quorum.write,
            "write_quorum is {write}, but {data} data and {parity} parity nodes need one from \
             {lowest_write} to {nodes}"
        );
        Ok(quorum)
    }

    /// For a shape that the setting may not have been meant for.
    pub(super) fn for_any(shape: &Shape, configured: Option<usize>) -> Self {
        let (nodes, data, parity) = (shape.nodes(), shape.data_nodes(), shape.parity());
        let lowest_write = data.max(parity + 1);
        // With one parity node, a shard to spare would stop writes at the first failure.
        let default = if parity == 1 { lowest_write } else { lowest_write.max(data + 1) };
        let write = configured.unwrap_or(default).clamp(lowest_write, nodes);
        Self { write, lowest_write, read: nodes - lowest_write + 1, parity }
    }

    /// Whether `some` of the nodes `in_sight` speak for the pool: they are most of them, and more
    /// than can be at fault.
    pub fn is_decisive(&self, some: usize, in_sight: usize) -> bool {
        some > self.parity.max(in_sight / 2)
    }

    /// The greatest of the nodes' `values` that no decisive part of them falls short of. Nodes that
    /// are stale cannot hold it back, nor can a few from elsewhere push it on.
    pub fn agreed<T: Ord>(&self, values: impl IntoIterator<Item = T>) -> Option<T> {
        let mut values: Vec<T> = values.into_iter().collect();
        values.sort();
        values.truncate(self.parity.max(values.len() / 2) + 1);
        values.pop()
    }
}

#[test]
fn quorums_meet_and_survive_parity_losses() {
    use crate::code::Family::LowAccess;
    for (racks, parity, write, read) in
        [(&[3; 4][..], 4, 9, 5), (&[3; 4], 7, 8, 5), (&[1; 4], 1, 3, 2)]
    {
        let shape = Shape::new(LowAccess, racks, Some(parity), None).unwrap();
        let quorum = Quorum::new(&shape, None).unwrap();
        assert_eq!((quorum.write, quorum.read), (write, read));
        assert!(Quorum::new(&shape, Some(quorum.lowest_write - 1)).is_err());
    }
}

#[test]
fn neither_stale_nodes_nor_a_few_that_are_ahead_decide() {
    let shape = Shape::new(crate::code::Family::LowAccess, &[3; 4], None, None).unwrap();
    let quorum = Quorum::new(&shape, None).unwrap();
    for (behind, ahead, agreed) in [(4, 1, 2), (4, 8, 2), (6, 6, 2), (7, 5, 1), (5, 1, 1)] {
        assert_eq!(quorum.agreed([vec![2; ahead], vec![1; behind]].concat()), Some(agreed));
    }
}
