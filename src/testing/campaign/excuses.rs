//! Which errors the faults explain. It looks only at the disks, and works out its own quorums.

use crate::fs::FsError;
use crate::meta::{MetaError, SnapshotError};
use crate::store::StoreError;
use crate::testing::disk::{Condition, SimulatedDisk};
use crate::testing::rig::Rig;

/// What a pool on small disks keeps back besides room for its journal, with the largest write.
const KEPT_BACK_BYTES: usize = 448 << 10;

pub struct Excuses {
    pub parity: usize,
    /// How many disks a write can do without.
    pub spare: usize,
    /// How many disks a mount can do without.
    pub spare_for_mount: usize,
    /// How many disks there are beyond those of the first shape. A later one has as many to spare.
    pub extra: usize,
    disks: Vec<(SimulatedDisk, Record)>,
    /// Whether this mount began with too few disks to write.
    began_without_quorum: bool,
    /// Whether a disk has lost contents under this mount.
    has_seen_loss: bool,
}

#[derive(Clone, Copy, Default)]
struct Record {
    loss: Option<Loss>,
    /// Since the pool was last healed.
    may_lack_shards: bool,
    // These are since the product last could have looked.
    was_away: bool,
    was_faulty: bool,
    was_short_of_room: bool,
}

/// What can be wrong with the contents of a disk that works.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Loss {
    /// It is wiped or has gone back in time, and is of use again once it has been labelled.
    Open,
    /// It has rotted or lied, or is another history's. That lasts to the end of the round.
    Lasting,
}

/// What was asked of the product.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Mount,
    Read,
    /// A change that must work on a full pool, or a sync.
    Change,
    /// A change that takes room.
    Growth,
    Upkeep,
}

impl Excuses {
    pub fn new(rig: &Rig) -> Self {
        let (nodes, parity) = (rig.shape.nodes(), rig.shape.parity());
        let lowest = lowest_write_quorum(rig);
        let usual = if parity == 1 { lowest } else { lowest.max(nodes - parity + 1) };
        Self {
            parity,
            spare: nodes - rig.config.write_quorum.unwrap_or(usual),
            spare_for_mount: lowest - 1,
            extra: rig.disks.len() - nodes,
            disks: rig.disks.iter().map(|disk| (disk.clone(), Record::default())).collect(),
            began_without_quorum: false,
            has_seen_loss: false,
        }
    }

    /// Takes note of the disks as they are. It must come before any of them gets better.
    pub fn note(&mut self) {
        for (disk, record) in &mut self.disks {
            let disk = disk.lock();
            let journal = disk.files().find(|(name, _)| name.ends_with("/journal"));
            let needed = KEPT_BACK_BYTES + 3 * journal.map_or(0, |(_, length)| length);
            // Being slow excuses no error. It only lets a disk be left out of a write.
            let is_slow = matches!(disk.condition, Condition::Slow(_));
            record.was_away |=
                is_away(disk.condition) || matches!(disk.condition, Condition::Flapping(_));
            record.was_faulty |=
                (disk.condition != Condition::Sound && !is_slow) || record.loss.is_some();
            record.was_short_of_room |= disk.free_bytes() < needed as u64;
            record.may_lack_shards |= record.was_faulty || record.was_short_of_room || is_slow;
        }
    }

    pub fn note_loss(&mut self, disk: usize, loss: Loss) {
        let known = &mut self.disks[disk].1.loss;
        *known = known.filter(|known| *known > loss).or(Some(loss));
        self.has_seen_loss = true;
        self.note();
    }

    /// The product has had a look at every disk, so faults that are over explain nothing more.
    pub fn looked(&mut self, could_label: bool) {
        self.note();
        for (disk, record) in &mut self.disks {
            let is_labelled = could_label && disk.lock().condition == Condition::Sound;
            let loss = record.loss.filter(|&loss| loss == Loss::Lasting || !is_labelled);
            *record = Record { loss, may_lack_shards: record.may_lack_shards, ..Record::default() };
        }
        self.note();
    }

    pub fn mounted(&mut self) {
        (self.began_without_quorum, self.has_seen_loss) = (!self.must_write(), false);
    }

    /// Whether the copies that show a crash's last commit to be unfinished may be away or gone, before
    /// this mount could overwrite it. Then it may have been acknowledged, for all that the disks say.
    pub fn may_be_superseded(&self) -> bool {
        self.began_without_quorum
            && (self.has_seen_loss || self.count(|record| record.was_faulty) > 0)
    }

    pub fn healed(&mut self) {
        self.began_without_quorum = false;
        self.disks.iter_mut().for_each(|(_, record)| *record = Record::default());
    }

    /// Whether enough disks have been sound that a commit has no reason to fail.
    pub fn must_write(&mut self) -> bool {
        self.note();
        self.count(|record| record.was_faulty) <= self.spare
    }

    /// The same for a mount that is running, which may have to leave a quorum of sound disks alone.
    pub fn must_commit(&mut self) -> bool {
        self.must_write() && !self.may_be_superseded()
    }

    /// Whether any disk has been at fault since the pool was last healed.
    pub fn has_any(&mut self) -> bool {
        self.note();
        self.count(|record| record.may_lack_shards) > 0
    }

    /// Whether so many disks take nothing at all that no commit can reach a quorum.
    pub fn cannot_write(&self) -> bool {
        self.count_now(|condition| is_away(condition) || condition == Condition::ReadOnly)
            > self.spare + self.extra
    }

    /// Whether so many disks are away that a mount could miss a commit.
    pub fn cannot_mount(&self) -> bool {
        self.count_now(is_away) > self.spare_for_mount + self.extra
    }

    /// With `is_cut`, the process has lost all its disks.
    pub fn explain(&mut self, request: Request, error: &FsError, is_cut: bool) -> bool {
        use Request::{Change, Growth, Mount, Read, Upkeep};
        self.note();
        let (faulty, away) = (self.count(|one| one.was_faulty), self.count(|one| one.was_away));
        let is_write = matches!(request, Change | Growth | Upkeep);
        let error = match error {
            FsError::NoSpace => &MetaError::Store(StoreError::Full),
            FsError::Meta(error) | FsError::NotDurable(error) => error,
            _ => return false,
        };
        match error {
            MetaError::Store(StoreError::Lost { .. }) => {
                // No stripe is acknowledged that lacks more than `spare` shards.
                let lacking =
                    self.count(|one| one.may_lack_shards && !one.was_away).min(self.spare);
                matches!(request, Read | Upkeep)
                    && (is_cut || (away > 0 && away + lacking > self.parity))
            }
            MetaError::TooFewCopies { .. } if request == Mount => {
                is_cut || away > self.spare_for_mount
            }
            MetaError::Store(StoreError::NoQuorum { .. } | StoreError::ReadOnly)
            | MetaError::TooFewCopies { .. } => is_write && (is_cut || faulty > self.spare),
            MetaError::Store(StoreError::Full) => {
                let counts =
                    |one: &Record| one.was_faulty || (request != Change && one.was_short_of_room);
                // A pool that can choose its nodes refuses data rather than leave one out.
                let is_choosy = self.extra > 0 && request != Change;
                is_write
                    && self.count(|one| one.was_short_of_room) > 0
                    && (is_cut || is_choosy || self.count(counts) > self.spare)
            }
            MetaError::Snapshot(SnapshotError::NoRoom) if request != Upkeep => {
                self.explain(Growth, &FsError::NoSpace, is_cut)
            }
            MetaError::Superseded => {
                is_write && (self.may_be_superseded() || (is_cut && self.began_without_quorum))
            }
            _ => false,
        }
    }

    fn count(&self, test: impl Fn(&Record) -> bool) -> usize {
        self.disks.iter().filter(|(_, record)| test(record)).count()
    }

    fn count_now(&self, test: impl Fn(Condition) -> bool) -> usize {
        self.disks.iter().filter(|(disk, _)| test(disk.lock().condition)).count()
    }
}

/// Enough shards to decode, and enough copies of the journal to outlast `parity` losses.
pub fn lowest_write_quorum(rig: &Rig) -> usize {
    (rig.shape.nodes() - rig.shape.parity()).max(rig.shape.parity() + 1)
}

fn is_away(condition: Condition) -> bool {
    matches!(condition, Condition::Dead | Condition::Hung)
}
