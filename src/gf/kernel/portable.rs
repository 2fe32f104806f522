//! One byte at a time, by table: the fallback, and what the other kernels are tested against.

use super::lanes::{Lanes, Twice};
use super::tables::Multiplier;
use super::{Loops, loops};
use crate::gf::PRODUCTS;

pub(super) static LOOPS: Loops = loops!("portable", u8, dot: Twice<u8>, groups: u8);

impl Lanes for u8 {
    type Coefficient = &'static [u8; 256];
    type Factor = u8;

    #[inline(always)]
    unsafe fn zero() -> Self {
        0
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller passes a readable byte.
        unsafe { *from }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller passes a writable byte.
        unsafe { *to = self }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }

    #[inline(always)]
    unsafe fn coefficient(multiplier: &Multiplier) -> Self::Coefficient {
        &PRODUCTS[usize::from(multiplier.value)]
    }

    #[inline(always)]
    unsafe fn factor(self) -> Self {
        self
    }

    #[inline(always)]
    unsafe fn mul(factor: Self, products: Self::Coefficient) -> Self {
        products[usize::from(factor)]
    }
}
