//! Each coefficient in the forms that vector instructions multiply by.

use crate::gf::PRODUCTS;

/// The products of a coefficient with every low nibble, and with every high nibble.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Nibbles {
    pub low: [u8; 16],
    pub high: [u8; 16],
}

pub(super) static NIBBLES: [Nibbles; 256] = {
    let mut table = [Nibbles { low: [0; 16], high: [0; 16] }; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (coefficient, nibble) = (i / 16, i % 16);
        table[coefficient].low[nibble] = PRODUCTS[coefficient][nibble];
        table[coefficient].high[nibble] = PRODUCTS[coefficient][nibble << 4];
        i += 1;
    }
    table
};

/// Multiplication as an 8×8 bit matrix for `gf2p8affineqb`: byte 7 − i selects the input bits
/// that add up to output bit i. GFNI's own multiply is for another field polynomial.
#[cfg(target_arch = "x86_64")]
pub(super) static BIT_MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (coefficient, output_bit, input_bit) = (i / 64, i / 8 % 8, i % 8);
        let bit = (PRODUCTS[coefficient][1 << input_bit] >> output_bit) & 1;
        table[coefficient] |= (bit as i64) << (8 * (7 - output_bit) + input_bit);
        i += 1;
    }
    table
};
