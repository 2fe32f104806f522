//! Keys that are quick to compare. Most of a search is comparisons, and most of those are decided
//! by the first bytes, which here are one number and need no pointer followed.

const HEAD_BYTES: usize = 16;

/// It sorts as its key does.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fence {
    /// In halves, which need less alignment.
    head: (u64, u64),
    head_bytes: u8,
    rest: Box<[u8]>,
}

impl Fence {
    pub fn at(key: &[u8]) -> Self {
        let (head, head_bytes) = (head(key, key.len()), key.len().min(HEAD_BYTES));
        let head = ((head >> 64) as u64, head as u64);
        Self { head, head_bytes: head_bytes as u8, rest: key[head_bytes..].into() }
    }
}

/// The start of the key of this length that `bytes` begin with, filled up with zeros. Keys with
/// different heads sort as those do.
#[inline]
pub(super) fn head(bytes: &[u8], length: usize) -> u128 {
    let first = bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; HEAD_BYTES];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    });
    let beyond = u128::MAX.unbounded_shr(8 * length.min(HEAD_BYTES) as u32);
    u128::from_be_bytes(first) & !beyond
}

#[test]
fn fences_sort_as_their_keys_do() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut key = || Vec::from_iter((0..rng.usize(..20)).map(|_| u8::from(rng.u8(..16) == 0)));
    for _ in 0..10_000 {
        let (one, other) = (key(), key());
        assert_eq!(Fence::at(&one).cmp(&Fence::at(&other)), one.cmp(&other));
    }
}
