//! GF(256) = GF(2)\[x\] / (x⁸ + x⁴ + x³ + x² + 1), and linear maps over rows of its bytes.
//!
//! A map is described once to a [`Builder`], which compiles it to a [`Program`] for the SIMD kernels.

mod builder;
mod kernel;
mod matrix;
mod program;
mod step;
mod word;

pub(crate) use builder::{Builder, Sum, Value};
pub use kernel::Kernel;
pub(crate) use matrix::Matrix;
pub(crate) use program::{Program, WrongSizes};
pub(crate) use word::Word;

/// x⁸, reduced by the field polynomial.
const REDUCTION: u8 = 0x1d;

const fn shift_and_add(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        a = (a << 1) ^ (REDUCTION * (a >> 7));
        b >>= 1;
    }
    product
}

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut a = 0;
    while a < 256 {
        let mut b = 1_usize;
        while b < 256 {
            let lowest_bit = b & b.wrapping_neg();
            table[a][b] = if b == lowest_bit {
                shift_and_add(a as u8, b as u8)
            } else {
                table[a][lowest_bit] ^ table[a][b ^ lowest_bit]
            };
            b += 1;
        }
        a += 1;
    }
    table
};

#[inline]
pub(crate) fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[usize::from(a)][usize::from(b)]
}

/// `base` to the power `exponent`, with 0⁰ = 1.
pub(crate) fn pow(mut base: u8, mut exponent: usize) -> u8 {
    let mut power = 1;
    while exponent != 0 {
        if exponent & 1 == 1 {
            power = mul(power, base);
        }
        base = mul(base, base);
        exponent >>= 1;
    }
    power
}

pub(crate) fn inv(a: u8) -> u8 {
    assert_ne!(a, 0, "zero has no inverse");
    pow(a, 254)
}
