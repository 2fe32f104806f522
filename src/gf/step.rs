//! One kernel call of a program.

use super::kernel::{Call, Form, MAX_OUTPUTS};

/// A [`Call`] whose rows are named by `Row` instead of by address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Step<Row> {
    form: Form,
    /// The outputs, then the factors, then the addends.
    rows: Box<[Row]>,
    outputs: usize,
    factors: usize,
    coefficients: Box<[u8]>,
    counts: [usize; MAX_OUTPUTS],
}

impl<Row: Copy> Step<Row> {
    pub(super) fn new(
        form: Form,
        [outputs, factors, addends]: [&[Row]; 3],
        coefficients: &[u8],
        counts: [usize; MAX_OUTPUTS],
    ) -> Self {
        Self {
            form,
            rows: [outputs, factors, addends].concat().into(),
            outputs: outputs.len(),
            factors: factors.len(),
            coefficients: coefficients.into(),
            counts,
        }
    }

    pub(super) fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub(super) fn outputs(&self) -> &[Row] {
        &self.rows[..self.outputs]
    }

    pub(super) fn operands(&self) -> &[Row] {
        &self.rows[self.outputs..]
    }

    pub(super) fn map<Other>(self, rename: impl Fn(Row) -> Other) -> Step<Other> {
        let Self { form, rows, outputs, factors, coefficients, counts } = self;
        Step {
            form,
            rows: rows.into_iter().map(rename).collect(),
            outputs,
            factors,
            coefficients,
            counts,
        }
    }

    /// `addresses` has an entry for each of `rows`.
    pub(super) fn call<'a>(&'a self, addresses: &'a [*mut u8]) -> Call<'a> {
        let (outputs, operands) = addresses.split_at(self.outputs);
        let (factors, addends) = operands.split_at(self.factors);
        Call {
            form: self.form,
            outputs,
            factors,
            addends,
            coefficients: &self.coefficients,
            counts: self.counts,
        }
    }
}
