//! The general loop: outputᵢ = Σⱼ coefficientⱼᵢ · factorⱼ + the addends of outputᵢ.

// Indexed loops over constant ranges unroll into registers even in lightly optimised builds.
#![expect(clippy::needless_range_loop)]

use super::lanes::{Lanes, Twice};
use super::{Call, MAX_OUTPUTS, multiplier};

/// How far ahead of itself the loop asks for its rows.
const PREFETCH_BYTES: usize = 768;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::gf) struct Dot {
    /// Factor by factor, one for each output.
    coefficients: Box<[u8]>,
    /// How many each output has. They are listed output by output.
    addends: [usize; MAX_OUTPUTS],
    /// Whether each factor has two coefficients that differ by 1, so that one product serves both.
    /// It is so for two unknowns of a word whose symbols add up to zero, as in most repairs.
    is_twinned: bool,
}

impl Dot {
    pub(in crate::gf) fn new(
        outputs: usize,
        coefficients: Vec<u8>,
        addends: [usize; MAX_OUTPUTS],
    ) -> Self {
        let is_twinned = outputs == 2 && coefficients.as_chunks().0.iter().all(|[a, b]| a ^ b == 1);
        Self { coefficients: coefficients.into(), addends, is_twinned }
    }
}

/// `Wide` is as many `V` as leave registers for four outputs. Fewer outputs take more at a
/// time, because caches deliver long runs of one row faster than short runs of many.
///
/// # Safety
/// As for `Kernel::run`; also the CPU must support `V`, and `columns` must fill one.
#[inline(always)]
pub(super) unsafe fn run<V: Lanes, Wide: Lanes>(call: &Call, dot: &Dot, columns: usize) {
    // SAFETY: the caller's promises are passed on.
    unsafe {
        match call.outputs.len() {
            1 => sweep::<V, Wide, Twice<Twice<Wide>>, 1, false>(call, dot, columns),
            2 if dot.is_twinned => sweep::<V, Wide, Twice<Wide>, 2, true>(call, dot, columns),
            2 => sweep::<V, Wide, Twice<Wide>, 2, false>(call, dot, columns),
            3 => sweep::<V, Wide, Wide, 3, false>(call, dot, columns),
            _ => sweep::<V, Wide, Wide, MAX_OUTPUTS, false>(call, dot, columns),
        }
    }
}

/// # Safety
/// As for [`run`].
#[inline(always)]
unsafe fn sweep<V: Lanes, Wide: Lanes, Widest: Lanes, const OUTPUTS: usize, const TWINNED: bool>(
    call: &Call,
    dot: &Dot,
    columns: usize,
) {
    let rows = Rows::<OUTPUTS, TWINNED>::new(call, dot);
    let mut at = 0;
    if Widest::BYTES > Wide::BYTES {
        // Memory delivers one or two streams well below its full speed, so a sum of so few rows
        // works on several parts of them at once.
        let parts = match (OUTPUTS, call.factors.len() + call.addends.len()) {
            (1, 1) => 4,
            (1, 2) => 2,
            _ => 1,
        };
        let part_bytes = columns / Widest::BYTES / parts * Widest::BYTES;
        for offset in (0..part_bytes).step_by(Widest::BYTES) {
            for part in 0..parts {
                // SAFETY: this vector ends within its part, and the parts within `columns`.
                unsafe { rows.vector::<Widest>(part * part_bytes + offset) };
            }
        }
        at = parts * part_bytes;
    }
    while at + Wide::BYTES <= columns {
        // SAFETY: this vector ends within `columns`.
        unsafe { rows.vector::<Wide>(at) };
        at += Wide::BYTES;
    }
    while at < columns {
        // SAFETY: the last vector is moved back to end at `columns`. Computing some columns
        // twice is harmless, because no output is an operand.
        unsafe { rows.vector::<V>(at.min(columns - V::BYTES)) };
        at += V::BYTES;
    }
}

/// A call, taken apart once so that the loop has nothing left to check.
struct Rows<'a, const OUTPUTS: usize, const TWINNED: bool> {
    factors: &'a [*mut u8],
    coefficients: &'a [[u8; OUTPUTS]],
    addends: [&'a [*mut u8]; OUTPUTS],
    outputs: [*mut u8; OUTPUTS],
}

impl<'a, const OUTPUTS: usize, const TWINNED: bool> Rows<'a, OUTPUTS, TWINNED> {
    #[inline(always)]
    fn new(call: &Call<'a>, dot: &'a Dot) -> Self {
        let (mut addends, mut others) = ([call.addends; OUTPUTS], call.addends);
        for output in 0..OUTPUTS {
            (addends[output], others) = others.split_at(dot.addends[output]);
        }
        Self {
            factors: call.factors,
            coefficients: &dot.coefficients.as_chunks().0[..call.factors.len()],
            addends,
            outputs: call.outputs.try_into().expect("the loop was chosen by its outputs"),
        }
    }

    /// # Safety
    /// The CPU must support `V`, and a vector at `at` must lie within every row.
    #[inline(always)]
    unsafe fn vector<V: Lanes>(&self, at: usize) {
        let address = |row: *mut u8| {
            // With few outputs the processor runs far enough ahead by itself, and hints only cost.
            if OUTPUTS > 2 {
                V::prefetch(row.wrapping_add(at).wrapping_add(PREFETCH_BYTES));
            }
            row.wrapping_add(at)
        };
        // SAFETY: the caller has the CPU features, and keeps a vector at `at` within every row.
        unsafe {
            let mut sums = [V::zero(); OUTPUTS];
            for (&row, coefficients) in self.factors.iter().zip(self.coefficients) {
                let value = V::load(address(row));
                let factor = value.factor();
                for output in 0..OUTPUTS {
                    let term = if TWINNED && output == 1 {
                        value
                    } else {
                        V::mul(factor, V::coefficient(multiplier(coefficients[output])))
                    };
                    sums[output] = sums[output].xor(term);
                }
            }
            if TWINNED {
                sums[1] = sums[1].xor(sums[0]);
            }
            for output in 0..OUTPUTS {
                let mut sum = sums[output];
                for &row in self.addends[output] {
                    sum = sum.xor(V::load(address(row)));
                }
                sum.store(address(self.outputs[output]));
            }
        }
    }
}
