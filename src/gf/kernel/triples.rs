//! One row of the default shape's encoder, in 17 multiplications where a matrix would take 36.
//!
//! The twelve symbols form four triples, and the first eight are known. A triple (a, b, c) is
//! equivalent to its sum and its two differences a + c and b + c. The sums obey two equations of
//! their own and so do the differences, and one extra symbol takes part in all four.
//!
//! The factors are the known symbols, and the addends add up to the extra one. The outputs are the
//! other four symbols, then the sum of each triple whose entry in `counts` is 1.

use super::lanes::Lanes;
use super::{Call, PREFETCH_BYTES};

pub(in crate::gf) const SOLVED: usize = 4;

/// Three give the third sum from the first two and the extra symbol. Then each of the first six
/// differences, and the extra symbol, has two that give the last triple's differences.
const COEFFICIENTS: usize = 17;

/// `Wide` is a cache line or so of `V`.
///
/// # Safety
/// As for `Kernel::run`; also the CPU must support `V`, and `columns` must fill one.
#[inline(always)]
pub(super) unsafe fn run<V: Lanes, Wide: Lanes<Coefficient = V::Coefficient>>(
    call: &Call,
    columns: usize,
) {
    let (&solved, kept) = call.outputs.split_first_chunk().expect("four symbols are solved");
    let mut kept = kept.iter().copied();
    let rows = Rows {
        known: call.factors.try_into().expect("eight symbols are known"),
        extra_terms: call.addends,
        solved,
        kept: call.counts.map(|count| if count == 1 { kept.next() } else { None }),
    };
    // SAFETY: the caller has the CPU features, and each vector ends within `columns`. The last
    // one may overlap the one before, which is harmless because no output is an operand.
    unsafe {
        let mut coefficients = [V::coefficient(0); COEFFICIENTS];
        for (coefficient, &value) in coefficients.iter_mut().zip(call.coefficients) {
            *coefficient = V::coefficient(value);
        }
        // Rows are solved from the last to the first. Going backwards within a row as well makes
        // each shard one unbroken stream through memory.
        let mut at = columns;
        while at >= Wide::BYTES {
            at -= Wide::BYTES;
            rows.solve::<Wide>(at, &coefficients);
        }
        while at > 0 {
            at = at.saturating_sub(V::BYTES);
            rows.solve::<V>(at, &coefficients);
        }
    }
}

struct Rows<'a> {
    known: [*mut u8; 8],
    extra_terms: &'a [*mut u8],
    solved: [*mut u8; SOLVED],
    kept: [Option<*mut u8>; 4],
}

impl Rows<'_> {
    /// Takes one triple at a time, so that little is live and it all stays in registers.
    ///
    /// # Safety
    /// The CPU must support `V`, and a vector at `at` must lie within every row.
    #[inline(always)]
    unsafe fn solve<V: Lanes>(&self, at: usize, coefficients: &[V::Coefficient; COEFFICIENTS]) {
        let address = |row: *mut u8| {
            V::prefetch(row.wrapping_add(at).wrapping_sub(PREFETCH_BYTES));
            row.wrapping_add(at)
        };
        // SAFETY: the caller has the CPU features, and keeps a vector at `at` within every row.
        unsafe {
            let mut extra = V::zero();
            for &row in self.extra_terms {
                extra = extra.xor(V::load(row.wrapping_add(at)));
            }
            let mut last = Differences(V::zero(), V::zero());
            last.add(extra, coefficients, 6);
            let mut sum2 = V::mul(extra.factor(), coefficients[2]).settled();
            let mut sum3 = extra;

            macro_rules! known_triple {
                ($triple:literal) => {
                    let c = V::load(address(self.known[3 * $triple + 2]));
                    let ac = V::load(address(self.known[3 * $triple])).xor(c);
                    let b = V::load(address(self.known[3 * $triple + 1]));
                    let (sum, bc) = (ac.xor(b), b.xor(c));
                    self.keep($triple, at, sum);
                    sum3 = sum3.xor(sum);
                    sum2 = sum2.xor(V::mul(sum.factor(), coefficients[$triple])).settled();
                    last.add(ac, coefficients, 2 * $triple);
                    last.add(bc, coefficients, 2 * $triple + 1);
                };
            }
            known_triple!(0);
            known_triple!(1);
            sum3 = sum3.xor(sum2);
            self.keep(2, at, sum2);

            let bc = sum2.xor(V::load(address(self.known[6])));
            let b = V::load(address(self.known[7]));
            bc.xor(b).store(address(self.solved[0]));
            last.add(sum2.xor(b), coefficients, 4);
            last.add(bc, coefficients, 5);

            let Differences(ac, bc) = last;
            let a = sum3.xor(bc);
            a.store(address(self.solved[1]));
            sum3.xor(ac).store(address(self.solved[2]));
            a.xor(ac).store(address(self.solved[3]));
            self.keep(3, at, sum3);
        }
    }

    /// # Safety
    /// As for [`Self::solve`].
    #[inline(always)]
    unsafe fn keep<V: Lanes>(&self, triple: usize, at: usize, sum: V) {
        if let Some(row) = self.kept[triple] {
            // SAFETY: as for `solve`.
            unsafe { sum.store(row.wrapping_add(at)) }
        }
    }
}

/// The last triple's a + c and b + c, as they are accumulated.
struct Differences<V>(V, V);

impl<V: Lanes> Differences<V> {
    /// # Safety
    /// The CPU must support `V`.
    #[inline(always)]
    unsafe fn add(&mut self, term: V, coefficients: &[V::Coefficient; COEFFICIENTS], index: usize) {
        // SAFETY: the caller has the CPU features.
        unsafe {
            let factor = term.factor();
            self.0 = self.0.xor(V::mul(factor, coefficients[3 + 2 * index])).settled();
            self.1 = self.1.xor(V::mul(factor, coefficients[4 + 2 * index])).settled();
        }
    }
}
