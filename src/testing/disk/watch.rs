//! Notices harm that the product does to shards, at the moment that it is done.

use std::collections::{BTreeMap, BTreeSet};

use crate::rack::SEAL;

/// Less than any chunk. The segments on these disks have too few stripes for a longer one.
const LONGEST_SEAL_BYTES: usize = 4095;

#[derive(Default)]
pub struct Watch {
    /// The shards that may be neither deleted nor cut short.
    pub must_stay: BTreeSet<String>,
    /// What the product meant each shard to hold, by offset. It outlasts rot, wipes and restores:
    /// in no history may one name stand for other bytes.
    written: BTreeMap<String, Vec<(usize, Vec<u8>)>>,
    /// Kept for the test's own thread, since a panic in a disk's call passes for a failed disk.
    harms: Vec<String>,
}

pub fn is_shard(name: &str) -> bool {
    name.ends_with(".shard")
}

impl Watch {
    pub fn check(&self) {
        assert!(self.harms.is_empty(), "{}", self.harms[0]);
    }

    /// Sees a write to a file that was `length` bytes long.
    pub(super) fn write(&mut self, name: &str, length: usize, offset: usize, bytes: Vec<u8>) {
        let is_seal = bytes.ends_with(SEAL);
        if !is_shard(name) || (is_seal && length <= offset + bytes.len()) {
            return;
        }
        let written = self.written.entry(name.into()).or_default();
        let differs = |(start, earlier): &(usize, Vec<u8>)| {
            let (from, to) =
                (offset.max(*start), (offset + bytes.len()).min(start + earlier.len()));
            from < to && earlier[from - start..to - start] != bytes[from - offset..to - offset]
        };
        if written.iter().any(differs) {
            self.harms.push(format!("{name} was overwritten with other bytes at {offset}"));
        } else if !is_seal
            && !written.iter().any(|one| (one.0, one.1.len()) == (offset, bytes.len()))
        {
            written.push((offset, bytes));
        }
    }

    pub(super) fn set_length(&mut self, name: &str, before: usize, length: usize) {
        if length + LONGEST_SEAL_BYTES < before && self.must_stay.contains(name) {
            self.harms.push(format!("{name} had to stay, and was cut from {before} to {length}"));
        }
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.written.remove(name);
        if self.must_stay.contains(name) {
            self.harms.push(format!("{name} had to stay, and was deleted"));
        }
    }
}

#[test]
fn only_other_bytes_and_the_loss_of_a_shard_that_must_stay_are_harm() {
    let harms = |act: fn(&mut Watch)| {
        let mut watch = Watch { must_stay: ["a.shard".into()].into(), ..Watch::default() };
        watch.write("a.shard", 0, 0, vec![1; 100]);
        watch.write("a.shard", 100, 100, SEAL.into());
        act(&mut watch);
        watch.harms.len()
    };
    assert_eq!(harms(|watch| watch.write("a.shard", 113, 50, vec![1; 100])), 0);
    assert_eq!(harms(|watch| watch.set_length("a.shard", 113, 100)), 0);
    assert_eq!(harms(|watch| watch.remove("b.shard")), 0);
    assert_eq!(harms(|watch| watch.write("a.shard", 113, 99, vec![2; 100])), 1);
    assert_eq!(harms(|watch| watch.write("a.shard", 113, 50, SEAL.into())), 1);
    assert_eq!(harms(|watch| watch.set_length("a.shard", 4146, 50)), 1);
    assert_eq!(harms(|watch| watch.remove("a.shard")), 1);
}
