//! A short stand-in for a chunk, with which parity is checked far from the disks.
//!
//! A row is read as a polynomial whose coefficients are runs of four columns, and its fold is the
//! remainder modulo y²⁰ + y⁶ + y⁴ + y + 1. That only adds columns to columns, alike in every row
//! and shard, so the folds of a sound stripe are a sound stripe. Errors cancel only if they are a
//! multiple of that polynomial, which is primitive: no two are, and no burst of under 75 bytes.

use super::Stripe;

const WORD_BYTES: usize = size_of::<u32>();
const DEGREE: usize = 20;
/// How far below the highest term each of the others is.
const TAPS: [usize; 4] = [DEGREE - 6, DEGREE - 4, DEGREE - 1, DEGREE];

/// The fold of each row, row after row.
pub(super) fn fold(stripe: Stripe, payload: &[u8]) -> Vec<u8> {
    let (mut folds, mut words) = (Vec::new(), Vec::new());
    for row in payload.chunks(stripe.width) {
        let (whole, rest) = row.as_chunks::<WORD_BYTES>();
        let mut last = [0; WORD_BYTES];
        last[..rest.len()].copy_from_slice(rest);
        words.clear();
        words.extend(whole.iter().copied().map(u32::from_le_bytes));
        words.push(u32::from_le_bytes(last));
        let remainder = words.len().saturating_sub(DEGREE);
        for index in 0..remainder {
            let word = words[index];
            TAPS.iter().for_each(|tap| words[index + tap] ^= word);
        }
        folds.extend(words[remainder..].iter().flat_map(|word| word.to_le_bytes()));
    }
    folds
}
