//! The loops that touch stored bytes, written once over [`Lanes`] and chosen by CPU at run time.

mod dot;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod tables;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::sync::LazyLock;

pub(super) use dot::{Dot, MAX_OUTPUTS};

/// A vector of field elements. Every method needs the CPU features of its type.
trait Lanes: Copy {
    const BYTES: usize;
    /// A coefficient, ready to multiply by.
    type Coefficient: Copy;
    /// A vector, ready to be multiplied by several coefficients.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn coefficient(value: u8) -> Self::Coefficient;
    unsafe fn factor(self) -> Self::Factor;
    unsafe fn mul(factor: Self::Factor, coefficient: Self::Coefficient) -> Self;
}

/// The loops, compiled for one instruction set.
struct Loops {
    name: &'static str,
    vector_bytes: usize,
    is_supported: fn() -> bool,
    dot: unsafe fn(&Dot, usize),
}

/// Compiles the loops for `$lanes`, working on `$unroll` vectors at a time.
macro_rules! loops {
    ($name:literal, $lanes:ty, $unroll:literal $(, $detected:ident: $($feature:tt),+)?) => {{
        $($(#[target_feature(enable = $feature)])+)?
        unsafe fn dot(job: &super::Dot, columns: usize) {
            // SAFETY: the caller's promises are passed on, and the features of `$lanes` are enabled.
            unsafe { job.run::<$lanes, $unroll>(columns) }
        }
        super::Loops {
            name: $name,
            vector_bytes: <$lanes as super::Lanes>::BYTES,
            is_supported: || true $($(&& std::arch::$detected!($feature))+)?,
            dot,
        }
    }};
}
use loops;

/// What this CPU can run, fastest first. The last is the portable one.
static SUPPORTED: LazyLock<Vec<&Loops>> = LazyLock::new(|| {
    let mut all: Vec<&Loops> = Vec::new();
    #[cfg(target_arch = "x86_64")]
    all.extend(&x86::LOOPS);
    #[cfg(target_arch = "aarch64")]
    all.push(&neon::LOOPS);
    all.push(&portable::LOOPS);
    all.retain(|loops| (loops.is_supported)());
    all
});

/// An instruction set that this CPU can code with. All give the same bytes.
#[derive(Clone, Copy)]
pub struct Kernel(&'static Loops);

impl Kernel {
    /// The kernel that is used unless another is asked for.
    pub fn fastest() -> Self {
        Self(SUPPORTED[0])
    }

    /// Every kernel that this CPU can run, from the fastest to the portable one.
    pub fn supported() -> impl Iterator<Item = Self> {
        SUPPORTED.iter().map(|&loops| Self(loops))
    }

    /// A short name such as `avx2`.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// This kernel, or a narrower one if `columns` would not fill one of its vectors.
    pub(super) fn for_width(self, columns: usize) -> Self {
        let fits = |kernel: &Self| kernel.0.vector_bytes <= columns;
        Some(self)
            .filter(fits)
            .or_else(|| Self::supported().find(fits))
            .unwrap_or(self)
    }

    /// # Safety
    /// Each row of `job` must be valid for `columns` bytes, and no output may overlap another row.
    pub(super) unsafe fn dot(self, job: &Dot, columns: usize) {
        assert!(columns >= self.0.vector_bytes);
        // SAFETY: a `Kernel` exists only for supported loops; the caller vouches for the rows.
        unsafe { (self.0.dot)(job, columns) }
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
