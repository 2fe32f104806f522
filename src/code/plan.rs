//! A repair: what each rack reads, what the helpers send, and how the host finishes.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::construction::{Construction, Digits, Shard};
use super::figures::RepairFigures;
use super::strategy::{Access, Decode, Strategy};
use super::{CodeError, NodeSet, Shape};
use crate::gf::{Builder, Kernel, Program, Sum, Value};

/// The rows that a repair needs of one node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RowRead {
    /// The node's index in the stripe.
    pub node: usize,
    /// Ascending.
    pub rows: Vec<usize>,
}

struct RackPart {
    reads: Vec<RowRead>,
    sent_rows: usize,
    /// Compiled on first use, since a machine may only ever play one rack.
    program: OnceLock<Program>,
    sends_its_reads: OnceLock<bool>,
}

/// How to rebuild some nodes of one rack, the host. Made by [`Code::plan`](super::Code::plan).
///
/// Each of the [`helper_racks`](Self::helper_racks) turns its [`reads`](Self::reads) into
/// [`sums`](Self::sums), which are all that crosses racks. The host then calls
/// [`rebuild`](Self::rebuild).
pub struct RepairPlan {
    shape: Shape,
    construction: Arc<dyn Construction>,
    kernel: Kernel,
    targets: NodeSet,
    strategy: Strategy,
    figures: RepairFigures,
    helper_racks: Vec<usize>,
    parts: Vec<RackPart>,
}

impl RepairPlan {
    pub(super) fn new(
        shape: &Shape,
        construction: Arc<dyn Construction>,
        kernel: Kernel,
        targets: NodeSet,
        unavailable: NodeSet,
    ) -> Self {
        let strategy = Strategy::cheapest(shape, targets, unavailable);
        let read = |rack, node| {
            let rows = match strategy.access(shape, rack, node) {
                Access::Nothing => return None,
                Access::BaseRows => Digits::of(shape).base_rows(strategy.host).collect(),
                Access::Everything => (0..shape.rows()).collect(),
            };
            Some(RowRead { node, rows })
        };
        let part = |rack| RackPart {
            reads: shape.nodes_of(rack).filter_map(|node| read(rack, node)).collect(),
            sent_rows: strategy.sent_rows(shape, rack),
            program: OnceLock::new(),
            sends_its_reads: OnceLock::new(),
        };
        let parts: Vec<RackPart> = (0..shape.racks()).map(part).collect();
        Self {
            shape: shape.clone(),
            construction,
            kernel,
            targets,
            figures: shape.repair_figures_in(strategy.host),
            strategy,
            helper_racks: (0..shape.racks()).filter(|&rack| parts[rack].sent_rows > 0).collect(),
            parts,
        }
    }

    /// `optimal` for the family's own repair, `decode` for an erasure decode from racks' partial
    /// sums, or `decode+optimal` where a decode of some nodes lets the optimal repair finish.
    pub fn scheme(&self) -> &'static str {
        self.strategy.name()
    }

    /// The nodes that this plan rebuilds.
    pub fn targets(&self) -> NodeSet {
        self.targets
    }

    /// The rack of the targets.
    pub fn host_rack(&self) -> usize {
        self.strategy.host
    }

    /// The racks that send something, ascending.
    pub fn helper_racks(&self) -> &[usize] {
        &self.helper_racks
    }

    /// What a rack, be it the host, reads from its own nodes. It may be nothing.
    pub fn reads(&self, rack: usize) -> &[RowRead] {
        self.parts.get(rack).map_or(&[], |part| &part.reads)
    }

    /// How many rows a rack sends to the host.
    pub fn sent_rows(&self, rack: usize) -> usize {
        self.parts.get(rack).map_or(0, |part| part.sent_rows)
    }

    /// For comparison: the cut-set bound for one node of the host rack, in inter-rack bytes per
    /// repaired byte.
    pub fn bound(&self) -> f64 {
        self.figures.bound
    }

    /// For comparison: what plain Reed-Solomon sends for one node of the host rack, likewise.
    pub fn reed_solomon(&self) -> f64 {
        self.figures.reed_solomon
    }

    /// Computes what a helper rack sends. `inputs[i]` holds the rows of `reads(rack)[i]` one
    /// after another, and `out` has room for `sent_rows(rack)` rows.
    pub fn sums(&self, rack: usize, inputs: &[&[u8]], out: &mut [u8]) -> Result<(), CodeError> {
        if self.sent_rows(rack) == 0 {
            return Err(CodeError::NotAHelper(rack));
        }
        let program = self.parts[rack].program.get_or_init(|| self.compile_helper(rack));
        Ok(program.run(self.kernel, inputs, &mut [out])?)
    }

    /// Whether a helper's [`sums`](Self::sums) would only copy its one input, as those of a rack
    /// of one node do. That can then be sent as it is.
    pub fn sends_its_reads(&self, rack: usize) -> bool {
        let compare = || {
            let mut builder = Builder::new();
            let (stripe, read) = (self.declare_reads(&mut builder, rack), &self.reads(rack)[0]);
            let rows = read.rows.iter().map(|&row| stripe[read.node][row]);
            rows.eq(self.sent_values(&mut builder, rack, &stripe))
        };
        self.sent_rows(rack) > 0
            && self.reads(rack).len() == 1
            && *self.parts[rack].sends_its_reads.get_or_init(compare)
    }

    /// Rebuilds the targets. `local[i]` holds the rows of `reads(host_rack())[i]`, `sums` is in
    /// the order of `helper_racks()`, and `out` has a whole shard for each target, ascending.
    pub fn rebuild(
        &self,
        local: &[&[u8]],
        sums: &[&[u8]],
        out: &mut [&mut [u8]],
    ) -> Result<(), CodeError> {
        if sums.len() != self.helper_racks.len() {
            return Err(CodeError::WrongSizes);
        }
        let program = self.parts[self.host_rack()].program.get_or_init(|| self.compile_host());
        Ok(program.run(self.kernel, &[local, sums].concat(), out)?)
    }

    /// The stripe as one rack sees it: the rows it reads, and zeros elsewhere.
    fn declare_reads(&self, builder: &mut Builder, rack: usize) -> Vec<Shard> {
        let mut stripe = vec![vec![Value::ZERO; self.shape.rows()]; self.shape.nodes()];
        for read in self.reads(rack) {
            for (&row, value) in read.rows.iter().zip(builder.input(read.rows.len())) {
                stripe[read.node][row] = value;
            }
        }
        stripe
    }

    /// Decoding is linear, so decoding a part of the sources gives that part's share of the targets.
    fn share_of_targets(
        &self,
        builder: &mut Builder,
        decode: &Decode,
        stripe: &[Shard],
    ) -> Vec<Shard> {
        let mut stripe = stripe.to_vec();
        self.construction.solve(
            builder,
            &mut stripe,
            NodeSet::all(self.shape.nodes()) - decode.sources,
        );
        select(&stripe, decode.targets)
    }

    fn compile_helper(&self, rack: usize) -> Program {
        let mut builder = Builder::new();
        let stripe = self.declare_reads(&mut builder, rack);
        let sent = self.sent_values(&mut builder, rack, &stripe);
        builder.finish(&[sent])
    }

    fn sent_values(&self, builder: &mut Builder, rack: usize, stripe: &[Shard]) -> Vec<Value> {
        let mut sent = match &self.strategy.decode {
            None => Vec::new(),
            Some(decode) if decode.sends_raw(&self.shape, rack) => {
                select(stripe, decode.sources_in(&self.shape, rack)).concat()
            }
            Some(decode) => self.share_of_targets(builder, decode, stripe).concat(),
        };
        if let Some(optimal) = self.strategy.optimal_helped_by(rack) {
            sent.extend(self.construction.helper_sums(builder, optimal, rack, stripe));
        }
        sent
    }

    fn compile_host(&self) -> Program {
        let mut builder = Builder::new();
        let mut stripe = self.declare_reads(&mut builder, self.host_rack());
        let (mut for_decode, mut for_optimal) = (Vec::new(), Vec::new());
        for &rack in &self.helper_racks {
            let mut received = builder.input(self.sent_rows(rack));
            if let Some(optimal) = self.strategy.optimal_helped_by(rack) {
                for_optimal
                    .push(received.split_off(received.len() - optimal.sent_rows(&self.shape)));
            }
            for_decode.push(received);
        }
        if let Some(decode) = &self.strategy.decode {
            self.finish_decode(&mut builder, decode, &for_decode, &mut stripe);
        }
        if let Some(optimal) = &self.strategy.optimal {
            self.construction.regenerate(&mut builder, optimal, &for_optimal, &mut stripe);
        }
        builder.finish(&select(&stripe, self.targets))
    }

    fn finish_decode(
        &self,
        builder: &mut Builder,
        decode: &Decode,
        received: &[Vec<Value>],
        stripe: &mut [Shard],
    ) {
        let rows = self.shape.rows();
        let mut shares = Vec::new();
        for (&rack, received) in self.helper_racks.iter().zip(received) {
            if decode.sends_raw(&self.shape, rack) {
                for (node, shard) in
                    decode.sources_in(&self.shape, rack).iter().zip(received.chunks(rows))
                {
                    stripe[node] = shard.to_vec();
                }
            } else {
                shares.push(received);
            }
        }
        let own_share = self.share_of_targets(builder, decode, stripe).concat();
        shares.push(&own_share);
        for (position, node) in decode.targets.iter().enumerate() {
            let total =
                |row| shares.iter().map(|share| (1, share[position * rows + row])).collect::<Sum>();
            stripe[node] = (0..rows).map(|row| builder.compute(total(row))).collect();
        }
    }
}

fn select(stripe: &[Shard], nodes: NodeSet) -> Vec<Shard> {
    nodes.iter().map(|node| stripe[node].clone()).collect()
}

impl fmt::Debug for RepairPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RepairPlan")
            .field("targets", &self.targets)
            .field("strategy", &self.strategy)
            .finish_non_exhaustive()
    }
}
