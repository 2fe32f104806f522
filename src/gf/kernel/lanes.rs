//! What the loops need of an instruction set.

use super::tables::Multiplier;

/// A vector of field elements. Every unsafe method needs the CPU features of its type.
pub(super) trait Lanes: Copy {
    const BYTES: usize = size_of::<Self>();
    /// A coefficient, ready to multiply by.
    type Coefficient: Copy;
    /// A vector, ready to be multiplied by several coefficients.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn coefficient(multiplier: &Multiplier) -> Self::Coefficient;
    unsafe fn factor(self) -> Self::Factor;
    unsafe fn mul(factor: Self::Factor, coefficient: Self::Coefficient) -> Self;

    /// The same value, which the compiler must have computed by now. It would otherwise put off a
    /// long chain of additions to the end, and spill every term.
    #[inline(always)]
    unsafe fn settled(self) -> Self {
        self
    }

    /// A hint that the vector at this address, which need not be valid, will be used soon.
    #[inline(always)]
    fn prefetch(_address: *const u8) {}
}

/// Two vectors side by side. This unrolls a loop: both share each pointer and coefficient.
#[derive(Clone, Copy)]
pub(super) struct Twice<V>(V, V);

impl<V: Lanes> Lanes for Twice<V> {
    type Coefficient = V::Coefficient;
    type Factor = (V::Factor, V::Factor);

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller has the CPU features of `V`.
        unsafe { Self(V::zero(), V::zero()) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller has the CPU features of `V`, and passes two readable vectors.
        unsafe { Self(V::load(from), V::load(from.wrapping_add(V::BYTES))) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller has the CPU features of `V`, and passes two writable vectors.
        unsafe {
            self.0.store(to);
            self.1.store(to.wrapping_add(V::BYTES));
        }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has the CPU features of `V`.
        unsafe { Self(self.0.xor(other.0), self.1.xor(other.1)) }
    }

    #[inline(always)]
    unsafe fn coefficient(multiplier: &Multiplier) -> V::Coefficient {
        // SAFETY: the caller has the CPU features of `V`.
        unsafe { V::coefficient(multiplier) }
    }

    #[inline(always)]
    unsafe fn factor(self) -> Self::Factor {
        // SAFETY: the caller has the CPU features of `V`.
        unsafe { (self.0.factor(), self.1.factor()) }
    }

    #[inline(always)]
    unsafe fn mul(factor: Self::Factor, coefficient: V::Coefficient) -> Self {
        // SAFETY: the caller has the CPU features of `V`.
        unsafe { Self(V::mul(factor.0, coefficient), V::mul(factor.1, coefficient)) }
    }

    #[inline(always)]
    unsafe fn settled(self) -> Self {
        // SAFETY: the caller has the CPU features of `V`.
        unsafe { Self(self.0.settled(), self.1.settled()) }
    }

    #[inline(always)]
    fn prefetch(address: *const u8) {
        V::prefetch(address);
        if V::BYTES >= super::CACHE_LINE_BYTES {
            V::prefetch(address.wrapping_add(V::BYTES));
        }
    }
}
