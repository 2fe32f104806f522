//! The weather in which the disks become full, and the pool must be able to empty itself.

use bytes::Bytes;

use super::{Campaign, Job};
use crate::meta::{Ino, Kind};
use crate::testing::contents::Data;
use crate::testing::operation::{Operation, Place};
use crate::testing::random_bytes;

const BALLAST: Place = (Ino::ROOT, b"ballast");
const PIECE_BYTES: usize = 100_000;
/// On each node. Deleting less may not free more than a pool keeps back.
const LEAST_BALLAST_BYTES: usize = 400 << 10;

impl Campaign {
    pub(super) fn fill_and_empty(&mut self) {
        self.events(10);
        self.calm();
        let (to_the_brim, from_outside) =
            [(true, false), (false, true), (true, true)][self.rng.usize(..3)];
        let least = LEAST_BALLAST_BYTES * self.rig.shape.data_nodes() / PIECE_BYTES;
        let pieces = self.add_ballast(if to_the_brim { usize::MAX } else { least });
        self.sync();
        if from_outside {
            // A write that has been accepted, and is yet to be stored. Random operations could
            // free the ballast, and its room would then be taken for good.
            let length = self.rng.usize(1..PIECE_BYTES);
            let data = Data(random_bytes(&mut self.rng, length).into());
            self.operate(Operation::Write(self.ballast(), 1 << 30, data));
            self.look();
            let takes_all = self.rng.bool();
            for disk in self.rig.disks.iter().filter(|_| takes_all || self.rng.bool()) {
                disk.lock().fill_from_outside();
            }
            log::info!("disks are filled from outside");
            self.faults.excuses.note();
        }
        self.events(15);
        self.calm();
        self.churn();

        self.empty();
        assert_eq!(self.add_ballast(pieces / 4), pieces / 4, "the room has not come back");
        self.empty();
        self.run_job(Job::Collect);
        self.rig.disks.iter().for_each(|disk| disk.lock().outside_bytes = 0);
    }

    /// Writes up to `most` pieces to a new file, and returns how many there was room for.
    fn add_ballast(&mut self, most: usize) -> usize {
        assert!(self.operate(Operation::Make(BALLAST, Kind::File)), "no room for an empty file");
        let file = self.ballast();
        let bytes = Bytes::from(random_bytes(&mut self.rng, 2 * PIECE_BYTES));
        let fits = |&piece: &usize| {
            let data = Data(bytes.slice(piece..piece + PIECE_BYTES));
            self.operate(Operation::Write(file, (piece as u64) << 20, data))
        };
        (0..most).take_while(fits).count()
    }

    fn ballast(&self) -> Ino {
        let entries = &self.workload.model.nodes[&Ino::ROOT].entries;
        entries.iter().find(|(name, _)| name == BALLAST.1).unwrap().1
    }

    /// Makes the journal grow, with changes that need no shards.
    fn churn(&mut self) {
        self.writes_data = false;
        for _ in 0..self.rng.usize(..40) {
            self.operate_at_random();
            self.sync();
        }
        self.writes_data = true;
    }

    /// Deletes everything. No lack of room excuses a failure of that.
    fn empty(&mut self) {
        while let Some(&name) = self.workload.model.snapshots.keys().next() {
            assert!(self.operate(Operation::DeleteSnapshot(name)));
        }
        while let Some(&held) = self.workload.model.holds.first() {
            self.operate(Operation::Release(held));
        }
        self.empty_directory(Ino::ROOT);
        self.sync();
    }

    fn empty_directory(&mut self, directory: Ino) {
        for (name, ino) in self.workload.model.nodes[&directory].entries.clone() {
            self.empty_directory(ino);
            let is_directory = self.workload.model.nodes[&ino].kind == Kind::Directory;
            let name = Operation::name(&name).unwrap_or(BALLAST.1);
            assert!(self.operate(Operation::Remove { place: (directory, name), is_directory }));
        }
    }
}
