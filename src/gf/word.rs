//! A Reed-Solomon word whose symbols come in groups, which takes far fewer multiplications to solve.
//!
//! A group is one symbol, a pair at locators λ and λ + 1, or a triple at λ, λω and λω². It is
//! equivalent to its *terms*: its sum, and its *parts*, which are b for a pair (a, b), and a + c and
//! b + c for a triple (a, b, c). The sums obey checks of their own, and so do the parts of triples.
//! Most terms therefore have no share in most unknowns: 8 + 4 symbols in triples, with one extra
//! symbol beside them, take 17 multiplications where a matrix would take 36.

use super::kernel::{Multiplier, has_loop_for, multiplier};
use super::{Matrix, mul};

/// The unknown symbols are whole groups, after at most the last symbol of one *partial* group.
///
/// The kernel gathers one *total* for each: the terms of the whole groups, then the sum of the
/// partial one. The first whole group's totals include the others', which makes some a plain sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    pub size: usize,
    pub parity: usize,
    /// Not counting the partial one.
    pub known_groups: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    Sum,
    /// The sum of the partial group. Its multiples are folded into those of the terms that make it.
    SolvedSum,
    Part,
    /// The known symbol that is in no group.
    Extra,
}

/// What a term adds to a total, whatever the locators are.
pub(super) enum Feed {
    Nothing,
    Itself,
    Multiple,
}

impl Layout {
    #[inline(always)]
    pub(super) fn feed(self, role: Role, total: usize) -> Feed {
        let is_sum = total.is_multiple_of(self.size);
        match role {
            Role::Part if is_sum => Feed::Nothing,
            Role::Part if self.size == 2 && total == 1 => Feed::Itself,
            Role::Sum if self.size == 3 && !is_sum => Feed::Nothing,
            Role::SolvedSum if total > 0 => Feed::Nothing,
            _ if total == 0 => Feed::Itself,
            _ => Feed::Multiple,
        }
    }

    /// Which symbols of a group are 1 when one of its terms is 1 and the others are 0.
    fn symbols_of_terms(self) -> &'static [&'static [u8]] {
        match self.size {
            1 => &[&[1]],
            2 => &[&[1, 0], &[1, 1]],
            _ => &[&[1, 1, 1], &[0, 1, 1], &[1, 0, 1]],
        }
    }

    /// Which symbols of a group add up to each of its terms.
    fn terms_of_symbols(self) -> &'static [&'static [u8]] {
        match self.size {
            1 => &[&[1]],
            2 => &[&[1, 1], &[0, 1]],
            _ => &[&[1, 1, 1], &[1, 0, 1], &[0, 1, 1]],
        }
    }

    /// The totals of whole groups with these symbols.
    fn totals(self, symbols: &[u8]) -> Vec<u8> {
        let terms = |group| self.terms_of_symbols().iter().map(move |term| dot(term, group));
        let mut totals: Vec<u8> = symbols.chunks(self.size).flat_map(terms).collect();
        for i in self.size..totals.len() {
            totals[i % self.size] ^= totals[i];
        }
        totals
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Word {
    pub(super) layout: Layout,
    /// The factor in each total of each term, from the known groups to the partial one, and then
    /// of the extra symbol.
    pub(super) columns: Box<[Multiplier]>,
}

impl Word {
    /// `locators` go group by group, and the last `parity` are unknown. `None` if no kernel is
    /// compiled for such a word.
    pub(crate) fn new(size: usize, parity: usize, locators: &[u8], extra: u8) -> Option<Self> {
        let known = locators.len() - parity;
        let layout = Layout { size, parity, known_groups: known / size };
        // A call names the groups whose sums it keeps by the bits of a `u64`.
        if !has_loop_for(layout) || locators.len() / size > u64::BITS as usize {
            return None;
        }
        let decoder = |unknown: usize| {
            let (known, unknown) = locators.split_at(locators.len() - unknown);
            Matrix::erasure_decoder(unknown, &[known, &[extra]].concat())
        };
        // Once the partial group is complete, it is known like any other.
        let (whole_groups, all) = (decoder(parity - parity % size), decoder(parity));

        let column = |first: usize, symbols: &[u8], first_in_all: Option<usize>| {
            let solve = |row: &[u8], first: usize| dot(&row[first..], symbols);
            let solved: Vec<u8> = whole_groups.rows().map(|row| solve(row, first)).collect();
            let mut column = layout.totals(&solved);
            column.resize(parity, first_in_all.map_or(0, |first| solve(&all[0], first)));
            column
        };
        let mut columns = Vec::new();
        for first in (0..known).step_by(size) {
            let is_known = first + size <= known;
            let roles =
                [if is_known { Role::Sum } else { Role::SolvedSum }, Role::Part, Role::Part];
            for (role, symbols) in roles.into_iter().zip(layout.symbols_of_terms()) {
                columns.push((role, column(first, symbols, is_known.then_some(first))));
            }
        }
        columns.push((Role::Extra, column(known.next_multiple_of(size), &[1], Some(known))));
        fold_solved_sum(&mut columns);

        for (role, column) in &columns {
            for (total, &factor) in column.iter().enumerate() {
                match layout.feed(*role, total) {
                    Feed::Nothing => assert_eq!(factor, 0, "the locators are not in groups"),
                    Feed::Itself => assert_eq!(factor, 1, "the locators are not in groups"),
                    Feed::Multiple => {}
                }
            }
        }
        let factors = columns.into_iter().flat_map(|(_, column)| column);
        Some(Self { layout, columns: factors.map(|factor| *multiplier(factor)).collect() })
    }

    pub(crate) fn group_size(&self) -> usize {
        self.layout.size
    }
}

/// The solved sum is the last total, so each term can add its own share of that sum's multiples,
/// within multiplications that it makes anyway.
fn fold_solved_sum(columns: &mut [(Role, Vec<u8>)]) {
    let Some((_, solved)) = columns.iter_mut().find(|(role, _)| matches!(role, Role::SolvedSum))
    else {
        return;
    };
    let multiples: Vec<u8> = solved[1..].iter_mut().map(std::mem::take).collect();
    for (_, column) in columns {
        let share = column[column.len() - 1];
        for (factor, &multiple) in column[1..].iter_mut().zip(&multiples) {
            *factor ^= mul(share, multiple);
        }
    }
}

fn dot(a: &[u8], b: &[u8]) -> u8 {
    a.iter().zip(b).fold(0, |sum, (&a, &b)| sum ^ mul(a, b))
}
