//! The fault campaign: random operations and upkeep, on disks that fail, between power cuts.
//!
//! A seed is two rounds, each in one weather. A round ends with its faults gone, and then the pool
//! must heal completely. What to expect follows from the model and the disks, never from the pool.

mod branches;
mod crashes;
mod events;
mod excuses;
mod faults;
mod filling;
mod jobs;
mod recovery;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use fastrand::Rng;

use excuses::lowest_write_quorum;
use faults::{Faults, Weather};
use jobs::Job;

use super::for_each_seed;
use super::model::Model;
use super::rig::{Rig, SMALL_DISK_BYTES, default_shape};
use super::workload::Workload;
use crate::code::{Family, Shape};
use crate::fs::{Fs, FsResult};

/// Their number is odd, so that each comes first on some of the threaded seeds.
const WEATHERS: [Weather; 9] = [
    Weather::Outage,
    Weather::Damage,
    Weather::HiddenDamage,
    Weather::DegradedUpkeep,
    Weather::Copy,
    Weather::Restore,
    Weather::OldJournals,
    Weather::Filling,
    Weather::Outage,
];

#[test]
fn no_acknowledged_byte_is_lost_and_no_wrong_byte_returned() {
    for_each_seed(0..300, |seed| {
        let mut rng = Rng::with_seed(seed);
        let weathers = [seed as usize, rng.usize(..)].map(|index| WEATHERS[index % WEATHERS.len()]);
        // Filling is the dearest weather, and costs what the disks hold.
        let disk_bytes =
            SMALL_DISK_BYTES / if weathers.contains(&Weather::Filling) { 2 } else { 1 };
        let mut campaign = Campaign::new(rng, disk_bytes, seed % 8 == 7);
        weathers.into_iter().for_each(|weather| campaign.round(weather));
    });
    println!("crashes during: {:?}", crashes::COUNTS.lock());
}

struct Campaign {
    rig: Rig,
    fs: Arc<Fs>,
    rng: Rng,
    faults: Faults,
    workload: Workload,
    /// What a crash may leave: every state since the last sync that was acknowledged.
    outcomes: Vec<Model>,
    /// Whether the model has changed under this mount.
    has_changed: bool,
    /// Whether it has changed since the disks last could have taken a commit.
    is_beyond_saving: bool,
    /// Whether the operations include writes.
    writes_data: bool,
    racers: Vec<JoinHandle<FsResult<()>>>,
    /// How many own the store while none of its threads is at work.
    store_owners: usize,
}

fn store_owners(fs: &Fs) -> usize {
    Arc::strong_count(&fs.store) + Arc::strong_count(&fs.store.writer)
}

fn random_shape(rng: &mut Rng) -> Shape {
    let (family, racks, parity): (_, &[usize], _) = match rng.u8(..8) {
        0 => (Family::LowAccess, &[1; 4], 1),
        1 => (Family::OptimalAccess, &[1; 5], 2),
        2 => (Family::OptimalUpdate, &[2; 3], 3),
        3 => (Family::LowAccess, &[2; 4], 3),
        _ => return default_shape(),
    };
    Shape::new(family, racks, Some(parity), None).unwrap()
}

impl Campaign {
    /// With `is_threaded`, disks are called in parallel, and jobs race each other and the operations.
    fn new(mut rng: Rng, disk_bytes: u64, is_threaded: bool) -> Self {
        let mut rig = Rig::new(rng.u64(..), random_shape(&mut rng), disk_bytes);
        rig.deadline = is_threaded.then_some(Duration::from_hours(1));
        rig.config.write_quorum = (rng.u8(..4) == 0).then_some(lowest_write_quorum(&rig));
        let fs = Arc::new(rig.create());
        Self {
            store_owners: store_owners(&fs),
            fs,
            faults: Faults::new(rng.fork(), &rig),
            workload: Workload::new(rng.u64(..)),
            rig,
            rng,
            outcomes: vec![Model::new()],
            has_changed: false,
            is_beyond_saving: false,
            writes_data: true,
            racers: Vec::new(),
        }
    }

    fn round(&mut self, weather: Weather) {
        self.faults.begin_round(weather);
        match weather {
            Weather::Outage | Weather::Damage | Weather::HiddenDamage => self.events(60),
            Weather::DegradedUpkeep => self.compact_while_degraded(),
            Weather::Copy => self.swap_in_a_copy(),
            Weather::Restore => self.restore_a_backup(),
            Weather::OldJournals => self.run_on_old_journals(),
            Weather::Filling => self.fill_and_empty(),
        }
        self.recover();
        self.lose_other_nodes();
    }
}
