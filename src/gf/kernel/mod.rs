//! The loops that touch stored bytes, written once over [`Lanes`] and chosen by CPU at run time.

mod dot;
mod groups;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod tables;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::sync::{Arc, LazyLock};

pub(super) use dot::Dot;
pub(super) use tables::{Multiplier, multiplier};

use super::word::{Layout, Word};

/// More accumulators than this would not fit in sixteen vector registers.
pub(super) const MAX_OUTPUTS: usize = 4;
pub(super) const CACHE_LINE_BYTES: usize = 64;

/// Which loop a call is for, and its arguments other than rows. Its module says what they mean.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Dot(Dot),
    Groups { word: Arc<Word>, kept: u64 },
}

/// The rows of a call.
pub(super) struct Call<'a> {
    pub outputs: &'a [*mut u8],
    pub factors: &'a [*mut u8],
    pub addends: &'a [*mut u8],
}

/// The loops, compiled for one instruction set.
struct Loops {
    name: &'static str,
    vector_bytes: usize,
    is_supported: fn() -> bool,
    dot: unsafe fn(&Call, &Dot, usize),
    groups: fn(Layout, usize) -> Option<groups::Loop>,
}

/// Compiles the loops for `$lanes`, each unrolled to the given multiple of it.
macro_rules! loops {
    ($name:literal, $lanes:ty, dot: $dot:ty, groups: $groups:ty $(, $detected:ident: $($feature:tt),+)?) => {{
        $($(#[target_feature(enable = $feature)])+)?
        unsafe fn dot(call: &super::Call, dot: &super::Dot, columns: usize) {
            // SAFETY: the caller's promises are passed on, and the features of `$lanes` are enabled.
            unsafe { super::dot::run::<$lanes, $dot>(call, dot, columns) }
        }
        struct Target;
        impl super::groups::Target for Target {
            type Narrow = $lanes;
            type Wide = $groups;

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn run<V: Lanes, const SIZE: usize, const PARITY: usize, const KNOWN: usize>(
                call: &super::Call,
                word: &super::Word,
                kept: u64,
                columns: usize,
            ) {
                // SAFETY: as above.
                unsafe { super::groups::run::<Self, V, SIZE, PARITY, KNOWN>(call, word, kept, columns) }
            }
        }
        super::Loops {
            name: $name,
            vector_bytes: <$lanes as super::lanes::Lanes>::BYTES,
            is_supported: || true $($(&& std::arch::$detected!($feature))+)?,
            dot,
            groups: super::groups::select::<Target>,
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

/// Whether the kernels can solve such a word. They all have the same loops.
pub(super) fn has_loop_for(layout: Layout) -> bool {
    (portable::LOOPS.groups)(layout, 1).is_some()
}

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
        Some(self).filter(fits).or_else(|| Self::supported().find(fits)).unwrap_or(self)
    }

    /// # Safety
    /// Each row of `call` must be valid for `columns` bytes, and no output may overlap another row.
    pub(super) unsafe fn run(self, form: &Form, call: &Call, columns: usize) {
        assert!(columns >= self.0.vector_bytes);
        // SAFETY: a `Kernel` exists only for supported loops; the caller vouches for the rows.
        unsafe {
            match form {
                Form::Dot(dot) => (self.0.dot)(call, dot, columns),
                Form::Groups { word, kept } => {
                    let run = (self.0.groups)(word.layout, columns).expect("a word has a loop");
                    run(call, word, *kept, columns)
                }
            }
        }
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
