//! Each coefficient in the forms that the instruction sets multiply by.

use crate::gf::PRODUCTS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(64))]
pub(in crate::gf) struct Multiplier {
    /// The products with every low nibble.
    pub(super) low: [u8; 16],
    /// The products with every high nibble.
    pub(super) high: [u8; 16],
    /// An 8×8 bit matrix for `gf2p8affineqb`: byte 7 − i selects the input bits that add up to
    /// output bit i. GFNI's own multiply is for another field polynomial.
    pub(super) bit_matrix: i64,
    pub(super) value: u8,
}

static MULTIPLIERS: [Multiplier; 256] = {
    let mut table = [Multiplier { low: [0; 16], high: [0; 16], bit_matrix: 0, value: 0 }; 256];
    let mut value = 0;
    while value < 256 {
        let (entry, products) = (&mut table[value], &PRODUCTS[value]);
        entry.value = value as u8;
        let mut nibble = 0;
        while nibble < 16 {
            entry.low[nibble] = products[nibble];
            entry.high[nibble] = products[nibble << 4];
            nibble += 1;
        }
        let mut cell = 0;
        while cell < 64 {
            let (output_bit, input_bit) = (cell / 8, cell % 8);
            let bit = (products[1 << input_bit] >> output_bit) & 1;
            entry.bit_matrix |= (bit as i64) << (8 * (7 - output_bit) + input_bit);
            cell += 1;
        }
        value += 1;
    }
    table
};

#[inline(always)]
pub(in crate::gf) fn multiplier(value: u8) -> &'static Multiplier {
    &MULTIPLIERS[usize::from(value)]
}
