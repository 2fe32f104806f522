//! x86-64 vectors: two nibble shuffles a product, or one affine transform where there is GFNI.

use std::arch::asm;
use std::arch::x86_64::*;

use super::lanes::{Lanes, Twice};
use super::tables::Multiplier;
use super::{Loops, loops};

pub(super) static LOOPS: [Loops; 4] = [
    loops!("gfni-avx512", Gfni512, dot: Twice<Twice<Gfni512>>, groups: Gfni512, is_x86_feature_detected: "gfni", "avx512f", "avx512bw"),
    loops!("gfni-avx2", Gfni256, dot: Twice<Gfni256>, groups: Twice<Gfni256>, is_x86_feature_detected: "gfni", "avx2"),
    loops!("avx2", Avx2, dot: Twice<Avx2>, groups: Twice<Avx2>, is_x86_feature_detected: "avx2"),
    loops!("ssse3", Ssse3, dot: Twice<Ssse3>, groups: Twice<Ssse3>, is_x86_feature_detected: "ssse3"),
];

/// The methods that depend only on the width of the register.
macro_rules! register {
    ($zero:ident, $load:ident, $store:ident, $xor:ident) => {
        #[inline(always)]
        unsafe fn zero() -> Self {
            // SAFETY: the caller has this type's CPU features.
            Self(unsafe { $zero() })
        }

        #[inline(always)]
        unsafe fn load(from: *const u8) -> Self {
            // SAFETY: the caller has this type's CPU features and passes a readable vector.
            Self(unsafe { $load(from.cast()) })
        }

        #[inline(always)]
        unsafe fn store(self, to: *mut u8) {
            // SAFETY: the caller has this type's CPU features and passes a writable vector.
            unsafe { $store(to.cast(), self.0) }
        }

        #[inline(always)]
        unsafe fn xor(self, other: Self) -> Self {
            // SAFETY: the caller has this type's CPU features.
            Self(unsafe { $xor(self.0, other.0) })
        }

        #[inline(always)]
        fn prefetch(address: *const u8) {
            // SAFETY: every x86-64 has the instruction, and it never faults.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
        }
    };
}

/// For the types that have only sixteen registers.
macro_rules! settle_in {
    ($class:ident, $feature:literal) => {
        #[inline]
        #[target_feature(enable = $feature)]
        unsafe fn settled(mut self) -> Self {
            // SAFETY: there is no instruction, only a comment that names the register.
            unsafe { asm!("/* {} */", inout($class) self.0, options(nomem, nostack, preserves_flags)) };
            self
        }
    };
}

macro_rules! multiply_by_shuffles {
    ($widen:path, $splat:ident, $and:ident, $shift:ident, $shuffle:ident) => {
        type Coefficient = [Self; 2];
        type Factor = [Self; 2];

        #[inline(always)]
        unsafe fn coefficient(multiplier: &Multiplier) -> [Self; 2] {
            // SAFETY: the caller has this type's CPU features, and each table is 16 bytes.
            unsafe {
                let low = _mm_loadu_si128(multiplier.low.as_ptr().cast());
                let high = _mm_loadu_si128(multiplier.high.as_ptr().cast());
                [Self($widen(low)), Self($widen(high))]
            }
        }

        #[inline(always)]
        unsafe fn factor(self) -> [Self; 2] {
            // SAFETY: the caller has this type's CPU features.
            unsafe {
                let nibble = $splat(0x0f);
                [Self($and(self.0, nibble)), Self($and($shift::<4>(self.0), nibble))]
            }
        }

        #[inline(always)]
        unsafe fn mul([low, high]: [Self; 2], products: [Self; 2]) -> Self {
            // SAFETY: the caller has this type's CPU features.
            unsafe {
                Self($shuffle(products[0].0, low.0)).xor(Self($shuffle(products[1].0, high.0)))
            }
        }
    };
}

macro_rules! multiply_by_gfni {
    ($splat:ident, $affine:ident) => {
        type Coefficient = Self;
        type Factor = Self;

        #[inline(always)]
        unsafe fn coefficient(multiplier: &Multiplier) -> Self {
            // SAFETY: the caller has this type's CPU features.
            Self(unsafe { $splat(multiplier.bit_matrix) })
        }

        #[inline(always)]
        unsafe fn factor(self) -> Self {
            self
        }

        #[inline(always)]
        unsafe fn mul(factor: Self, matrix: Self) -> Self {
            // SAFETY: the caller has this type's CPU features.
            Self(unsafe { $affine::<0>(factor.0, matrix.0) })
        }
    };
}

#[derive(Clone, Copy)]
struct Ssse3(__m128i);

impl Lanes for Ssse3 {
    settle_in!(xmm_reg, "sse2");
    register!(_mm_setzero_si128, _mm_loadu_si128, _mm_storeu_si128, _mm_xor_si128);
    multiply_by_shuffles!(
        std::convert::identity,
        _mm_set1_epi8,
        _mm_and_si128,
        _mm_srli_epi16,
        _mm_shuffle_epi8
    );
}

#[derive(Clone, Copy)]
struct Avx2(__m256i);

impl Lanes for Avx2 {
    settle_in!(ymm_reg, "avx");
    register!(_mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256);
    multiply_by_shuffles!(
        _mm256_broadcastsi128_si256,
        _mm256_set1_epi8,
        _mm256_and_si256,
        _mm256_srli_epi16,
        _mm256_shuffle_epi8
    );
}

#[derive(Clone, Copy)]
struct Gfni256(__m256i);

impl Lanes for Gfni256 {
    settle_in!(ymm_reg, "avx");
    register!(_mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256);
    multiply_by_gfni!(_mm256_set1_epi64x, _mm256_gf2p8affine_epi64_epi8);
}

#[derive(Clone, Copy)]
struct Gfni512(__m512i);

impl Lanes for Gfni512 {
    register!(_mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_xor_si512);
    multiply_by_gfni!(_mm512_set1_epi64, _mm512_gf2p8affine_epi64_epi8);
}
