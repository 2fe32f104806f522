//! The general loop: outputᵢ = Σⱼ coefficientⱼᵢ · factorⱼ + the addends of outputᵢ.

// Indexed loops over constant ranges unroll into registers even in lightly optimised builds.
#![expect(clippy::needless_range_loop)]

use super::Lanes;

/// More accumulators than this would not fit in sixteen vector registers.
pub(in crate::gf) const MAX_OUTPUTS: usize = 4;

pub(in crate::gf) struct Dot<'a> {
    pub outputs: &'a [*mut u8],
    pub factors: &'a [*mut u8],
    /// For each factor, one for each output.
    pub coefficients: &'a [u8],
    /// Rows that are added to one output as they are, those of the first output first.
    pub addends: &'a [*mut u8],
    pub addend_counts: [usize; MAX_OUTPUTS],
}

impl Dot<'_> {
    /// # Safety
    /// As for `Kernel::dot`; also the CPU must support `V`, and `columns` must fill a vector.
    #[inline(always)]
    pub(super) unsafe fn run<V: Lanes, const UNROLL: usize>(&self, columns: usize) {
        // SAFETY: the caller's promises are passed on.
        unsafe {
            match self.outputs.len() {
                1 => self.sweep::<V, 1, UNROLL>(columns),
                2 => self.sweep::<V, 2, UNROLL>(columns),
                3 => self.sweep::<V, 3, UNROLL>(columns),
                _ => self.sweep::<V, MAX_OUTPUTS, UNROLL>(columns),
            }
        }
    }

    #[inline(always)]
    unsafe fn sweep<V: Lanes, const OUTPUTS: usize, const UNROLL: usize>(&self, columns: usize) {
        let mut at = 0;
        while at + UNROLL * V::BYTES <= columns {
            // SAFETY: these vectors end within `columns`.
            unsafe { self.vectors::<V, OUTPUTS, UNROLL>(at) };
            at += UNROLL * V::BYTES;
        }
        while at < columns {
            // SAFETY: the last vector is moved back to end at `columns`. Computing some columns
            // twice is harmless, because no output is an operand.
            unsafe { self.vectors::<V, OUTPUTS, 1>(at.min(columns - V::BYTES)) };
            at += V::BYTES;
        }
    }

    #[inline(always)]
    unsafe fn vectors<V: Lanes, const OUTPUTS: usize, const UNROLL: usize>(&self, at: usize) {
        let vector = |row: *mut u8, i: usize| row.wrapping_add(at).wrapping_add(i * V::BYTES);
        let (coefficients, _) = self.coefficients.as_chunks::<OUTPUTS>();
        // SAFETY: the caller keeps `UNROLL` vectors from `at` within every row.
        unsafe {
            let mut sums = [[V::zero(); UNROLL]; OUTPUTS];
            for (&row, coefficients) in self.factors.iter().zip(coefficients) {
                let mut factors = [V::zero().factor(); UNROLL];
                for i in 0..UNROLL {
                    factors[i] = V::load(vector(row, i)).factor();
                }
                for output in 0..OUTPUTS {
                    let coefficient = V::coefficient(coefficients[output]);
                    for i in 0..UNROLL {
                        sums[output][i] = sums[output][i].xor(V::mul(factors[i], coefficient));
                    }
                }
            }
            let mut addends = self.addends;
            for output in 0..OUTPUTS {
                let own;
                (own, addends) = addends.split_at(self.addend_counts[output]);
                for &row in own {
                    for i in 0..UNROLL {
                        sums[output][i] = sums[output][i].xor(V::load(vector(row, i)));
                    }
                }
                for i in 0..UNROLL {
                    sums[output][i].store(vector(self.outputs[output], i));
                }
            }
        }
    }
}
