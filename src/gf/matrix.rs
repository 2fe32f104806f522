//! Small dense matrices, used while a map is planned and never on stored data.

use std::ops::{Add, Index, Mul};

use super::{inv, mul};

/// Indexing by a number gives that row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    columns: usize,
    cells: Vec<u8>,
}

impl Matrix {
    pub(crate) fn from_fn(rows: usize, columns: usize, cell: impl Fn(usize, usize) -> u8) -> Self {
        let cells = (0..rows * columns).map(|i| cell(i / columns, i % columns)).collect();
        Self { columns, cells }
    }

    pub(crate) fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |row, column| u8::from(row == column))
    }

    /// The map from the known symbols to the unknown ones of a Reed-Solomon word: one whose
    /// symbols c at distinct locators λ obey Σ λᵗc = 0 for every t below the number of unknowns.
    pub(crate) fn erasure_decoder(unknown: &[u8], known: &[u8]) -> Self {
        // The Lagrange polynomial of an unknown is a check that involves no other unknown.
        let vanishing_on_others = |skipped: usize, x: u8| {
            let others = unknown.iter().enumerate().filter(|&(i, _)| i != skipped);
            others.fold(1, |product, (_, &root)| mul(product, x ^ root))
        };
        let scales: Vec<u8> =
            (0..unknown.len()).map(|i| inv(vanishing_on_others(i, unknown[i]))).collect();
        Self::from_fn(unknown.len(), known.len(), |i, j| {
            mul(scales[i], vanishing_on_others(i, known[j]))
        })
    }

    /// Multiplication by a root of the monic polynomial with these lower coefficients.
    pub(crate) fn companion(low_terms: &[u8]) -> Self {
        let size = low_terms.len();
        Self::from_fn(size, size, |row, column| {
            if column == size - 1 { low_terms[row] } else { u8::from(row == column + 1) }
        })
    }

    pub(crate) fn height(&self) -> usize {
        self.cells.len() / self.columns
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.cells.chunks(self.columns)
    }

    pub(crate) fn scaled(&self, factor: u8) -> Self {
        Self::from_fn(self.height(), self.columns, |row, column| mul(factor, self[row][column]))
    }

    pub(crate) fn pow(&self, exponent: usize) -> Self {
        (0..exponent).fold(Self::identity(self.columns), |power, _| &power * self)
    }

    pub(crate) fn trace(&self) -> u8 {
        (0..self.columns).fold(0, |sum, i| sum ^ self[i][i])
    }

    /// The Kronecker product: `self` acts on the low digit of an index, `high` on the high one.
    pub(crate) fn tensor(&self, high: &Self) -> Self {
        let (rows, columns) = (self.height(), self.columns);
        Self::from_fn(rows * high.height(), columns * high.columns, |row, column| {
            mul(self[row % rows][column % columns], high[row / rows][column / columns])
        })
    }

    /// `None` if this square matrix is singular.
    pub(crate) fn inverse(&self) -> Option<Self> {
        let size = self.columns;
        let identity = Self::identity(size);
        let mut rows: Vec<Vec<u8>> = (0..size).map(|i| [&self[i], &identity[i]].concat()).collect();
        for column in 0..size {
            let found = (column..size).find(|&row| rows[row][column] != 0)?;
            rows.swap(column, found);
            let scale = inv(rows[column][column]);
            let pivot: Vec<u8> = rows[column].iter().map(|&cell| mul(scale, cell)).collect();
            for row in rows.iter_mut().filter(|row| row[column] != 0) {
                let factor = row[column];
                for (cell, &term) in row.iter_mut().zip(&pivot) {
                    *cell ^= mul(factor, term);
                }
            }
            rows[column] = pivot;
        }
        Some(Self::from_fn(size, size, |row, column| rows[row][size + column]))
    }
}

impl Index<usize> for Matrix {
    type Output = [u8];

    fn index(&self, row: usize) -> &[u8] {
        &self.cells[row * self.columns..][..self.columns]
    }
}

impl Add for &Matrix {
    type Output = Matrix;

    fn add(self, other: Self) -> Matrix {
        Matrix::from_fn(self.height(), self.columns, |row, column| {
            self[row][column] ^ other[row][column]
        })
    }
}

impl Mul for &Matrix {
    type Output = Matrix;

    fn mul(self, other: Self) -> Matrix {
        Matrix::from_fn(self.height(), other.columns, |row, column| {
            (0..self.columns).fold(0, |sum, i| sum ^ mul(self[row][i], other[i][column]))
        })
    }
}
