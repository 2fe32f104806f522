//! Stripes in memory, repairs that see only what their plan names, and the shapes to try.

use std::sync::Arc;

use fastrand::Rng;
use rackfs::code::{Code, Family, NodeSet, RepairPlan, Shape};

pub fn shape(family: Family, racks: usize, nodes_per_rack: usize, parity: usize) -> Shape {
    Shape::uniform(family, racks, nodes_per_rack, Some(parity), None).unwrap()
}

pub fn default_shape() -> Shape {
    Shape::uniform(Family::LowAccess, 4, 3, None, None).unwrap()
}

/// Every family, every rack size, every kind of padding, and seeded shapes besides.
pub fn shapes() -> Vec<Shape> {
    let mut shapes = Vec::new();
    for family in [Family::LowAccess, Family::OptimalUpdate] {
        let mut add = |sizes: &[usize], parity, helpers| {
            shapes.push(Shape::new(family, sizes, Some(parity), Some(helpers)).unwrap())
        };
        for size in 1..=17 {
            add(&[size; 4], size + 1, 3);
        }
        for parity in [1, 3, 5, 6, 7, 9] {
            add(&[3; 4], parity, 3);
        }
        for helpers in 2..=4 {
            add(&[3; 5], 7, helpers);
        }
        add(&[2; 6], 7, 3);
        add(&[6; 5], 14, 3);
        add(&[6; 4], 13, 3);
        add(&[7; 4], 9, 3);
        add(&[10; 4], 12, 3);
        add(&[3, 2, 3, 1], 4, 3);
        add(&[5, 4, 6, 6, 5], 8, 4);
    }
    for (nodes, parity, helpers) in [(6, 2, 5), (5, 3, 3), (5, 3, 4), (7, 4, 4), (6, 2, 4)] {
        shapes.push(
            Shape::uniform(Family::OptimalAccess, nodes, 1, Some(parity), Some(helpers)).unwrap(),
        );
    }
    for (sizes, parity) in
        [(&[3, 3, 3][..], 4), (&[1, 1, 1], 2), (&[2, 2, 2], 4), (&[3, 3], 3), (&[1, 1, 1], 1)]
    {
        shapes.push(Shape::new(Family::ScalarRs, sizes, Some(parity), None).unwrap());
    }

    let mut rng = Rng::with_seed(1);
    let seeded = std::iter::repeat_with(|| {
        let sizes: Vec<usize> = (0..rng.usize(2..=6)).map(|_| rng.usize(1..=7)).collect();
        let family = [Family::LowAccess, Family::OptimalUpdate][rng.usize(..2)];
        Shape::new(family, &sizes, Some(rng.usize(1..=16)), Some(rng.usize(1..sizes.len())))
    });
    shapes.extend(seeded.flatten().filter(|shape| shape.rows() <= 256).take(40));
    shapes
}

/// Every way to choose `count` of `items`.
pub fn choices(items: &[usize], count: usize) -> Vec<NodeSet> {
    if count == 0 {
        return vec![NodeSet::default()];
    }
    let starting_at = |i: usize| {
        choices(&items[i + 1..], count - 1)
            .into_iter()
            .map(move |rest| rest | NodeSet::single(items[i]))
    };
    (0..items.len()).flat_map(starting_at).collect()
}

pub fn random_nodes(rng: &mut Rng, shape: &Shape, count: usize) -> NodeSet {
    let mut nodes: Vec<usize> = (0..shape.nodes()).collect();
    rng.shuffle(&mut nodes);
    nodes.into_iter().take(count).collect()
}

pub fn slices(buffers: &[Vec<u8>]) -> Vec<&[u8]> {
    buffers.iter().map(Vec::as_slice).collect()
}

pub fn slices_mut(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

/// What a repair moved, counted from the buffers.
#[derive(Debug, Default)]
pub struct Traffic {
    /// One for each helper rack.
    pub sent_bytes: Vec<usize>,
    pub read_bytes: usize,
}

pub struct Stripe {
    pub code: Arc<Code>,
    pub width: usize,
    pub shards: Vec<Vec<u8>>,
}

/// Outputs start as this, to show that they are overwritten.
const GARBAGE: u8 = 0xa5;

impl Stripe {
    pub fn random(shape: &Shape, width: usize) -> Self {
        Self::random_with(
            Arc::new(Code::with_kernel(shape, rackfs::code::Kernel::fastest())),
            width,
        )
    }

    pub fn random_with(code: Arc<Code>, width: usize) -> Self {
        let mut rng = Rng::with_seed(width as u64);
        Self::encode(code, width, |_, shard| rng.fill(shard))
    }

    pub fn encode(code: Arc<Code>, width: usize, mut fill: impl FnMut(usize, &mut [u8])) -> Self {
        let shape = code.shape();
        let mut shards = vec![vec![GARBAGE; shape.rows() * width]; shape.nodes()];
        let (data, parity) = shards.split_at_mut(shape.data_nodes());
        data.iter_mut().enumerate().for_each(|(node, shard)| fill(node, shard));
        code.encode(&slices(data), &mut slices_mut(parity)).unwrap();
        Self { code, width, shards }
    }

    pub fn shard_bytes(&self) -> usize {
        self.shards[0].len()
    }

    /// Carries a repair out, and checks that it gives the original shards.
    pub fn repair(&self, targets: NodeSet, unavailable: NodeSet) -> Traffic {
        let shape = self.code.shape();
        let plan = self.code.plan(targets, unavailable).unwrap();
        let mut traffic = Traffic::default();
        let mut read = |rack| {
            let inputs = self.read(&plan, rack, targets | unavailable);
            traffic.read_bytes += inputs.iter().map(Vec::len).sum::<usize>();
            inputs
        };
        let mut sums = Vec::new();
        for &rack in plan.helper_racks() {
            let mut sent = vec![GARBAGE; plan.sent_rows(rack) * self.width];
            let inputs = read(rack);
            plan.sums(rack, &slices(&inputs), &mut sent).unwrap();
            assert!(!plan.sends_its_reads(rack) || inputs == [&sent[..]]);
            sums.push(sent);
        }
        let local = read(plan.host_rack());
        let mut rebuilt = vec![vec![GARBAGE; self.shard_bytes()]; targets.len()];
        plan.rebuild(&slices(&local), &slices(&sums), &mut slices_mut(&mut rebuilt)).unwrap();
        for (node, shard) in targets.iter().zip(&rebuilt) {
            assert!(*shard == self.shards[node], "{shape}: node {node} is wrong after {plan:?}");
        }
        traffic.sent_bytes = sums.iter().map(Vec::len).collect();
        traffic
    }

    /// Rebuilds `lost` in the order that the code chooses, and returns the shards sent in all.
    pub fn heal(&self, mut lost: NodeSet) -> f64 {
        let mut sent_bytes = 0;
        while !lost.is_empty() {
            let targets = self.code.next_targets(lost, lost).unwrap();
            assert!((targets - lost).is_empty());
            sent_bytes += self.repair(targets, lost).sent_bytes.iter().sum::<usize>();
            lost = lost - targets;
        }
        sent_bytes as f64 / self.shard_bytes() as f64
    }

    pub fn read(&self, plan: &RepairPlan, rack: usize, lost: NodeSet) -> Vec<Vec<u8>> {
        let reads = plan.reads(rack).iter().map(|read| {
            assert!(
                self.code.shape().nodes_of(rack).contains(&read.node) && !lost.contains(read.node)
            );
            assert!(read.rows.is_sorted_by(|a, b| a < b));
            let rows = read
                .rows
                .iter()
                .map(|row| &self.shards[read.node][row * self.width..][..self.width]);
            rows.collect::<Vec<_>>().concat()
        });
        reads.collect()
    }
}
