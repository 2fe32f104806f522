//! CRC32C, of any bytes and of many blocks at once.

#[cfg(any(test, target_arch = "x86_64"))]
use super::BLOCK_BYTES;

pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Those of as many of the first blocks as the processor has a quicker way for.
pub(super) fn of_leading_blocks(blocks: &[u8]) -> Vec<u32> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has the one feature that the function needs.
        return blocks.as_chunks().0.iter().flat_map(|four| unsafe { of_four(four) }).collect();
    }
    let _ = blocks;
    Vec::new()
}

/// Four sums that do not wait for each other keep the instruction busy, and need no joining. From
/// memory that is over twice as fast as one block after another.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn of_four(blocks: &[u8; 4 * BLOCK_BYTES]) -> [u32; 4] {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_crc32_u64, _mm_prefetch};

    const LINE_BYTES: usize = 64;
    let (words, following) = (blocks.as_chunks::<8>().0, blocks.as_ptr_range().end);
    let mut sums = [u64::from(u32::MAX); 4];
    for line in (0..BLOCK_BYTES).step_by(LINE_BYTES) {
        for block in 0..4 {
            // The processor's own prefetching stops at each page. An address that is not ours does no harm.
            _mm_prefetch::<_MM_HINT_T0>(following.wrapping_add(block * BLOCK_BYTES + line).cast());
        }
        for word in line / 8..(line + LINE_BYTES) / 8 {
            for (block, sum) in sums.iter_mut().enumerate() {
                *sum =
                    _mm_crc32_u64(*sum, u64::from_le_bytes(words[block * BLOCK_BYTES / 8 + word]));
            }
        }
    }
    sums.map(|sum| !(sum as u32))
}

#[test]
fn blocks_have_the_same_checksums_together_as_alone() {
    let mut blocks = vec![0; 11 * BLOCK_BYTES + 1];
    fastrand::Rng::with_seed(0).fill(&mut blocks);
    let together = of_leading_blocks(&blocks[1..]);
    let alone = blocks[1..].chunks(BLOCK_BYTES).map(crc32c);
    let count = if cfg!(target_arch = "x86_64") { 8 } else { 0 };
    assert_eq!(together, Vec::from_iter(alone.take(count)));
}
