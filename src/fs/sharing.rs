//! What upkeep needs to know of the segments that other mounts write.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;

use super::{Fs, FsResult};
use crate::meta::Meta;
use crate::rack::SegmentId;
use crate::store::{Catalog, Layout, StoreResult};

impl Fs {
    pub fn is_shared(&self) -> bool {
        self.meta.lease().is_some()
    }

    /// Whether a segment is of another mount that may still commit.
    pub fn is_anothers(&self, segment: SegmentId) -> bool {
        self.meta
            .lease()
            .is_some_and(|lease| segment.epoch != lease.epoch && lease.is_alive(segment.epoch))
    }

    /// Takes the pool's usage from the metadata, and forgets segments that other mounts have dropped.
    pub fn recount(&self) -> FsResult<()> {
        let (mut shard_bytes, mut listed) = (0, HashSet::new());
        self.for_each_segment_batch(|batch| {
            shard_bytes += batch.iter().map(|segment| segment.layout.shard_bytes()).sum::<u64>();
            listed.extend(batch.iter().map(|segment| segment.id));
            Ok(())
        })?;
        self.pool.usage.set_shard_bytes(shard_bytes);
        self.store.forget_all_but(&listed);
        Ok(())
    }
}

impl Catalog for Arc<Meta> {
    fn layout(&self, segment: SegmentId) -> StoreResult<Option<Layout>> {
        Meta::layout(self, segment)
    }

    fn tail(&self, segment: SegmentId, offset: u64) -> StoreResult<Option<Bytes>> {
        Meta::tail(self, segment, offset)
    }
}
