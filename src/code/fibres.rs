//! Locators for racks of any size.
//!
//! A rack's locators are a fibre of a map y = f/g of degree u, so the checks fʷg^(r̄−1−w), w < r̄,
//! see a rack only through its sum Σⱼ g(λⱼ)^(r̄−1) cⱼ: rack sums form a Reed-Solomon word of their own.

use crate::gf::{inv, mul, pow};

/// The degrees u for which GF(256) has a map with ⌊256/u⌋ full fibres.
const DEGREES: [usize; 12] = [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 16, 17];

pub(super) const MAX_RACK_SIZE: usize = DEGREES[DEGREES.len() - 1];

/// The size of the fibres that racks of up to `rack_size` nodes take their locators from.
pub(super) fn degree_for(rack_size: usize) -> Option<usize> {
    DEGREES.into_iter().find(|&degree| degree >= rack_size)
}

pub(super) fn count(degree: usize) -> usize {
    256 / degree
}

/// f(x) and g(x).
fn rack_map(degree: usize, x: u8) -> (u8, u8) {
    match degree {
        2 | 4 | 8 | 16 => ((0..degree as u8).fold(1, |product, a| mul(product, x ^ a)), 1),
        6 | 10 => (pow(x, degree) ^ 1, pow(x, degree / 2)),
        12 => (pow(pow(x, 4) ^ x, 3), 1),
        _ => (pow(x, degree), 1),
    }
}

/// Whether two locators lie in one fibre of the map of this degree.
pub(super) fn are_together(degree: usize, a: u8, b: u8) -> bool {
    let ((fa, ga), (fb, gb)) = (rack_map(degree, a), rack_map(degree, b));
    mul(fa, gb) == mul(fb, ga)
}

pub(super) struct Fibre {
    /// The value of y here, which is this fibre's locator in the word of rack sums.
    pub image: u8,
    /// Ascending.
    pub locators: Vec<u8>,
    /// Each locator's weight in the rack sum.
    pub weights: Vec<u8>,
}

/// The full fibres of a map of this degree, in the order of their smallest locators.
pub(super) fn of(degree: usize, parity_racks: usize) -> Vec<Fibre> {
    let mut fibres: Vec<Fibre> = Vec::new();
    for x in 0..=u8::MAX {
        let (numerator, denominator) = rack_map(degree, x);
        if denominator == 0 {
            continue;
        }
        let image = mul(numerator, inv(denominator));
        let index = fibres.iter().position(|fibre| fibre.image == image).unwrap_or_else(|| {
            fibres.push(Fibre { image, locators: Vec::new(), weights: Vec::new() });
            fibres.len() - 1
        });
        fibres[index].locators.push(x);
        fibres[index].weights.push(pow(denominator, parity_racks - 1));
    }
    fibres.retain(|fibre| fibre.locators.len() == degree);
    assert_eq!(fibres.len(), count(degree));
    fibres
}
