//! Shards that only a backup of the metadata names. They have no layout, so nothing can rebuild
//! them: all that can be done for one that is lost is to ask for a new backup.

use std::collections::BTreeMap;

use super::collect::Collector;
use crate::meta::{MetaResult, Tombstone};
use crate::rack::ShardName;

const ADVICE: &str = "a disk has lost shards that only the backup of the metadata names, and those \
                      cannot be rebuilt; run `rackfs metadata backup`";

impl Collector {
    /// Looks for such a loss, given on how many nodes each shard is.
    pub(super) fn note_loss_to_backup(
        &self,
        listed: &BTreeMap<ShardName, usize>,
    ) -> MetaResult<()> {
        let (backups, mut lost) = (self.meta.read(|map| map.backups())?, None::<Tombstone>);
        if !backups.is_empty() {
            self.for_each_tombstone_batch(|batch| {
                let lacking = batch.into_iter().filter_map(|(shard, tombstone)| {
                    let is_short = listed.get(&shard).unwrap_or(&0) < &tombstone.nodes.len();
                    (is_short && backups.need(&tombstone)).then_some(tombstone)
                });
                lost = lacking.chain(lost.take()).max_by_key(|tombstone| tombstone.backup);
                Ok(())
            })?;
        }
        let mut noted = self.lost_to_backup.lock();
        if lost.is_some() && noted.is_none() {
            log::warn!("{ADVICE}");
        }
        *noted = lost;
        Ok(())
    }

    /// What to tell people, if the last look found one and that backup is still in force.
    pub fn backup_caution(&self) -> MetaResult<Option<String>> {
        let Some(lost) = self.lost_to_backup.lock().clone() else { return Ok(None) };
        Ok(self.meta.read(|map| map.backups())?.need(&lost).then(|| ADVICE.into()))
    }
}
