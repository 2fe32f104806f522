//! The field of `scalar-rs`: GF(256) extended by one λₑ of prime degree for each rack, and by μ.
//!
//! The degrees are coprime, so the field is a tensor product. A symbol is an array with an axis
//! for each λₑ and a last one for μ, and multiplying by an element of a subfield is a small matrix
//! applied along that subfield's axes.

use super::Shard;
use crate::code::Shape;
use crate::gf::{Builder, Matrix, Sum};

/// The lower coefficients of the monic polynomial that defines an extension of this degree.
/// Binary polynomials of odd degree stay irreducible over GF(256).
fn defining_polynomial(degree: usize) -> Vec<u8> {
    let mut low_terms = match degree {
        1 => vec![1],
        2 => vec![0x20, 1],
        3 | 7 => vec![1, 1],
        5 | 11 => vec![1, 0, 1],
        _ => unreachable!("a field with an extension of degree {degree} has too many rows"),
    };
    low_terms.resize(degree, 0);
    low_terms
}

pub(super) struct Tower {
    /// For each axis, multiplication by its generator.
    generators: Vec<Matrix>,
}

impl Tower {
    pub(super) fn new(shape: &Shape) -> Self {
        let degrees = shape.tower_degrees().chain([shape.split()]);
        Self {
            generators: degrees
                .map(|degree| Matrix::companion(&defining_polynomial(degree)))
                .collect(),
        }
    }

    pub(super) fn generator(&self, axis: usize) -> &Matrix {
        &self.generators[axis]
    }

    pub(super) fn degree(&self, axis: usize) -> usize {
        self.generators[axis].height()
    }

    pub(super) fn mu_axis(&self) -> usize {
        self.generators.len() - 1
    }

    /// Splits the first `rows` rows into groups that differ only along `axes`. Within a group the
    /// first of those axes runs fastest.
    pub(super) fn slices(&self, axes: &[usize], rows: usize) -> Vec<Vec<usize>> {
        let stride = |axis: usize| (0..axis).map(|lower| self.degree(lower)).product::<usize>();
        let mut offsets = vec![0];
        let mut origins: Vec<usize> = (0..rows).collect();
        for &axis in axes {
            let (stride, degree) = (stride(axis), self.degree(axis));
            offsets = (0..degree)
                .flat_map(|power| offsets.iter().map(move |offset| offset + power * stride))
                .collect();
            origins.retain(|row| (row / stride).is_multiple_of(degree));
        }
        origins
            .iter()
            .map(|origin| offsets.iter().map(|offset| origin + offset).collect())
            .collect()
    }

    /// Adds `matrix` times `symbol`, along one axis, to `sums`. For matrices with few entries.
    pub(super) fn add_product(
        &self,
        sums: &mut [Sum],
        axis: usize,
        matrix: &Matrix,
        symbol: &Shard,
    ) {
        for slice in self.slices(&[axis], symbol.len()) {
            for (&row, factors) in slice.iter().zip(matrix.rows()) {
                for (&factor, &from) in factors.iter().zip(&slice) {
                    sums[row].add(factor, symbol[from]);
                }
            }
        }
    }

    /// `matrix` times `symbol`, along `axes`. A matrix of less than full height leaves the last
    /// rows of each slice unchanged.
    pub(super) fn transform(
        &self,
        builder: &mut Builder,
        axes: &[usize],
        matrix: &Matrix,
        symbol: &Shard,
    ) -> Shard {
        let mut result = symbol.clone();
        for slice in self.slices(axes, symbol.len()) {
            let values: Shard = slice.iter().map(|&row| symbol[row]).collect();
            let products =
                builder.compute_together(matrix.rows().map(|factors| Sum::dot(factors, &values)));
            for (&row, product) in slice.iter().zip(products) {
                result[row] = product;
            }
        }
        result
    }
}
