//! Describes a linear map row by row, and compiles it: drops what no output needs, groups sums
//! into kernel calls, and reuses scratch rows.

use std::sync::Arc;

use super::kernel::{Dot, Form, MAX_OUTPUTS};
use super::program::{Place, Program};
use super::step::Step;
use super::{Word, mul};

/// A row of bytes that will exist when the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Value(u32);

impl Value {
    /// The row of zeros. Terms in it vanish, so a map given some zero inputs costs less.
    pub(crate) const ZERO: Self = Self(0);

    fn index(self) -> usize {
        self.0 as usize
    }
}

/// A linear combination of rows that has not been computed yet.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sum(Vec<(Value, u8)>);

impl Sum {
    pub(crate) fn dot(coefficients: &[u8], values: &[Value]) -> Self {
        assert_eq!(coefficients.len(), values.len());
        coefficients.iter().copied().zip(values.iter().copied()).collect()
    }

    pub(crate) fn add(&mut self, coefficient: u8, value: Value) {
        if coefficient != 0 && value != Value::ZERO {
            self.0.push((value, coefficient));
        }
    }

    pub(crate) fn add_sum(&mut self, factor: u8, other: &Self) {
        for &(value, coefficient) in &other.0 {
            self.add(mul(factor, coefficient), value);
        }
    }

    /// Sorts the terms and leaves at most one for each value.
    fn simplify(&mut self) {
        self.0.sort_unstable();
        self.0.dedup_by(|next, kept| {
            let alike = next.0 == kept.0;
            if alike {
                kept.1 ^= next.1;
            }
            alike
        });
        self.0.retain(|&(_, coefficient)| coefficient != 0);
    }
}

impl FromIterator<(u8, Value)> for Sum {
    fn from_iter<I: IntoIterator<Item = (u8, Value)>>(terms: I) -> Self {
        let mut sum = Self::default();
        for (coefficient, value) in terms {
            sum.add(coefficient, value);
        }
        sum
    }
}

enum Task {
    /// Values that are computed side by side, from earlier ones only.
    Sums(Vec<(Value, Sum)>),
    /// A call that is made as it is.
    Fixed(Step<Value>),
}

impl Task {
    fn for_each_operand(&self, visit: impl FnMut(Value)) {
        match self {
            Self::Sums(sums) => {
                sums.iter().flat_map(|(_, sum)| &sum.0).map(|&(value, _)| value).for_each(visit)
            }
            Self::Fixed(step) => step.operands().iter().copied().for_each(visit),
        }
    }
}

pub(crate) struct Builder {
    /// Where each value is stored, once that is decided.
    places: Vec<Option<Place>>,
    input_rows: Vec<usize>,
    tasks: Vec<Task>,
}

impl Builder {
    pub(crate) fn new() -> Self {
        Self { places: vec![None], input_rows: Vec::new(), tasks: Vec::new() }
    }

    /// Declares the next input buffer, and returns its rows.
    pub(crate) fn input(&mut self, rows: usize) -> Vec<Value> {
        let buffer = self.input_rows.len();
        self.input_rows.push(rows);
        (0..rows).map(|row| self.new_value(Some(Place::new(buffer, row)))).collect()
    }

    pub(crate) fn compute(&mut self, sum: Sum) -> Value {
        self.compute_together([sum])[0]
    }

    /// Computes sums that share most of their inputs, loading those once for several sums.
    pub(crate) fn compute_together(&mut self, sums: impl IntoIterator<Item = Sum>) -> Vec<Value> {
        let mut batch = Vec::new();
        let mut values = Vec::new();
        for mut sum in sums {
            sum.simplify();
            values.push(match sum.0[..] {
                [] => Value::ZERO,
                [(value, 1)] => value,
                _ => {
                    let value = self.new_value(None);
                    batch.push((value, sum));
                    value
                }
            });
        }
        self.tasks.push(Task::Sums(batch));
        values
    }

    /// Returns the unknown symbols of a word, and the sum of each group that is `kept`. No known
    /// symbol may be [`Value::ZERO`].
    pub(crate) fn solve_word(
        &mut self,
        word: &Arc<Word>,
        known: &[Value],
        extra: Sum,
        kept: &[bool],
    ) -> (Vec<Value>, Vec<Option<Value>>) {
        // The kernel adds up a plain sum by itself.
        let extra_terms: Vec<Value> = if extra.0.iter().all(|&(_, coefficient)| coefficient == 1) {
            extra.0.iter().map(|&(value, _)| value).collect()
        } else {
            vec![self.compute(extra)]
        };
        let solved: Vec<Value> = (0..word.layout.parity).map(|_| self.new_value(None)).collect();
        let sums: Vec<_> = kept.iter().map(|kept| kept.then(|| self.new_value(None))).collect();
        let outputs: Vec<Value> = solved.iter().chain(sums.iter().flatten()).copied().collect();
        let kept = kept.iter().rfold(0, |bits, &kept| bits << 1 | u64::from(kept));
        let form = Form::Groups { word: Arc::clone(word), kept };
        self.tasks.push(Task::Fixed(Step::new(form, [&outputs, known, &extra_terms])));
        (solved, sums)
    }

    /// Compiles the program that fills one output buffer with each list of rows.
    pub(crate) fn finish(mut self, outputs: &[Vec<Value>]) -> Program {
        self.place_outputs(outputs);
        self.drop_unneeded_sums();
        self.merge_lone_addends();
        let steps = self.steps();
        let scratch_rows = self.place_in_scratch(&steps, self.input_rows.len() + outputs.len());
        let steps = steps.into_iter().map(|step| step.map(|value| self.place(value))).collect();
        Program::new(self.input_rows, outputs.iter().map(Vec::len).collect(), scratch_rows, steps)
    }

    fn new_value(&mut self, place: Option<Place>) -> Value {
        self.places.push(place);
        Value(self.places.len() as u32 - 1)
    }

    fn place_outputs(&mut self, outputs: &[Vec<Value>]) {
        for (buffer, rows) in (self.input_rows.len()..).zip(outputs) {
            for (row, &value) in rows.iter().enumerate() {
                let place = Some(Place::new(buffer, row));
                if value != Value::ZERO && self.places[value.index()].is_none() {
                    self.places[value.index()] = place;
                } else {
                    let copy = self.new_value(place);
                    self.tasks.push(Task::Sums(vec![(copy, Sum::dot(&[1], &[value]))]));
                }
            }
        }
    }

    /// Works back from the outputs, so that a sum which nothing reads is dropped.
    fn drop_unneeded_sums(&mut self) {
        let mut needed: Vec<bool> = self.places.iter().map(Option::is_some).collect();
        for task in self.tasks.iter_mut().rev() {
            if let Task::Sums(sums) = task {
                sums.retain(|(value, _)| needed[value.index()]);
            }
            task.for_each_operand(|value| needed[value.index()] = true);
        }
    }

    /// A sum that is computed alone, only to be added to one other such sum, becomes part of that
    /// one. This saves writing a scratch row and reading it back.
    fn merge_lone_addends(&mut self) {
        let mut reads = vec![0_u32; self.places.len()];
        for task in &self.tasks {
            task.for_each_operand(|value| reads[value.index()] += 1);
        }
        let mut mergeable_task = vec![None; self.places.len()];
        for index in 0..self.tasks.len() {
            let (earlier, [Task::Sums(sums), ..]) = self.tasks.split_at_mut(index) else {
                continue;
            };
            let [(value, sum)] = &mut sums[..] else { continue };
            for (operand, coefficient) in std::mem::take(&mut sum.0) {
                match mergeable_task[operand.index()].map(|task: usize| &mut earlier[task]) {
                    Some(Task::Sums(addend)) if coefficient == 1 => {
                        addend.drain(..).for_each(|(_, addend)| sum.add_sum(1, &addend));
                    }
                    _ => sum.add(coefficient, operand),
                }
            }
            sum.simplify();
            if reads[value.index()] == 1 && self.places[value.index()].is_none() {
                mergeable_task[value.index()] = Some(index);
            }
        }
    }

    fn steps(&mut self) -> Vec<Step<Value>> {
        let mut steps = Vec::new();
        for task in self.tasks.drain(..) {
            match task {
                Task::Fixed(step) => steps.push(step),
                Task::Sums(sums) => steps.extend(sums.chunks(MAX_OUTPUTS).map(dot_step)),
            }
        }
        steps
    }

    /// Gives every remaining value a row of the scratch buffer, and returns how many rows that has.
    fn place_in_scratch(&mut self, steps: &[Step<Value>], buffer: usize) -> usize {
        let mut reads_left = vec![0_u32; self.places.len()];
        for value in steps.iter().flat_map(Step::operands) {
            reads_left[value.index()] += 1;
        }
        let (mut rows, mut free) = (0, Vec::new());
        for step in steps {
            // Results are placed before operands are freed: a kernel may not write what it reads.
            for value in step.outputs() {
                self.places[value.index()].get_or_insert_with(|| {
                    free.pop().unwrap_or_else(|| {
                        rows += 1;
                        Place::new(buffer, rows - 1)
                    })
                });
            }
            for &value in step.operands() {
                reads_left[value.index()] -= 1;
                if reads_left[value.index()] == 0 && self.place(value).buffer() == buffer {
                    free.push(self.place(value));
                }
            }
        }
        rows
    }

    fn place(&self, value: Value) -> Place {
        self.places[value.index()].expect("a value is computed before it is used")
    }
}

/// An operand that only one sum has, and with coefficient 1, needs no multiplying.
fn dot_step(sums: &[(Value, Sum)]) -> Step<Value> {
    let mut terms: Vec<(Value, usize, u8)> = Vec::new();
    for (output, (_, sum)) in sums.iter().enumerate() {
        terms.extend(sum.0.iter().map(|&(value, coefficient)| (value, output, coefficient)));
    }
    terms.sort_by_key(|&(value, ..)| value);

    let (mut factors, mut coefficients) = (Vec::new(), Vec::new());
    let mut addends: [Vec<Value>; MAX_OUTPUTS] = Default::default();
    for column in terms.chunk_by(|a, b| a.0 == b.0) {
        if let [(value, output, 1)] = *column {
            addends[output].push(value);
            continue;
        }
        factors.push(column[0].0);
        let first = coefficients.len();
        coefficients.resize(first + sums.len(), 0);
        for &(_, output, coefficient) in column {
            coefficients[first + output] = coefficient;
        }
    }
    let outputs: Vec<Value> = sums.iter().map(|&(value, _)| value).collect();
    let dot = Dot::new(sums.len(), coefficients, addends.each_ref().map(Vec::len));
    Step::new(Form::Dot(dot), [&outputs, &factors, &addends.concat()])
}
