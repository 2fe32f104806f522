//! A compiled linear map: a list of kernel calls, run on one tile of columns after another.

use std::cell::RefCell;

use super::kernel::{Dot, Kernel, MAX_OUTPUTS};

/// Scratch rows should stay in the second-level cache.
const SCRATCH_BYTES: usize = 256 << 10;
const MIN_TILE_BYTES: usize = 512;
const MAX_TILE_BYTES: usize = 16 << 10;
const CACHE_LINE_BYTES: usize = 64;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A row of a buffer. Buffers are numbered inputs first, then outputs, then the scratch buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    buffer: u32,
    row: u32,
}

impl Place {
    pub(super) fn new(buffer: usize, row: usize) -> Self {
        Self {
            buffer: buffer as u32,
            row: row as u32,
        }
    }

    pub(super) fn buffer(self) -> usize {
        self.buffer as usize
    }
}

/// One [`Dot`], with places for pointers.
#[derive(Debug)]
pub(super) struct Step {
    /// The outputs, then the factors, then the addends of each output in turn.
    places: Box<[Place]>,
    outputs: usize,
    coefficients: Box<[u8]>,
    addend_counts: [usize; MAX_OUTPUTS],
}

impl Step {
    pub(super) fn new(
        outputs: &[Place],
        factors: &[Place],
        coefficients: Vec<u8>,
        addends: &[Vec<Place>],
    ) -> Self {
        assert!((1..=MAX_OUTPUTS).contains(&outputs.len()) && addends.len() == outputs.len());
        assert_eq!(coefficients.len(), outputs.len() * factors.len());
        Self {
            places: [outputs, factors, &addends.concat()].concat().into(),
            outputs: outputs.len(),
            coefficients: coefficients.into(),
            addend_counts: std::array::from_fn(|output| addends.get(output).map_or(0, Vec::len)),
        }
    }

    fn dot<'a>(&'a self, rows: &'a [*mut u8]) -> Dot<'a> {
        let (outputs, operands) = rows.split_at(self.outputs);
        let (factors, addends) = operands.split_at(self.coefficients.len() / self.outputs);
        Dot {
            outputs,
            factors,
            coefficients: &self.coefficients,
            addends,
            addend_counts: self.addend_counts,
        }
    }
}

/// The buffers given to a program were not its own number of rows of one common width.
#[derive(Debug)]
pub(crate) struct WrongSizes;

#[derive(Debug)]
pub(crate) struct Program {
    input_rows: Vec<usize>,
    output_rows: Vec<usize>,
    scratch_rows: usize,
    steps: Vec<Step>,
}

impl Program {
    /// Checks everything about the steps that the kernels' safety rests on.
    pub(super) fn new(
        input_rows: Vec<usize>,
        output_rows: Vec<usize>,
        scratch_rows: usize,
        steps: Vec<Step>,
    ) -> Self {
        let rows = [&input_rows[..], &output_rows, &[scratch_rows]].concat();
        for step in &steps {
            let (outputs, operands) = step.places.split_at(step.outputs);
            assert!(
                step.places
                    .iter()
                    .all(|place| (place.row as usize) < rows[place.buffer()])
            );
            assert!(
                outputs
                    .iter()
                    .all(|place| place.buffer() >= input_rows.len() && !operands.contains(place))
            );
        }
        Self {
            input_rows,
            output_rows,
            scratch_rows,
            steps,
        }
    }

    /// Overwrites `outputs`. Each buffer holds its rows one after another.
    pub(crate) fn run(
        &self,
        kernel: Kernel,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<(), WrongSizes> {
        let width = self.width(inputs, outputs).ok_or(WrongSizes)?;
        let tile = (SCRATCH_BYTES / self.scratch_rows.max(1))
            .clamp(MIN_TILE_BYTES, MAX_TILE_BYTES)
            .min(width)
            .next_multiple_of(MIN_TILE_BYTES);
        // The odd line keeps the same column of different scratch rows out of one cache set.
        let scratch_stride = tile + CACHE_LINE_BYTES;

        let inputs = inputs.iter().map(|input| input.as_ptr().cast_mut());
        let buffers = inputs.chain(outputs.iter_mut().map(|output| output.as_mut_ptr()));
        let mut cursors: Vec<(*mut u8, usize)> = buffers.map(|start| (start, width)).collect();
        let scratch_buffer = cursors.len();
        SCRATCH.with_borrow_mut(|scratch| {
            let needed = self.scratch_rows * scratch_stride + CACHE_LINE_BYTES;
            scratch.resize(needed.max(scratch.len()), 0);
            let start = scratch.as_mut_ptr();
            cursors.push((
                start.wrapping_add(start.addr().wrapping_neg() % CACHE_LINE_BYTES),
                scratch_stride,
            ));

            let mut rows = Vec::new();
            let mut columns_left = width;
            while columns_left > 0 {
                let columns = tile.min(columns_left);
                let kernel = kernel.for_width(columns);
                for step in &self.steps {
                    rows.clear();
                    rows.extend(step.places.iter().map(|place| {
                        let (start, stride) = cursors[place.buffer()];
                        start.wrapping_add(place.row as usize * stride)
                    }));
                    // SAFETY: `new` checked that every place is a row of its buffer and that outputs
                    // are writable and no operands; `width` checked the sizes of the buffers.
                    unsafe { kernel.dot(&step.dot(&rows), columns) };
                }
                for (start, _) in &mut cursors[..scratch_buffer] {
                    *start = start.wrapping_add(columns);
                }
                columns_left -= columns;
            }
        });
        Ok(())
    }

    fn width(&self, inputs: &[&[u8]], outputs: &[&mut [u8]]) -> Option<usize> {
        if inputs.len() != self.input_rows.len() || outputs.len() != self.output_rows.len() {
            return None;
        }
        let width = outputs.first()?.len().checked_div(self.output_rows[0])?;
        let lengths = inputs
            .iter()
            .map(|input| input.len())
            .chain(outputs.iter().map(|output| output.len()));
        let rows = self.input_rows.iter().chain(&self.output_rows);
        lengths
            .zip(rows)
            .all(|(length, rows)| rows.checked_mul(width) == Some(length))
            .then_some(width)
    }
}
