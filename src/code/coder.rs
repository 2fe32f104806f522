//! A shape made ready to encode and repair.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::construction::{Construction, construct};
use super::strategy::{first_step, members};
use super::{CodeError, NodeSet, RepairPlan, Shape};
use crate::gf::{Builder, Kernel, Program, Value};

const SHARED_CODES: NonZeroUsize = NonZeroUsize::new(16).unwrap();
/// A plan's size grows with the rows of a stripe, so a code keeps plans for this many in all.
const PLANNED_ROWS: usize = 1 << 16;

/// An erasure code. One value serves any number of threads, stripes and row widths.
pub struct Code {
    shape: Shape,
    construction: Arc<dyn Construction>,
    kernel: Kernel,
    encoder: OnceLock<Program>,
    plans: Mutex<LruCache<(NodeSet, NodeSet), Arc<RepairPlan>>>,
}

impl Code {
    /// The code of a shape, from a small cache that the whole process shares.
    pub fn shared(shape: &Shape) -> Arc<Self> {
        static CODES: LazyLock<Mutex<LruCache<Shape, Arc<Code>>>> =
            LazyLock::new(|| Mutex::new(LruCache::new(SHARED_CODES)));
        let build = || Arc::new(Self::with_kernel(shape, Kernel::fastest()));
        Arc::clone(CODES.lock().get_or_insert_ref(shape, build))
    }

    /// A code of its own that runs on the given instruction set, for tests and measurements.
    pub fn with_kernel(shape: &Shape, kernel: Kernel) -> Self {
        let plans =
            NonZeroUsize::MIN.saturating_add(PLANNED_ROWS / (shape.rows().max(16) * shape.nodes()));
        Self {
            shape: shape.clone(),
            construction: construct(shape),
            kernel,
            encoder: OnceLock::new(),
            plans: Mutex::new(LruCache::new(plans)),
        }
    }

    /// The shape that this code was built for.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// Overwrites the parity shards of a stripe. All shards have one length, a multiple of
    /// [`Shape::rows`].
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), CodeError> {
        let encoder = self.encoder.get_or_init(|| self.compile_encoder());
        Ok(encoder.run(self.kernel, data, parity)?)
    }

    /// The cheapest way to rebuild `targets`, which lie in one rack, without reading them or
    /// `unavailable`.
    ///
    /// The plan depends on nothing but the shape and these two sets, so racks that each compute
    /// it agree. Plans are cached.
    pub fn plan(
        &self,
        targets: NodeSet,
        unavailable: NodeSet,
    ) -> Result<Arc<RepairPlan>, CodeError> {
        let unavailable = unavailable | targets;
        if let Some(plan) = self.plans.lock().get(&(targets, unavailable)) {
            return Ok(Arc::clone(plan));
        }
        self.check_recoverable(unavailable)?;
        let host = targets.iter().next().map(|node| self.shape.rack_of(node));
        if host.is_none_or(|host| !(targets - members(&self.shape, host)).is_empty()) {
            return Err(CodeError::BadTargets(targets));
        }
        let construction = Arc::clone(&self.construction);
        let plan =
            Arc::new(RepairPlan::new(&self.shape, construction, self.kernel, targets, unavailable));
        self.plans.lock().put((targets, unavailable), Arc::clone(&plan));
        Ok(plan)
    }

    /// The targets to [`plan`](Self::plan) first, so that rebuilding all of `wanted` step by step
    /// sends the least. Each step must be written back before the next, which may read it.
    ///
    /// The order is the best one for up to eight nodes, and may be greedy beyond. It is empty
    /// only if `wanted` is.
    pub fn next_targets(
        &self,
        wanted: NodeSet,
        unavailable: NodeSet,
    ) -> Result<NodeSet, CodeError> {
        let unavailable = unavailable | wanted;
        self.check_recoverable(unavailable)?;
        Ok(if wanted.len() <= 1 { wanted } else { first_step(&self.shape, wanted, unavailable) })
    }

    fn check_recoverable(&self, unavailable: NodeSet) -> Result<(), CodeError> {
        let (nodes, parity) = (self.shape.nodes(), self.shape.parity());
        if let Some(node) = unavailable.iter().find(|&node| node >= nodes) {
            return Err(CodeError::NoSuchNode { node, nodes });
        }
        match unavailable.len() {
            lost if lost > parity => Err(CodeError::TooManyLost { lost, parity }),
            _ => Ok(()),
        }
    }

    fn compile_encoder(&self) -> Program {
        let (data_nodes, nodes, rows) =
            (self.shape.data_nodes(), self.shape.nodes(), self.shape.rows());
        let mut builder = Builder::new();
        let mut stripe: Vec<_> = (0..data_nodes).map(|_| builder.input(rows)).collect();
        stripe.resize(nodes, vec![Value::ZERO; rows]);
        self.construction.encode(&mut builder, &mut stripe, (data_nodes..nodes).collect());
        builder.finish(&stripe[data_nodes..])
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Code")
            .field("shape", &self.shape)
            .field("kernel", &self.kernel)
            .finish_non_exhaustive()
    }
}
