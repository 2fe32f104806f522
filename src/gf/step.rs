//! One kernel call of a program.

use super::kernel::{Call, Form};

/// A [`Call`] whose rows are named by `Row` instead of by address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Step<Row> {
    form: Form,
    /// The outputs, then the factors, then the addends.
    rows: Box<[Row]>,
    outputs: usize,
    factors: usize,
}

impl<Row: Copy> Step<Row> {
    pub(super) fn new(form: Form, [outputs, factors, addends]: [&[Row]; 3]) -> Self {
        Self {
            form,
            rows: [outputs, factors, addends].concat().into(),
            outputs: outputs.len(),
            factors: factors.len(),
        }
    }

    pub(super) fn form(&self) -> &Form {
        &self.form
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
        let Self { form, rows, outputs, factors } = self;
        Step { form, rows: rows.into_iter().map(rename).collect(), outputs, factors }
    }

    /// `addresses` has an entry for each of `rows`.
    pub(super) fn call<'a>(&self, addresses: &'a [*mut u8]) -> Call<'a> {
        let (outputs, operands) = addresses.split_at(self.outputs);
        let (factors, addends) = operands.split_at(self.factors);
        Call { outputs, factors, addends }
    }
}
