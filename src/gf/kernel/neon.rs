//! AArch64 vectors: two nibble look-ups a product.

use std::arch::aarch64::*;

use super::lanes::{Lanes, Twice};
use super::tables::Multiplier;
use super::{Loops, loops};

pub(super) static LOOPS: Loops = loops!("neon", Neon, dot: Twice<Twice<Neon>>, groups: Twice<Neon>, is_aarch64_feature_detected: "neon");

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Lanes for Neon {
    type Coefficient = [Self; 2];
    type Factor = [Self; 2];

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller has NEON.
        Self(unsafe { vdupq_n_u8(0) })
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller has NEON and passes a readable vector.
        Self(unsafe { vld1q_u8(from) })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller has NEON and passes a writable vector.
        unsafe { vst1q_u8(to, self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has NEON.
        Self(unsafe { veorq_u8(self.0, other.0) })
    }

    #[inline(always)]
    unsafe fn coefficient(multiplier: &Multiplier) -> [Self; 2] {
        // SAFETY: the caller has NEON, and each table is 16 bytes.
        unsafe { [Self::load(multiplier.low.as_ptr()), Self::load(multiplier.high.as_ptr())] }
    }

    #[inline(always)]
    unsafe fn factor(self) -> [Self; 2] {
        // SAFETY: the caller has NEON.
        unsafe { [Self(vandq_u8(self.0, vdupq_n_u8(0x0f))), Self(vshrq_n_u8::<4>(self.0))] }
    }

    #[inline(always)]
    unsafe fn mul([low, high]: [Self; 2], products: [Self; 2]) -> Self {
        // SAFETY: the caller has NEON.
        Self(unsafe {
            veorq_u8(vqtbl1q_u8(products[0].0, low.0), vqtbl1q_u8(products[1].0, high.0))
        })
    }
}
