//! The contestants. Each prepares its tables and plans once, outside the measurement.

use std::ffi::c_int;

use anyhow::{Context, Result};
use libloading::Library;
use rackfs::code::{Code, Kernel, NodeSet, Shape};
use rusty_erasure::{DecodePlan, Matrix};

const DATA: usize = 8;
const PARITY: usize = 4;
const NODES: usize = DATA + PARITY;

pub trait Coder {
    fn name(&self) -> String;
    fn encode(&mut self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<()>;
    /// Does all the arithmetic of rebuilding `stripe[lost]`.
    fn repair(&mut self, stripe: &[&[u8]], lost: usize, out: &mut [u8]) -> Result<()>;

    fn nodes(&self) -> usize {
        NODES
    }

    fn data_nodes(&self) -> usize {
        DATA
    }

    /// Shards are rounded up to a multiple of this.
    fn granule(&self) -> usize {
        1
    }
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
        let shape = self.code.shape();
        format!("{} {}×{}", shape.family(), shape.racks(), shape.rack_sizes()[0])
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
            let sent = room
                .split_off_mut(..plan.sent_rows(rack) * width)
                .context("no room for the sums")?;
            plan.sums(rack, &read(rack), sent)?;
            sums.push(&*sent);
        }
        Ok(plan.rebuild(&read(plan.host_rack()), &sums, &mut [out])?)
    }

    fn nodes(&self) -> usize {
        self.code.shape().nodes()
    }

    fn data_nodes(&self) -> usize {
        self.code.shape().data_nodes()
    }

    fn granule(&self) -> usize {
        self.code.shape().rows() * 64
    }
}

pub struct RustyErasure {
    coder: rusty_erasure::Coder,
    plans: Vec<DecodePlan>,
}

impl RustyErasure {
    pub fn new(kernel: Option<&str>) -> Result<Self> {
        let name = match kernel {
            Some("portable") => "scalar",
            Some(name @ ("ssse3" | "avx2")) => name,
            _ => "auto",
        };
        let kernels =
            rusty_erasure::kernels_named(name).context("rusty_erasure lacks that kernel")?;
        let coder = rusty_erasure::Coder::with_kernels(Matrix::cauchy(DATA, PARITY)?, kernels)?;
        let plan =
            |lost| coder.decode_plan(&Vec::from_iter((0..NODES).map(|node| node != lost)), &[lost]);
        let plans = (0..NODES).map(plan).collect::<Result<_, _>>()?;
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
        let shards: [_; NODES] = std::array::from_fn(|node| (node != lost).then_some(stripe[node]));
        Ok(self.coder.recover_with(&self.plans[lost], &shards, &mut [out])?)
    }
}

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

/// Loaded at run time, so that building and testing need no C library.
pub struct IsaL {
    symbol: &'static str,
    encode_data: EncodeData,
    tables: Vec<u8>,
    _library: Library,
}

impl IsaL {
    pub fn load(kernel: Option<&str>) -> Result<Self> {
        let symbol = match kernel {
            Some("portable") => "ec_encode_data_base",
            Some("ssse3") => "ec_encode_data_sse",
            Some("avx2" | "gfni-avx2") => "ec_encode_data_avx2",
            _ => "ec_encode_data",
        };
        let matrix = Matrix::cauchy(DATA, PARITY)?;
        let mut tables = vec![0; 32 * DATA * PARITY];
        // SAFETY: the types are those of ISA-L's erasure_code.h, which asks for 32 bytes of tables
        // for each coefficient. The library is kept for as long as its function.
        unsafe {
            let library =
                Library::new("libisal.so.2").context("cannot load ISA-L; install libisal2")?;
            let init_tables = library.get::<InitTables>("ec_init_tables")?;
            init_tables(
                DATA as c_int,
                PARITY as c_int,
                matrix.parity_bytes().as_ptr(),
                tables.as_mut_ptr(),
            );
            Ok(Self { symbol, encode_data: *library.get(symbol)?, tables, _library: library })
        }
    }
}

impl Coder for IsaL {
    fn name(&self) -> String {
        format!("ISA-L {}", self.symbol)
    }

    fn encode(&mut self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<()> {
        let length = data[0].len();
        assert!(data.len() == DATA && data.iter().all(|shard| shard.len() == length));
        assert!(parity.len() <= PARITY && parity.iter().all(|shard| shard.len() == length));
        let inputs: Vec<_> = data.iter().map(|shard| shard.as_ptr()).collect();
        let outputs: Vec<_> = parity.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        // SAFETY: the counts and lengths were checked above, and the tables cover `PARITY` outputs.
        unsafe {
            (self.encode_data)(
                length.try_into()?,
                DATA as c_int,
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
        let survivors: [_; DATA] = std::array::from_fn(|i| stripe[i + usize::from(i >= lost)]);
        self.encode(&survivors, &mut [out])
    }
}
