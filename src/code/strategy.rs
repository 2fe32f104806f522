//! Chooses how to repair, from one cost function. Nothing here depends on the field.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::{Family, NodeSet, Shape};

/// Beyond this many combinations of finished work, the order of repairs is chosen greedily.
const MAX_SEARCH_STATES: usize = 256;

/// An erasure decode from k nodes. A helper rack sends its share of each target, or its shards
/// as they are if those are no more.
#[derive(Debug)]
pub(super) struct Decode {
    pub targets: NodeSet,
    pub sources: NodeSet,
}

impl Decode {
    fn new(shape: &Shape, host: usize, targets: NodeSet, unavailable: NodeSet) -> Self {
        // A rack never sends more than a shard a target, so the fullest racks are the cheapest.
        let mut racks: Vec<NodeSet> =
            other_racks(shape, host).map(|rack| members(shape, rack) - unavailable).collect();
        racks.sort_by_key(|survivors| Reverse(survivors.len()));
        racks.insert(0, members(shape, host) - unavailable);
        let sources = racks.into_iter().flat_map(NodeSet::iter).take(shape.data_nodes()).collect();
        Self { targets, sources }
    }

    pub(super) fn sources_in(&self, shape: &Shape, rack: usize) -> NodeSet {
        self.sources & members(shape, rack)
    }

    pub(super) fn sends_raw(&self, shape: &Shape, rack: usize) -> bool {
        self.sources_in(shape, rack).len() <= self.targets.len()
    }
}

/// The family's optimal repair of all that the host rack still lacks, from whole helper racks.
#[derive(Debug)]
pub(super) struct Optimal {
    pub host: usize,
    pub lost: NodeSet,
    /// Ascending.
    pub helpers: Vec<usize>,
}

impl Optimal {
    fn new(shape: &Shape, host: usize, lost: NodeSet, unavailable: NodeSet) -> Option<Self> {
        let is_whole = |&rack: &usize| (members(shape, rack) & unavailable).is_empty();
        let mut helpers: Vec<usize> = other_racks(shape, host).filter(is_whole).collect();
        helpers.sort_by_key(|&rack| shape.rack_sizes()[rack]);
        helpers.truncate(shape.helper_racks());
        helpers.sort_unstable();
        (helpers.len() == shape.helper_racks()).then_some(Self { host, lost, helpers })
    }

    pub(super) fn sent_rows(&self, shape: &Shape) -> usize {
        self.lost.len() * shape.rows() / shape.split()
    }
}

/// Compared field by field: traffic across racks decides, then the busiest uplink, then disks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cost {
    pub sent_rows: usize,
    busiest_rack_rows: usize,
    pub read_rows: usize,
}

/// What a repair reads of one node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Nothing,
    /// The rows whose digit for the host rack is 0.
    BaseRows,
    Everything,
}

/// A decode, an optimal repair, or a decode of just enough nodes to let an optimal repair finish.
#[derive(Debug)]
pub(super) struct Strategy {
    pub host: usize,
    pub decode: Option<Decode>,
    pub optimal: Option<Optimal>,
    /// The nodes of the host rack that can be read.
    survivors: NodeSet,
}

impl Strategy {
    /// `targets` must be some of one rack's `unavailable` nodes, and those at most the parity.
    pub(super) fn cheapest(shape: &Shape, targets: NodeSet, unavailable: NodeSet) -> Self {
        let host = shape.rack_of(targets.iter().next().expect("a repair has a target"));
        let lost = members(shape, host) & unavailable;
        let survivors = members(shape, host) - lost;
        let decode = |targets: NodeSet| {
            (!targets.is_empty()).then(|| Decode::new(shape, host, targets, unavailable))
        };

        let with_optimal =
            (1..=shape.optimal_repair_limit().min(lost.len())).rev().filter_map(|count| {
                let last: NodeSet = lost.iter().skip(lost.len() - count).collect();
                let optimal = Optimal::new(shape, host, last, unavailable)?;
                Some(Self { host, decode: decode(lost - last), optimal: Some(optimal), survivors })
            });
        with_optimal
            .chain([Self { host, decode: decode(targets), optimal: None, survivors }])
            .min_by_key(|strategy| strategy.cost(shape))
            .expect("a decode is always possible")
    }

    pub(super) fn name(&self) -> &'static str {
        match (&self.decode, &self.optimal) {
            (None, _) => "optimal",
            (_, None) => "decode",
            _ => "decode+optimal",
        }
    }

    pub(super) fn optimal_helped_by(&self, rack: usize) -> Option<&Optimal> {
        self.optimal.as_ref().filter(|optimal| optimal.helpers.contains(&rack))
    }

    pub(super) fn sent_rows(&self, shape: &Shape, rack: usize) -> usize {
        let decode = self.decode.as_ref().filter(|_| rack != self.host);
        let shards = decode
            .map_or(0, |decode| decode.sources_in(shape, rack).len().min(decode.targets.len()));
        shards * shape.rows()
            + self.optimal_helped_by(rack).map_or(0, |optimal| optimal.sent_rows(shape))
    }

    pub(super) fn access(&self, shape: &Shape, rack: usize, node: usize) -> Access {
        let decoded_from = self.decode.as_ref().is_some_and(|decode| decode.sources.contains(node));
        if decoded_from || self.survivors.contains(node) {
            return Access::Everything;
        }
        match (self.optimal_helped_by(rack), shape.family()) {
            (None, _) => Access::Nothing,
            (Some(_), Family::LowAccess | Family::OptimalAccess) => Access::BaseRows,
            (Some(_), Family::OptimalUpdate | Family::ScalarRs) => Access::Everything,
        }
    }

    pub(super) fn cost(&self, shape: &Shape) -> Cost {
        let rows = shape.rows();
        let mut cost = Cost::default();
        for rack in 0..shape.racks() {
            let sent_rows = self.sent_rows(shape, rack);
            cost.sent_rows += sent_rows;
            cost.busiest_rack_rows = cost.busiest_rack_rows.max(sent_rows);
            for node in shape.nodes_of(rack) {
                cost.read_rows += match self.access(shape, rack, node) {
                    Access::Nothing => 0,
                    Access::BaseRows => rows / shape.split(),
                    Access::Everything => rows,
                };
            }
        }
        cost
    }
}

/// The first step of the cheapest order in which to rebuild `wanted`, which is not empty.
pub(super) fn first_step(shape: &Shape, wanted: NodeSet, unavailable: NodeSet) -> NodeSet {
    let groups = by_rack(shape, wanted);
    let states =
        groups.iter().fold(1_usize, |states, group| states.saturating_mul(group.len() + 1));
    if groups.len() == 1 {
        wanted
    } else if states <= MAX_SEARCH_STATES {
        Search { shape, never_rebuilt: unavailable - wanted, known: HashMap::new() }
            .best(wanted)
            .first
    } else {
        let sent_per_node = |&group: &NodeSet| {
            Strategy::cheapest(shape, group, unavailable).cost(shape).sent_rows / group.len()
        };
        groups.into_iter().min_by_key(sent_per_node).unwrap_or(wanted)
    }
}

#[derive(Clone, Copy, Default)]
struct Order {
    sent_rows: usize,
    steps: usize,
    first: NodeSet,
}

struct Search<'a> {
    shape: &'a Shape,
    never_rebuilt: NodeSet,
    known: HashMap<NodeSet, Order>,
}

impl Search<'_> {
    fn best(&mut self, wanted: NodeSet) -> Order {
        if let Some(&order) = self.known.get(&wanted) {
            return order;
        }
        let shape = self.shape;
        // The nodes of a rack cost alike, so only how many of them go first matters.
        let steps = by_rack(shape, wanted).into_iter().flat_map(|group| {
            (1..=group.len()).map(move |count| group.iter().take(count).collect())
        });
        let orders = steps.map(|first| {
            let cost = Strategy::cheapest(shape, first, wanted | self.never_rebuilt).cost(shape);
            let rest = self.best(wanted - first);
            Order { sent_rows: cost.sent_rows + rest.sent_rows, steps: rest.steps + 1, first }
        });
        let best = orders.min_by_key(|order| (order.sent_rows, order.steps)).unwrap_or_default();
        self.known.insert(wanted, best);
        best
    }
}

pub(super) fn members(shape: &Shape, rack: usize) -> NodeSet {
    shape.nodes_of(rack).collect()
}

fn by_rack(shape: &Shape, nodes: NodeSet) -> Vec<NodeSet> {
    let groups = (0..shape.racks()).map(|rack| members(shape, rack) & nodes);
    groups.filter(|group| !group.is_empty()).collect()
}

/// Starts after the host, so that equally good helpers take turns.
fn other_racks(shape: &Shape, host: usize) -> impl Iterator<Item = usize> {
    (host + 1..shape.racks()).chain(0..host)
}
