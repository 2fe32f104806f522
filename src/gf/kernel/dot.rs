//! The general loop: outputᵢ = Σⱼ coefficientⱼᵢ · factorⱼ + the addends of outputᵢ.

// Indexed loops over constant ranges unroll into registers even in lightly optimised builds.
#![expect(clippy::needless_range_loop)]

use super::lanes::{Lanes, Twice};
use super::{Call, MAX_OUTPUTS, PREFETCH_BYTES, multiplier};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::gf) struct Dot {
    /// Factor by factor, one for each output.
    pub coefficients: Box<[u8]>,
    /// How many each output has. They are listed output by output.
    pub addends: [usize; MAX_OUTPUTS],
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
            1 => sweep::<V, Wide, Twice<Twice<Wide>>, 1>(call, dot, columns),
            2 => sweep::<V, Wide, Twice<Wide>, 2>(call, dot, columns),
            3 => sweep::<V, Wide, Wide, 3>(call, dot, columns),
            _ => sweep::<V, Wide, Wide, MAX_OUTPUTS>(call, dot, columns),
        }
    }
}

/// # Safety
/// As for [`run`].
#[inline(always)]
unsafe fn sweep<V: Lanes, Wide: Lanes, Widest: Lanes, const OUTPUTS: usize>(
    call: &Call,
    dot: &Dot,
    columns: usize,
) {
    let mut at = 0;
    while Widest::BYTES > Wide::BYTES && at + Widest::BYTES <= columns {
        // SAFETY: this vector ends within `columns`.
        unsafe { vector::<Widest, OUTPUTS>(call, dot, at) };
        at += Widest::BYTES;
    }
    while at + Wide::BYTES <= columns {
        // SAFETY: this vector ends within `columns`.
        unsafe { vector::<Wide, OUTPUTS>(call, dot, at) };
        at += Wide::BYTES;
    }
    while at < columns {
        // SAFETY: the last vector is moved back to end at `columns`. Computing some columns
        // twice is harmless, because no output is an operand.
        unsafe { vector::<V, OUTPUTS>(call, dot, at.min(columns - V::BYTES)) };
        at += V::BYTES;
    }
}

/// # Safety
/// The CPU must support `V`, and a vector at `at` must lie within every row.
#[inline(always)]
unsafe fn vector<V: Lanes, const OUTPUTS: usize>(call: &Call, dot: &Dot, at: usize) {
    let address = |row: *mut u8| {
        // With few outputs the processor runs far enough ahead by itself, and hints only cost.
        if OUTPUTS > 2 {
            V::prefetch(row.wrapping_add(at).wrapping_add(PREFETCH_BYTES));
        }
        row.wrapping_add(at)
    };
    let (coefficients, _) = dot.coefficients.as_chunks::<OUTPUTS>();
    // SAFETY: the caller has the CPU features, and keeps a vector at `at` within every row.
    unsafe {
        let mut sums = [V::zero(); OUTPUTS];
        for (&row, coefficients) in call.factors.iter().zip(coefficients) {
            let factor = V::load(address(row)).factor();
            for output in 0..OUTPUTS {
                sums[output] = sums[output]
                    .xor(V::mul(factor, V::coefficient(multiplier(coefficients[output]))));
            }
        }
        let mut addends = call.addends;
        for output in 0..OUTPUTS {
            let own;
            (own, addends) = addends.split_at(dot.addends[output]);
            let mut sum = sums[output];
            for &row in own {
                sum = sum.xor(V::load(address(row)));
            }
            sum.store(address(call.outputs[output]));
        }
    }
}
