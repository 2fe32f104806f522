//! The contestants. Each prepares its tables and plans once, outside the measurement.

use std::ffi::c_int;

use anyhow::{Context, Result};
use libloading::Library;
use rackfs::code::{Code, Kernel, NodeSet, Shape};
use rusty_erasure::{DecodePlan, Matrix};

/// Lets the peers list their shards on the stack.
const MAX_NODES: usize = 24;

pub trait Coder {
    fn name(&self) -> String;
    fn encode(&mut self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<()>;
    /// Does all the arithmetic of rebuilding `stripe[lost]`.
    fn repair(&mut self, stripe: &[&[u8]], lost: usize, out: &mut [u8]) -> Result<()>;
}

pub struct Rackfs {
    code: Code,
    sums: Vec<u8>,
}

impl Rackfs {
    pub fn new(shape: &Shape, kernel: Kernel) -> Self {
        Self { code: Code::with_kernel(shape, kernel), sums: Vec::new() }
    }
}

impl Coder for Rackfs {
    fn name(&self) -> String {
        "rackfs".into()
    }

    fn encode(&mut self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<()> {
        Ok(self.code.encode(data, parity)?)
    }

    /// Every helper's sums and then the host's part. A disk delivers the wanted rows side by side,
    /// so the start of a shard stands in for them: speed does not depend on the bytes.
    fn repair(&mut self, stripe: &[&[u8]], lost: usize, out: &mut [u8]) -> Result<()> {
        let width = out.len() / self.code.shape().rows();
        let plan = self.code.plan(NodeSet::single(lost), NodeSet::default())?;
        let read = |rack| {
            Vec::from_iter(
                plan.reads(rack).iter().map(|read| &stripe[read.node][..read.rows.len() * width]),
            )
        };

        self.sums.resize(self.sums.len().max((plan.helper_racks().len() + 1) * out.len()), 0);
        let aligned_like_the_shards =
            out.as_ptr().addr().wrapping_sub(self.sums.as_ptr().addr()) % 64;
        let mut room = &mut self.sums[aligned_like_the_shards..];
        let mut sums = Vec::new();
        for &rack in plan.helper_racks() {
            if plan.sends_its_reads(rack) {
                sums.extend(read(rack));
                continue;
            }
            let sent = room
                .split_off_mut(..plan.sent_rows(rack) * width)
                .context("no room for the sums")?;
            plan.sums(rack, &read(rack), sent)?;
            sums.push(&*sent);
        }
        Ok(plan.rebuild(&read(plan.host_rack()), &sums, &mut [out])?)
    }
}

pub struct RustyErasure {
    coder: rusty_erasure::Coder,
    plans: Vec<DecodePlan>,
}

impl RustyErasure {
    pub fn new(shape: &Shape, kernel: Option<&str>) -> Result<Self> {
        let name = match kernel {
            Some("portable") => "scalar",
            Some(name @ ("ssse3" | "avx2")) => name,
            _ => "auto",
        };
        let kernels =
            rusty_erasure::kernels_named(name).context("rusty_erasure lacks that kernel")?;
        let (matrix, nodes) = (Matrix::cauchy(shape.data_nodes(), shape.parity())?, shape.nodes());
        let coder = rusty_erasure::Coder::with_kernels(matrix, kernels)?;
        let plan =
            |lost| coder.decode_plan(&Vec::from_iter((0..nodes).map(|node| node != lost)), &[lost]);
        let plans = (0..nodes).map(plan).collect::<Result<_, _>>()?;
        Ok(Self { coder, plans })
    }
}

impl Coder for RustyErasure {
    fn name(&self) -> String {
        format!("rusty_erasure {}", self.coder.kernels().name)
    }

    fn encode(&mut self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<()> {
        Ok(self.coder.encode(data, parity)?)
    }

    fn repair(&mut self, stripe: &[&[u8]], lost: usize, out: &mut [u8]) -> Result<()> {
        let shards: [_; MAX_NODES] =
            std::array::from_fn(|node| stripe.get(node).copied().filter(|_| node != lost));
        Ok(self.coder.recover_with(&self.plans[lost], &shards[..stripe.len()], &mut [out])?)
    }
}

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

/// Loaded at run time, so that building and testing need no C library.
pub struct IsaL {
    symbol: &'static str,
    encode_data: EncodeData,
    data_nodes: usize,
    tables: Vec<u8>,
    _library: Library,
}

impl IsaL {
    pub fn load(shape: &Shape, kernel: Option<&str>) -> Result<Self> {
        let symbol = match kernel {
            Some("portable") => "ec_encode_data_base",
            Some("ssse3") => "ec_encode_data_sse",
            Some("avx2" | "gfni-avx2") => "ec_encode_data_avx2",
            _ => "ec_encode_data",
        };
        let (data_nodes, parity) = (shape.data_nodes(), shape.parity());
        let matrix = Matrix::cauchy(data_nodes, parity)?;
        let mut tables = vec![0; 32 * data_nodes * parity];
        // SAFETY: the types are those of ISA-L's erasure_code.h, which asks for 32 bytes of tables
        // for each coefficient. The library is kept for as long as its function.
        unsafe {
            let library =
                Library::new("libisal.so.2").context("cannot load ISA-L; install libisal2")?;
            let init_tables = library.get::<InitTables>("ec_init_tables")?;
            init_tables(
                data_nodes as c_int,
                parity as c_int,
                matrix.parity_bytes().as_ptr(),
                tables.as_mut_ptr(),
            );
            Ok(Self {
                symbol,
                encode_data: *library.get(symbol)?,
                data_nodes,
                tables,
                _library: library,
            })
        }
    }
}

impl Coder for IsaL {
    fn name(&self) -> String {
        format!("ISA-L {}", self.symbol)
    }

    fn encode(&mut self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<()> {
        let length = data[0].len();
        assert!(data.len() == self.data_nodes && data.iter().all(|shard| shard.len() == length));
        assert!(32 * data.len() * parity.len() <= self.tables.len());
        assert!(parity.iter().all(|shard| shard.len() == length));
        let inputs: Vec<_> = data.iter().map(|shard| shard.as_ptr()).collect();
        let outputs: Vec<_> = parity.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        // SAFETY: the counts, the lengths and the size of the tables were checked above.
        unsafe {
            (self.encode_data)(
                length.try_into()?,
                data.len() as c_int,
                outputs.len() as c_int,
                self.tables.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            );
        }
        Ok(())
    }

    /// ISA-L rebuilds by encoding one output from k survivors, at a speed that does not depend on
    /// the coefficients.
    fn repair(&mut self, stripe: &[&[u8]], lost: usize, out: &mut [u8]) -> Result<()> {
        let survivors: [_; MAX_NODES] = std::array::from_fn(|i| {
            stripe.get(i + usize::from(i >= lost)).copied().unwrap_or_default()
        });
        self.encode(&survivors[..self.data_nodes], &mut [out])
    }
}
