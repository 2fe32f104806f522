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
}

impl Quorum {
    pub fn new(shape: &Shape, configured: Option<usize>) -> anyhow::Result<Self> {
        let (nodes, data, parity) = (shape.nodes(), shape.data_nodes(), shape.parity());
        let lowest_write = data.max(parity + 1);
        // With one parity node, a shard to spare would stop writes at the first failure.
        let default = if parity == 1 { lowest_write } else { lowest_write.max(data + 1) };
        let write = configured.unwrap_or(default);
        ensure!(
            (lowest_write..=nodes).contains(&write),
            "write_quorum is {write}, but {data} data and {parity} parity nodes need one from \
             {lowest_write} to {nodes}"
        );
        Ok(Self { write, lowest_write, read: nodes - lowest_write + 1 })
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
