//! Solves one word of a [`Word`], in one pass and with only the multiplications that it needs.
//!
//! The factors are the known symbols, group by group, and the addends add up to the extra one. The
//! outputs are the unknown symbols, then the sum of each group that has its bit set in `kept`.

// Indexed loops over constant ranges unroll into registers even in lightly optimised builds.
#![expect(clippy::needless_range_loop)]

use super::lanes::Lanes;
use super::tables::Multiplier;
use super::{CACHE_LINE_BYTES, Call};
use crate::gf::word::{Feed, Layout, Role, Word};

/// In place of a number of known groups: as many as the call has, in a loop.
const ANY: usize = 0;
/// How far ahead of itself the loop asks for its rows. A dozen rows may share one cache set, so
/// asking earlier evicts lines before they are used.
const PREFETCH_VECTORS: usize = 12;

/// Takes a call, its word, `kept` and the number of columns.
pub(super) type Loop = unsafe fn(&Call, &Word, u64, usize);

/// Compiles [`run`] for an instruction set, as a function of its own for each layout.
pub(super) trait Target {
    type Narrow: Lanes;
    /// A cache line or so of `Narrow`.
    type Wide: Lanes;

    /// # Safety
    /// As for [`run`].
    unsafe fn run<V: Lanes, const SIZE: usize, const PARITY: usize, const KNOWN: usize>(
        call: &Call,
        word: &Word,
        kept: u64,
        columns: usize,
    );
}

/// The loop for a layout, if one is compiled. `columns` must fill a `T::Narrow`.
pub(super) fn select<T: Target>(layout: Layout, columns: usize) -> Option<Loop> {
    let is_wide = columns >= T::Wide::BYTES;
    macro_rules! compiled {
        ($(($size:literal, $parity:literal) $(unrolled for $($known:literal),+)?;)+) => {
            match (layout.size, layout.parity, layout.known_groups) {
                $(
                    ($size, $parity, _) if !is_wide => Some(T::run::<T::Narrow, $size, $parity, ANY>),
                    $($(($size, $parity, $known) => Some(T::run::<T::Wide, $size, $parity, $known>),)+)?
                    ($size, $parity, _) => Some(T::run::<T::Wide, $size, $parity, ANY>),
                )+
                _ => None,
            }
        };
    }
    // Unrolling gains a tenth or more but costs code, so it is for the common shapes.
    compiled! {
        (1, 2) unrolled for 3;
        (1, 3);
        (1, 4);
        (2, 2) unrolled for 2;
        (2, 3) unrolled for 2, 3;
        (2, 4);
        (2, 5) unrolled for 5;
        (3, 3) unrolled for 3;
        (3, 4) unrolled for 1, 2, 3;
        (3, 6);
        (3, 7) unrolled for 5;
    }
}

/// # Safety
/// As for `Kernel::run`; also the CPU must support `V`, and `columns` must fill one.
#[inline(always)]
pub(super) unsafe fn run<
    T: Target,
    V: Lanes,
    const SIZE: usize,
    const PARITY: usize,
    const KNOWN: usize,
>(
    call: &Call,
    word: &Word,
    kept: u64,
    columns: usize,
) {
    let mut rows = Rows::<SIZE, PARITY, KNOWN>::new(call, word, kept);
    // No store can change a copy on the stack, so these addresses may stay in registers.
    let known: [_; KNOWN];
    if KNOWN != ANY {
        known = rows.known.try_into().expect("the loop was chosen by its layout");
        (rows.known, rows.known_columns) = (&known, &rows.known_columns[..KNOWN]);
    }
    // Rows are solved from the last to the first. Going backwards within a row as well makes
    // each shard one unbroken stream through memory.
    let mut at = columns;
    while at > 0 {
        at = at.saturating_sub(V::BYTES);
        // SAFETY: this vector ends within `columns`. The last may overlap the one before, which
        // is harmless because no output is an operand.
        unsafe { rows.solve::<T, V>(at) };
    }
}

struct Rows<'a, const SIZE: usize, const PARITY: usize, const KNOWN: usize> {
    known: &'a [[*mut u8; SIZE]],
    known_columns: &'a [[[Multiplier; PARITY]; SIZE]],
    /// The known symbols of the group that lacks one.
    partial: &'a [*mut u8],
    partial_columns: &'a [[Multiplier; PARITY]; SIZE],
    extra_terms: &'a [*mut u8],
    extra_column: &'a [Multiplier; PARITY],
    solved: [*mut u8; PARITY],
    kept: Kept<'a>,
}

impl<'a, const SIZE: usize, const PARITY: usize, const KNOWN: usize> Rows<'a, SIZE, PARITY, KNOWN> {
    const LAYOUT: Layout = Layout { size: SIZE, parity: PARITY, known_groups: KNOWN };
    /// Other words never need their sums kept, and save the branches.
    const KEEPS_SUMS: bool = SIZE > 1 && PARITY > SIZE;

    #[inline(always)]
    fn new(call: &Call<'a>, word: &'a Word, kept: u64) -> Self {
        let (known, partial) = call.factors.as_chunks();
        assert_eq!(partial.len(), (SIZE - 1) * (PARITY % SIZE));
        let (extra_column, columns) = word.columns.as_chunks().0.split_last().expect("the extra's");
        let (columns, _) = columns.as_chunks();
        let (&solved, rows) = call.outputs.split_first_chunk().expect("the parity is solved");
        assert!(Self::KEEPS_SUMS || kept == 0);
        Self {
            known,
            known_columns: &columns[..known.len()],
            partial,
            partial_columns: &columns[columns.len() - 1],
            extra_terms: call.addends,
            extra_column,
            solved,
            kept: Kept { groups: kept, rows },
        }
    }

    /// Takes one group at a time, so that little is live and it stays in registers.
    ///
    /// # Safety
    /// The CPU must support `V`, and a vector at `at` must lie within every row.
    #[inline(always)]
    unsafe fn solve<T: Target, V: Lanes>(&self, at: usize) {
        let address = |row: *mut u8| {
            V::prefetch(row.wrapping_add(at).wrapping_sub(PREFETCH_VECTORS * T::Narrow::BYTES));
            row.wrapping_add(at)
        };
        // Narrower vectors are short of instruction slots, and lose by hints for their outputs.
        let output = |row: *mut u8| {
            if T::Narrow::BYTES >= CACHE_LINE_BYTES { address(row) } else { row.wrapping_add(at) }
        };
        let (whole, partial) = (PARITY / SIZE, PARITY % SIZE);
        let mut kept = self.kept;
        // SAFETY: the caller has the CPU features, and keeps a vector at `at` within every row.
        unsafe {
            let mut totals = [V::zero(); PARITY];
            if let Some((first, others)) = self.extra_terms.split_first() {
                let mut extra = V::load(first.wrapping_add(at));
                for row in others {
                    extra = extra.xor(V::load(row.wrapping_add(at))).settled();
                }
                Self::feed(&mut totals, Role::Extra, extra, self.extra_column);
            }
            macro_rules! feed_known_group {
                ($index:expr) => {
                    let mut group = [V::zero(); SIZE];
                    for i in 0..SIZE {
                        group[i] = V::load(address(self.known[$index][i]));
                    }
                    let (terms, columns) = (to_terms(group), &self.known_columns[$index]);
                    if Self::KEEPS_SUMS {
                        kept.offer(terms[0], at);
                    }
                    Self::feed(&mut totals, Role::Sum, terms[0], &columns[0]);
                    for i in 1..SIZE {
                        Self::feed(&mut totals, Role::Part, terms[i], &columns[i]);
                    }
                };
            }
            // The compiler finds this body too long to unroll by itself.
            macro_rules! unroll {
                ($($index:literal)+) => {
                    $(if KNOWN > $index { feed_known_group!($index); })+
                    const { assert!(KNOWN <= [$($index),+].len()) };
                };
            }
            unroll!(0 1 2 3 4);
            for index in KNOWN..self.known.len() {
                feed_known_group!(index);
            }
            if partial == 1 {
                let sum = totals[PARITY - 1];
                let mut group = [sum; SIZE];
                for i in 0..SIZE - 1 {
                    group[i] = V::load(address(self.partial[i]));
                    group[SIZE - 1] = group[SIZE - 1].xor(group[i]);
                }
                group[SIZE - 1].store(output(self.solved[0]));
                kept.offer(sum, at);
                let terms = to_terms(group);
                Self::feed(&mut totals, Role::SolvedSum, sum, &self.partial_columns[0]);
                for i in 1..SIZE {
                    Self::feed(&mut totals, Role::Part, terms[i], &self.partial_columns[i]);
                }
            }
            for i in 0..SIZE {
                for other in 1..whole {
                    totals[i] = totals[i].xor(totals[other * SIZE + i]);
                }
            }
            for group in 0..whole {
                let mut terms = [V::zero(); SIZE];
                for i in 0..SIZE {
                    terms[i] = totals[group * SIZE + i];
                }
                if Self::KEEPS_SUMS {
                    kept.offer(terms[0], at);
                }
                let symbols = to_symbols(terms);
                for i in 0..SIZE {
                    symbols[i].store(output(self.solved[partial + group * SIZE + i]));
                }
            }
        }
    }

    /// # Safety
    /// The CPU must support `V`.
    #[inline(always)]
    unsafe fn feed<V: Lanes>(
        totals: &mut [V; PARITY],
        role: Role,
        term: V,
        column: &[Multiplier; PARITY],
    ) {
        // SAFETY: the caller has the CPU features.
        unsafe {
            let factor = term.factor();
            for i in 0..PARITY {
                let addend = match Self::LAYOUT.feed(role, i) {
                    Feed::Nothing => continue,
                    Feed::Itself => term,
                    Feed::Multiple => V::mul(factor, V::coefficient(&column[i])),
                };
                totals[i] = totals[i].xor(addend).settled();
            }
        }
    }
}

/// The groups still to come whose sums are wanted, from the lowest bit, and the rows for them.
#[derive(Clone, Copy)]
struct Kept<'a> {
    groups: u64,
    rows: &'a [*mut u8],
}

impl Kept<'_> {
    /// # Safety
    /// The CPU must support `V`, and a vector at `at` must lie within every row.
    #[inline(always)]
    unsafe fn offer<V: Lanes>(&mut self, sum: V, at: usize) {
        if self.groups & 1 == 1
            && let Some(row) = self.rows.split_off_first()
        {
            // SAFETY: the caller's promises are passed on.
            unsafe { sum.store(row.wrapping_add(at)) }
        }
        self.groups >>= 1;
    }
}

/// A group's sum, then its parts.
///
/// # Safety
/// The CPU must support `V`.
#[inline(always)]
unsafe fn to_terms<V: Lanes, const SIZE: usize>(mut group: [V; SIZE]) -> [V; SIZE] {
    // SAFETY: the caller has the CPU features.
    unsafe {
        match &mut group[..] {
            [a, b] => *a = a.xor(*b),
            [a, b, c] => {
                let ac = a.xor(*c);
                (*a, *b, *c) = (ac.xor(*b), ac, b.xor(*c));
            }
            _ => {}
        }
    }
    group
}

/// The inverse of [`to_terms`].
///
/// # Safety
/// The CPU must support `V`.
#[inline(always)]
unsafe fn to_symbols<V: Lanes, const SIZE: usize>(mut terms: [V; SIZE]) -> [V; SIZE] {
    // SAFETY: the caller has the CPU features.
    unsafe {
        match &mut terms[..] {
            [sum, b] => *sum = sum.xor(*b),
            [sum, ac, bc] => {
                let a = sum.xor(*bc);
                (*sum, *ac, *bc) = (a, sum.xor(*ac), a.xor(*ac));
            }
            _ => {}
        }
    }
    terms
}
