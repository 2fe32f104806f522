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
mod growth;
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
use super::operation::Operation;
use super::rig::{Rig, SMALL_DISK_BYTES, default_shape};
use super::workload::Workload;
use crate::code::{Family, Shape};
use crate::fs::{Fs, FsResult};
use crate::pool::DatabaseUrl;
use crate::upkeep::Order;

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

/// For the seeds whose pools grow. Only the first four come first.
const GROWING_WEATHERS: [Weather; 7] = [
    Weather::Outage,
    Weather::Damage,
    Weather::HiddenDamage,
    Weather::MidChange,
    Weather::Copy,
    Weather::Restore,
    Weather::OldJournals,
];

#[test]
fn no_acknowledged_byte_is_lost_and_no_wrong_byte_returned() {
    for_each_seed(0..300, play);
    println!("crashes during: {:?}", crashes::COUNTS.lock());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nor_on_postgres() {
    let server = super::postgres::Postgres::start();
    for_each_seed(0..20, |seed| {
        let mut rng = Rng::with_seed(seed);
        // The others are about copies of the journal, or the room that it takes.
        let weathers = [(); 2].map(|()| WEATHERS[rng.usize(..4)]);
        let url = server.url.clone().try_into().ok();
        let mut campaign = Campaign::new(rng, SMALL_DISK_BYTES, seed % 8 == 7, false, url, seed);
        campaign.round(weathers[0], false);
        campaign.round(weathers[1], true);
    });
}

#[test]
fn a_mount_that_got_no_epoch_at_first_takes_writes_once_it_has_a_quorum() {
    fastrand::seed(23_000);
    run_seed(23_000, Operation::random, 0);
}

#[test]
fn room_comes_back_when_the_sums_show_some_but_too_many_nodes_are_full() {
    fastrand::seed(34_524);
    run_seed(34_524, Operation::random, 0);
}

#[test]
fn healing_ends_though_a_slow_node_keeps_coming_and_going() {
    fastrand::seed(35_305);
    run_seed(35_305, Operation::random, 0);
}

#[test]
fn a_remount_settles_a_commit_that_a_mount_passed_over_and_can_no_longer_outvote() {
    play(181_153);
}

#[test]
fn a_remount_settles_it_too_if_only_healing_brings_it_to_light() {
    play(276_706);
}

#[test]
fn a_commit_that_was_passed_over_may_return_if_the_mount_never_wrote() {
    play(275_737);
}

#[test]
fn disks_of_a_copy_do_not_win_among_the_keepers_that_the_journal_has_left() {
    play(302_550);
}

#[test]
fn one_heal_mends_a_stripe_that_only_a_passing_error_puts_beyond_repair() {
    play(312_812);
}

fn play(seed: u64) {
    fastrand::seed(seed);
    // A pool that has never had a snapshot or a clone takes other paths.
    let choose = if seed.is_multiple_of(7) { Operation::random } else { Operation::random_sharing };
    run_seed(seed, choose, seed);
}

/// `layers` is for [`Rig::choose_layers`].
fn run_seed(seed: u64, choose: fn(&mut Rng, &Model) -> Operation, layers: u64) {
    let mut rng = Rng::with_seed(seed);
    let grows = seed % 5 < 2;
    let weathers = match grows {
        true => [4, GROWING_WEATHERS.len()].map(|count| GROWING_WEATHERS[rng.usize(..count)]),
        false => [seed as usize, rng.usize(..)].map(|index| WEATHERS[index % WEATHERS.len()]),
    };
    // Filling is the dearest weather, and costs what the disks hold.
    let disk_bytes = SMALL_DISK_BYTES / if weathers.contains(&Weather::Filling) { 2 } else { 1 };
    let mut campaign = Campaign::new(rng, disk_bytes, seed % 8 == 7, grows, None, layers);
    campaign.workload.choose = choose;
    campaign.round(weathers[0], false);
    campaign.round(weathers[1], true);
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
    /// Those that are still to be carried out, the last first.
    orders: Vec<Order>,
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
    fn new(
        mut rng: Rng,
        disk_bytes: u64,
        is_threaded: bool,
        grows: bool,
        url: Option<DatabaseUrl>,
        layers: u64,
    ) -> Self {
        let shape = random_shape(&mut rng);
        let racks: Vec<_> = shape.rack_sizes().iter().map(|&size| vec![disk_bytes; size]).collect();
        let spares = vec![disk_bytes; if grows { growth::spares_for(&shape) } else { 0 }];
        let mut rig = Rig::with_sizes(rng.u64(..), shape, &racks, &spares);
        rig.deadline = is_threaded.then_some(Duration::from_hours(1));
        rig.config.metadata = url;
        rig.choose_layers(layers);
        rig.config.write_quorum = (rng.u8(..4) == 0 && !grows).then_some(lowest_write_quorum(&rig));
        let orders = grows.then(|| {
            rig.save_config();
            growth::orders(&rig, &mut rng)
        });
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
            orders: orders.unwrap_or_default(),
            racers: Vec::new(),
        }
    }

    fn round(&mut self, weather: Weather, is_last: bool) {
        self.faults.begin_round(weather);
        match weather {
            Weather::Outage | Weather::Damage | Weather::HiddenDamage => self.events(60),
            Weather::DegradedUpkeep => self.compact_while_degraded(),
            Weather::Copy => self.swap_in_a_copy(),
            Weather::Restore => self.restore_a_backup(),
            Weather::OldJournals => self.run_on_old_journals(),
            Weather::Filling => self.fill_and_empty(),
            Weather::MidChange => self.lose_disks_in_mid_change(),
        }
        self.recover();
        self.catch_up_with_orders(is_last);
        self.lose_other_nodes();
    }
}
