//! How large segments and stripes are. Small disks get small ones, to keep the reserve small.

use crate::code::Shape;
use crate::rack::BLOCK_BYTES;

const USUAL_SEGMENT_BYTES: u64 = 16 << 20;
/// After a crash the open segment is read whole, and a compaction may have to move all of one.
const LARGEST_SEGMENT_BYTES: u64 = 64 << 20;
/// Segments grow with the disks so that there need be no more than this.
const WANTED_SEGMENTS: u64 = 1 << 16;
const SMALLEST_SEGMENT_BYTES: u64 = 64 << 10;
/// A chunk is large, so that the rows that a repair skips are skipped on the disk too.
const CHUNK_BYTES: usize = 1 << 20;
/// Bounds the memory of one stripe, and of those on their way to the nodes.
const STRIPE_BYTES: usize = 24 << 20;

/// All are for one node.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    /// How large a shard file grows.
    pub segment_bytes: u64,
    /// The width of a full stripe.
    pub width: usize,
    /// With more than this on its way to the disk, writers wait.
    pub flying_bytes: u64,
    /// The most that has been accepted and not yet stored.
    pub(super) unwritten_bytes: u64,
}

impl Sizes {
    pub(super) fn new(shape: &Shape, node_bytes: u64) -> Self {
        let segment_bytes = segment_bytes_on(node_bytes);
        let chunk_bytes =
            CHUNK_BYTES.min(STRIPE_BYTES / shape.nodes()).min(segment_bytes as usize / 8);
        let width = match chunk_bytes / shape.rows() / BLOCK_BYTES {
            0 => (segment_bytes as usize / 2 / shape.rows()).clamp(1, BLOCK_BYTES),
            blocks => blocks * BLOCK_BYTES,
        };
        let flying_bytes = (segment_bytes / 4).min((STRIPE_BYTES / shape.data_nodes()) as u64);
        let payload_bytes = flying_bytes + (width * shape.rows()) as u64;
        let checksums_and_padding =
            payload_bytes / 8 + (4 * BLOCK_BYTES + 16 * shape.rows()) as u64;
        let unwritten_bytes = payload_bytes + checksums_and_padding;
        Self { segment_bytes, width, flying_bytes, unwritten_bytes }
    }

    /// The most that `data_bytes` take on a node, with their checksums and padding and a seal.
    pub(super) fn stored_bytes(&self, shape: &Shape, data_bytes: u64) -> u64 {
        let payload_bytes = data_bytes.div_ceil(shape.data_nodes() as u64);
        // The last bytes may make two stripes.
        let stripes = payload_bytes / (self.width * shape.rows()) as u64 + 2;
        let overhead = (BLOCK_BYTES + 4 * shape.rows()) as u64;
        payload_bytes + payload_bytes / 1024 + stripes * overhead + BLOCK_BYTES as u64
    }
}

pub(super) fn segment_bytes_on(node_bytes: u64) -> u64 {
    let largest = (node_bytes / WANTED_SEGMENTS).clamp(USUAL_SEGMENT_BYTES, LARGEST_SEGMENT_BYTES);
    (node_bytes / 32).clamp(SMALLEST_SEGMENT_BYTES, largest)
}
