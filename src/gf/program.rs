//! A compiled linear map: a list of kernel calls, run on one tile of columns after another.

use std::cell::RefCell;

use super::kernel::{CACHE_LINE_BYTES, Kernel};
use super::step::Step;

/// Scratch rows should stay in the second-level cache.
const SCRATCH_BYTES: usize = 512 << 10;
const MIN_TILE_BYTES: usize = 512;
const MAX_TILE_BYTES: usize = 64 << 10;

thread_local! {
    static WORKSPACE: RefCell<Workspace> = RefCell::default();
}

/// Kept between runs, because a small run takes no longer than a few allocations.
#[derive(Default)]
struct Workspace {
    scratch: Vec<u8>,
    /// For each buffer, where the tile starts in its first row, and the distance between rows.
    cursors: Vec<(*mut u8, usize)>,
    /// The addresses of one step's rows.
    rows: Vec<*mut u8>,
}

/// A row of a buffer. Buffers are numbered inputs first, then outputs, then the scratch buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    buffer: u32,
    row: u32,
}

impl Place {
    pub(super) fn new(buffer: usize, row: usize) -> Self {
        Self { buffer: buffer as u32, row: row as u32 }
    }

    pub(super) fn buffer(self) -> usize {
        self.buffer as usize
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
    steps: Vec<Step<Place>>,
    /// How many rows of each buffer the steps treat as one long row.
    joined_rows: usize,
}

impl Program {
    /// Checks everything about the steps that the kernels' safety rests on.
    pub(super) fn new(
        input_rows: Vec<usize>,
        output_rows: Vec<usize>,
        scratch_rows: usize,
        mut steps: Vec<Step<Place>>,
    ) -> Self {
        let rows = [&input_rows[..], &output_rows, &[scratch_rows]].concat();
        for step in &steps {
            let (outputs, operands) = (step.outputs(), step.operands());
            assert!(step.rows().iter().all(|place| (place.row as usize) < rows[place.buffer()]));
            assert!(
                outputs
                    .iter()
                    .all(|place| place.buffer() >= input_rows.len() && !operands.contains(place))
            );
        }
        let mut joined_rows = 1;
        if scratch_rows == 0 && repeats_row_by_row(&steps) {
            joined_rows = steps.len();
            steps.truncate(1);
        }
        Self { joined_rows, input_rows, output_rows, scratch_rows, steps }
    }

    /// Overwrites `outputs`. Each buffer holds its rows one after another.
    pub(crate) fn run(
        &self,
        kernel: Kernel,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<(), WrongSizes> {
        let width = self.width(inputs, outputs).ok_or(WrongSizes)?;
        let mut columns_left = width * self.joined_rows;
        let tile = self.tile_bytes().min(columns_left);
        // The odd line keeps the same column of different scratch rows out of one cache set.
        let scratch_stride = tile.next_multiple_of(2 * CACHE_LINE_BYTES) + CACHE_LINE_BYTES;

        let inputs = inputs.iter().map(|input| input.as_ptr().cast_mut());
        let buffers = inputs.chain(outputs.iter_mut().map(|output| output.as_mut_ptr()));
        let scratch_buffer = self.input_rows.len() + self.output_rows.len();
        WORKSPACE.with_borrow_mut(|Workspace { scratch, cursors, rows }| {
            cursors.clear();
            cursors.extend(buffers.map(|start| (start, width)));
            let needed = self.scratch_rows * scratch_stride + CACHE_LINE_BYTES;
            scratch.resize(needed.max(scratch.len()), 0);
            let start = scratch.as_mut_ptr();
            cursors.push((
                start.wrapping_add(start.addr().wrapping_neg() % CACHE_LINE_BYTES),
                scratch_stride,
            ));

            while columns_left > 0 {
                let columns = tile.min(columns_left);
                let kernel = kernel.for_width(columns);
                for step in &self.steps {
                    rows.clear();
                    rows.extend(step.rows().iter().map(|place| {
                        let (start, stride) = cursors[place.buffer()];
                        start.wrapping_add(place.row as usize * stride)
                    }));
                    // SAFETY: `new` checked that every place is a row of its buffer and that outputs
                    // are writable and no operands; `width` checked the sizes of the buffers.
                    unsafe { kernel.run(step.form(), &step.call(rows), columns) };
                }
                for (start, _) in &mut cursors[..scratch_buffer] {
                    *start = start.wrapping_add(columns);
                }
                columns_left -= columns;
            }
        });
        Ok(())
    }

    /// A power of two, so that it divides the usual widths.
    fn tile_bytes(&self) -> usize {
        let fitting = SCRATCH_BYTES / self.scratch_rows.max(1);
        1 << fitting.clamp(MIN_TILE_BYTES, MAX_TILE_BYTES).ilog2()
    }

    fn width(&self, inputs: &[&[u8]], outputs: &[&mut [u8]]) -> Option<usize> {
        if inputs.len() != self.input_rows.len() || outputs.len() != self.output_rows.len() {
            return None;
        }
        let width = outputs.first()?.len().checked_div(self.output_rows[0])?;
        let lengths =
            inputs.iter().map(|input| input.len()).chain(outputs.iter().map(|output| output.len()));
        let rows = self.input_rows.iter().chain(&self.output_rows);
        lengths
            .zip(rows)
            .all(|(length, rows)| rows.checked_mul(width) == Some(length))
            .then_some(width)
    }
}

/// Whether every step i does to row i of its buffers just what the first does to row 0.
fn repeats_row_by_row(steps: &[Step<Place>]) -> bool {
    let Some(first) = steps.first() else {
        return false;
    };
    let moved_on = |rows: u32| first.clone().map(|place| Place { row: place.row + rows, ..place });
    first.rows().iter().all(|place| place.row == 0)
        && (0..).zip(steps).all(|(i, step)| *step == moved_on(i))
}
