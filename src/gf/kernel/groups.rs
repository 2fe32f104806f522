//! Solves one word of a [`Word`], in one pass and with only the multiplications that it needs.
//!
//! The factors are the known symbols, group by group, and the addends add up to the extra one. The
//! outputs are the unknown symbols, then the sum of each group that has its bit set in `kept`.

// Indexed loops over constant ranges unroll into registers even in lightly optimised builds.
#![expect(clippy::needless_range_loop)]

use super::lanes::Lanes;
use super::tables::Multiplier;
use super::{Call, PREFETCH_BYTES};
use crate::gf::word::{Feed, Layout, Role, Word};

/// `Wide` is a cache line or so of `V`.
///
/// # Safety
/// As for `Kernel::run`; also the CPU must support `V`, and `columns` must fill one.
#[inline(always)]
pub(super) unsafe fn run<V: Lanes, Wide: Lanes>(
    call: &Call,
    word: &Word,
    kept: u64,
    columns: usize,
) {
    macro_rules! dispatch {
        ($($size:literal: $($parity:literal),+;)+) => {
            match word.layout {
                $($(Layout { size: $size, parity: $parity } => {
                    let rows = Rows::<$size, $parity>::new(call, word, kept);
                    // SAFETY: the caller's promises are passed on.
                    unsafe { rows.sweep::<V, Wide>(columns) }
                })+)+
                layout => unreachable!("{layout:?} is not compiled"),
            }
        };
    }
    dispatch! { 1: 2, 3, 4; 2: 2, 3, 4, 5; 3: 3, 4, 6, 7; }
}

struct Rows<'a, const SIZE: usize, const PARITY: usize> {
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

impl<'a, const SIZE: usize, const PARITY: usize> Rows<'a, SIZE, PARITY> {
    const LAYOUT: Layout = Layout { size: SIZE, parity: PARITY };

    #[inline(always)]
    fn new(call: &Call<'a>, word: &'a Word, kept: u64) -> Self {
        let (known, partial) = call.factors.as_chunks();
        assert_eq!(partial.len(), (SIZE - 1) * (PARITY % SIZE));
        let (extra_column, columns) = word.columns.as_chunks().0.split_last().expect("the extra's");
        let (columns, _) = columns.as_chunks();
        let (&solved, rows) = call.outputs.split_first_chunk().expect("the parity is solved");
        assert_eq!(rows.len(), kept.count_ones() as usize);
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

    /// # Safety
    /// As for [`run`].
    #[inline(always)]
    unsafe fn sweep<V: Lanes, Wide: Lanes>(&self, columns: usize) {
        // Rows are solved from the last to the first. Going backwards within a row as well makes
        // each shard one unbroken stream through memory.
        let mut at = columns;
        while at >= Wide::BYTES {
            at -= Wide::BYTES;
            // SAFETY: this vector ends within `columns`.
            unsafe { self.solve::<Wide>(at) };
        }
        while at > 0 {
            at = at.saturating_sub(V::BYTES);
            // SAFETY: so does this. It may overlap the one before, which is harmless because no
            // output is an operand.
            unsafe { self.solve::<V>(at) };
        }
    }

    /// Takes one group at a time, so that little is live and it stays in registers.
    ///
    /// # Safety
    /// The CPU must support `V`, and a vector at `at` must lie within every row.
    #[inline(always)]
    unsafe fn solve<V: Lanes>(&self, at: usize) {
        let address = |row: *mut u8| {
            V::prefetch(row.wrapping_add(at).wrapping_sub(PREFETCH_BYTES));
            row.wrapping_add(at)
        };
        let (whole, partial) = (PARITY / SIZE, PARITY % SIZE);
        let mut kept = self.kept;
        // SAFETY: the caller has the CPU features, and keeps a vector at `at` within every row.
        unsafe {
            let mut totals = [V::zero(); PARITY];
            if let Some((first, others)) = self.extra_terms.split_first() {
                let mut extra = V::load(first.wrapping_add(at));
                for row in others {
                    extra = extra.xor(V::load(row.wrapping_add(at)));
                }
                Self::feed(&mut totals, Role::Extra, extra, self.extra_column);
            }
            for (rows, columns) in self.known.iter().zip(self.known_columns) {
                let mut group = [V::zero(); SIZE];
                for i in 0..SIZE {
                    group[i] = V::load(address(rows[i]));
                }
                let terms = to_terms(group);
                if SIZE > 1 {
                    kept.offer(terms[0], at);
                }
                Self::feed(&mut totals, Role::Sum, terms[0], &columns[0]);
                for i in 1..SIZE {
                    Self::feed(&mut totals, Role::Part, terms[i], &columns[i]);
                }
            }
            if partial == 1 {
                let sum = totals[PARITY - 1];
                let mut group = [sum; SIZE];
                for i in 0..SIZE - 1 {
                    group[i] = V::load(address(self.partial[i]));
                    group[SIZE - 1] = group[SIZE - 1].xor(group[i]);
                }
                group[SIZE - 1].store(address(self.solved[0]));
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
                if SIZE > 1 {
                    kept.offer(terms[0], at);
                }
                let symbols = to_symbols(terms);
                for i in 0..SIZE {
                    symbols[i].store(address(self.solved[partial + group * SIZE + i]));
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
