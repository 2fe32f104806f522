//! Pools that are wider than their stripes, and what can go wrong while they change.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::disk::{Condition, is_shard};
use super::model::Model;
use super::rig::{ROOT_USER, Rig, add_file, default_shape};
use crate::code::{Family, Shape};
use crate::fs::{Fs, FsError, NewInode};
use crate::meta::{Ino, Kind};
use crate::pool::Addition;
use crate::rack::NodeId;
use crate::space::Rank;
use crate::store::Flush;
use crate::upkeep::{
    Health, Order, Pace, Rearranged, Reshaping, Status, carry_out, heal, rearrange_once, scrub,
};

const DISK_BYTES: u64 = 8 << 20;
const HOUR: Duration = Duration::from_hours(1);

/// With `files` of a segment each, and what they hold.
fn pool(shape: Shape, racks: &[usize], spares: usize, files: usize) -> (Rig, Fs, Model) {
    let racks: Vec<_> = racks.iter().map(|&size| vec![DISK_BYTES; size]).collect();
    let mut rig = Rig::with_sizes(0, shape, &racks, &vec![DISK_BYTES; spares]);
    let (fs, mut rng) = (rig.create(), Rng::with_seed(0));
    rig.save_config();
    fastrand::seed(0);
    (0..files).for_each(|file| add_file(&fs, &file.to_string(), &mut rng, 20_000));
    let model = Model::observe(&fs, &[]).unwrap();
    (rig, fs, model)
}

fn node(rack: u16, position: u16) -> NodeId {
    NodeId { rack, position }
}

fn order(fs: &Fs, order: Order) -> Result<Rearranged, String> {
    carry_out(fs, &Pace::full_speed("move"), &order, false).map_err(|error| format!("{error:#}"))
}

fn remove(fs: &Fs, NodeId { rack, position }: NodeId) -> Result<Rearranged, String> {
    order(fs, Order::Remove { rack, position: Some(position), cancel: false })
}

fn add_rack(rig: &Rig, fs: &Fs, disks: std::ops::Range<usize>) {
    let additions = vec![Addition::Rack(disks.map(|disk| rig.absolute_path(disk)).collect())];
    order(fs, Order::Add { additions, force: false }).unwrap();
}

fn kill(rig: &Rig, fs: &Fs, nodes: impl IntoIterator<Item = NodeId>) {
    nodes
        .into_iter()
        .for_each(|node| rig.disks[rig.disk_of(node)].lock().condition = Condition::Dead);
    fs.pool.refresh_now();
}

fn status(fs: &Fs) -> Status {
    Status::of(fs, true).unwrap()
}

fn shards(rig: &Rig) -> Vec<usize> {
    rig.disks
        .iter()
        .map(|disk| disk.lock().files().filter(|(name, _)| is_shard(name)).count())
        .collect()
}

fn assert_intact(fs: &Fs, model: &Model) {
    model.assert_equals(&Model::observe(fs, &[]).unwrap());
}

#[test]
fn a_node_is_waited_for_until_a_stripe_has_one_spare_shard_and_a_silent_rack_for_good() {
    let (rig, fs, model) = pool(default_shape(), &[4; 5], 0, 40);
    let before = shards(&rig);
    kill(&rig, &fs, [node(0, 0), node(1, 0)]);
    rearrange_once(&fs, HOUR).unwrap();
    assert_eq!((shards(&rig), status(&fs).tolerates_nodes), (before.clone(), 2));

    kill(&rig, &fs, [node(2, 0)]);
    assert_eq!(status(&fs).tolerates_nodes, 1);
    rearrange_once(&fs, HOUR).unwrap();
    let after = Status::of(&fs, true).unwrap();
    assert!(after.missing_bytes > 0 && after.state == Health::Degraded, "it waits for the rest");
    rearrange_once(&fs, Duration::ZERO).unwrap();
    let after = status(&fs);
    assert_eq!((after.state, after.tolerates_nodes), (Health::Healthy, 4));

    let before = shards(&rig);
    kill(&rig, &fs, (0..4).map(|position| node(3, position)));
    rearrange_once(&fs, Duration::ZERO).unwrap();
    assert_eq!((shards(&rig), status(&fs).tolerates_nodes), (before, 1));
    assert_intact(&fs, &model);
}

#[test]
fn only_the_stripes_that_are_down_to_their_last_spare_shard_do_not_wait() {
    let (rig, fs, _) = pool(default_shape(), &[4; 5], 0, 40);
    let dead = [node(0, 3), node(1, 3), node(2, 3)];
    let worst = || {
        let segments = fs.meta.read(|map| map.segments(None, 99)).unwrap();
        let counts = segments
            .iter()
            .map(|one| one.layout.nodes.iter().filter(|node| dead.contains(node)).count());
        counts.max().unwrap()
    };
    kill(&rig, &fs, dead);
    assert_eq!(worst(), 3);
    rearrange_once(&fs, HOUR).unwrap();
    assert_eq!(worst(), 2);
}

#[test]
fn new_data_gets_all_its_shards_while_a_rack_is_down() {
    let (rig, fs, _) = pool(default_shape(), &[3; 5], 0, 0);
    let (ino, _) =
        fs.make(Ino::ROOT, Some(b"file"), NewInode::new(Kind::File, 0o644, ROOT_USER)).unwrap();
    fs.write(ino, 0, &[1; 9000], false).unwrap();
    fs.meta.commit(Flush::Stripe).unwrap();
    let rack = fs.store.writer.open_segments()[0].node(0).rack;
    kill(&rig, &fs, (0..3).map(|position| node(rack, position)));
    let missing_bytes = status(&fs).missing_bytes;
    fs.write(ino, 9000, &[2; 9000], false).unwrap();
    fs.meta.commit(Flush::Stripe).unwrap();
    assert_eq!(status(&fs).missing_bytes, missing_bytes);
}

#[test]
fn a_group_moves_to_another_rack_with_its_survivors_and_is_rebuilt_there_at_the_bound() {
    let (rig, fs, model) = pool(default_shape(), &[3; 5], 0, 20);
    kill(&rig, &fs, [node(1, 1)]);
    rearrange_once(&fs, Duration::ZERO).unwrap();
    fs.store.ledger.end_all();
    let (repairs, copied) = (fs.store.ledger.totals().unwrap(), fs.space.mover.copied());
    assert_eq!(2 * repairs.traffic.inter_rack_bytes, 3 * repairs.repaired_bytes);
    assert_eq!([copied.bytes, copied.inter_rack_bytes], [2 * repairs.repaired_bytes; 2]);
    assert_eq!((status(&fs).state, repairs.repaired_bytes > 0), (Health::Healthy, true));
    assert_intact(&fs, &model);
}

#[test]
fn a_drain_rebuilds_what_has_rotted_and_leaves_a_blank_disk() {
    let (rig, fs, model) = pool(default_shape(), &[4, 3, 3, 3], 0, 12);
    let mut image = rig.disks[1].lock().image();
    image.iter_mut().find(|(name, _)| is_shard(name)).unwrap().1.as_mut().unwrap()[7] ^= 1;
    rig.disks[1].lock().restore(image);
    let done = remove(&fs, node(0, 1)).unwrap();
    assert!(
        done.copied.bytes > 0
            && done.copied.inter_rack_bytes == 0
            && done.repairs.repaired_bytes > 0
    );
    assert_eq!(rig.disks[1].lock().image().len(), 0);
    let report = scrub(&fs, &Pace::full_speed("scrub")).unwrap();
    assert_eq!((report.state, report.tally.bad_bytes), (Health::Healthy, 0));
    assert_intact(&fs, &model);
}

#[test]
fn a_shard_stays_where_it_is_if_its_new_node_fails_halfway() {
    let (rig, fs, _) = pool(default_shape(), &[3; 4], 1, 0);
    add_file(&fs, "file", &mut Rng::with_seed(0), 1 << 20);
    let additions = vec![Addition::Nodes { rack: 0, paths: vec![rig.absolute_path(12)] }];
    order(&fs, Order::Add { additions, force: false }).unwrap();
    let segment = fs.meta.read(|map| map.segments(None, 1)).unwrap().remove(0);
    let nodes =
        segment.layout.nodes.iter().map(|&one| if one == node(0, 0) { node(0, 3) } else { one });
    let fill_up = |_| {
        rig.disks[12].lock().condition = Condition::Filling(0);
        true
    };
    let turn = fs.space.mover.take_turn(Rank::Command);
    assert!(
        turn.move_shards(segment.id, &segment.layout, &Vec::from_iter(nodes), &fill_up).is_err()
    );
    assert_eq!((status(&fs).tolerates_nodes, shards(&rig)[0], shards(&rig)[12]), (4, 1, 0));
}

#[test]
fn a_stripe_that_is_lost_holds_up_no_other_and_keeps_its_node() {
    let (rig, fs, _) = pool(default_shape(), &[4, 3, 3, 3], 0, 12);
    let name = |disk: usize| {
        rig.disks[disk].lock().image().into_keys().find(|name| is_shard(name)).unwrap()
    };
    let lost = name(1).rsplit('/').next().unwrap().to_owned();
    for disk in [1, 4, 5, 7, 10] {
        let image =
            rig.disks[disk].lock().image().into_iter().filter(|(name, _)| !name.ends_with(&lost));
        rig.disks[disk].lock().restore(image.collect());
    }
    let refusal = remove(&fs, node(0, 1)).err().unwrap();
    assert!(refusal.contains("has lost more than 4 shards"), "{refusal}");
    assert_eq!((shards(&rig)[1], fs.pool.has_removed(node(0, 1))), (0, false));
    let damaged = status(&fs).damaged_files;
    assert_eq!(damaged.len(), 1);
    fs.remove(Ino::ROOT, damaged[0].trim_start_matches('/').as_bytes(), false).unwrap();
    fs.purge_orphans().unwrap();
    remove(&fs, node(0, 1)).unwrap();
}

#[test]
fn what_cannot_fit_or_would_lower_protection_is_refused_and_changes_nothing() {
    let shape = Shape::new(Family::LowAccess, &[1; 3], Some(1), None).unwrap();
    let (rig, fs, _) = pool(shape, &[1; 4], 0, 0);
    (0..14).for_each(|file| add_file(&fs, &file.to_string(), &mut Rng::with_seed(0), 1 << 20));
    let reshape = |racks, parity| {
        order(
            &fs,
            Order::Reshape(Reshaping {
                rack_sizes: Some(vec![1; racks]),
                parity,
                ..Reshaping::default()
            }),
        )
    };
    let refusal = |answer: Result<Rearranged, String>| answer.err().unwrap();
    assert!(
        refusal(remove(&fs, node(0, 0)))
            .contains("it holds 14.0 MiB of files, and would have room for 13.")
    );
    assert!(refusal(reshape(4, Some(2))).contains("it holds 14.0 MiB of files"));
    assert!(
        refusal(reshape(5, None)).contains(
            "takes 1+1+1+1+1 nodes from different racks, and the racks would have 1+1+1+1"
        )
    );
    kill(&rig, &fs, [node(3, 0)]);
    assert!(
        refusal(reshape(4, None))
            .contains("only 3 of their 4 shards; first bring back rack3/node0")
    );
    assert!(refusal(remove(&fs, node(0, 0))).contains("only 2 of their 3 shards"));
    assert!(refusal(order(&fs, Order::Balance)).contains("rack3/node0 (dead)"));
    assert_eq!(fs.pool.topology().revision, 0);

    let (_rig, fs, _) = pool(default_shape(), &[5; 4], 0, 0);
    for (size, parity, advice) in [(3, 3, "--parity 4"), (5, 4, "--parity 5")] {
        let wanted = Reshaping {
            rack_sizes: Some(vec![size; 4]),
            parity: Some(parity),
            ..Reshaping::default()
        };
        assert!(refusal(order(&fs, Order::Reshape(wanted))).ends_with(advice));
    }
}

#[test]
fn a_config_from_before_the_changes_finds_the_journal_through_the_labels() {
    let shape = Shape::new(Family::LowAccess, &[1; 3], Some(1), None).unwrap();
    let (mut rig, fs, model) = pool(shape, &[1; 3], 2, 4);
    for disk in 0..2 {
        add_rack(&rig, &fs, 3 + disk..4 + disk);
        remove(&fs, node(disk as u16, 0)).unwrap();
    }
    let latest = rig.latest_config();
    rig.save_config();
    let fs = rig.remount(fs);
    assert_intact(&fs, &model);
    assert!(rig.latest_config().is_laid_out_as(&latest));
    assert_eq!(rig.disks[0].lock().image().len(), 0, "a removed disk was filled again");
}

#[test]
fn the_copies_that_the_journal_left_on_nodes_that_were_away_cannot_bring_back_the_past() {
    let shape = Shape::new(Family::LowAccess, &[1; 3], Some(1), None).unwrap();
    let (mut rig, fs, _) = pool(shape, &[1; 7], 0, 1);
    let keepers = |fs: &Fs| fs.meta.keepers()[0].nodes.clone();
    let first = keepers(&fs);
    for &keeper in &first {
        kill(&rig, &fs, [keeper]);
        rearrange_once(&fs, Duration::ZERO).unwrap();
        add_file(&fs, &keeper.rack.to_string().repeat(2), &mut Rng::with_seed(0), 100);
    }
    let (last, model) = (keepers(&fs), Model::observe(&fs, &[]).unwrap());
    assert_eq!(&first & &last, BTreeSet::new());
    let set = |rig: &Rig, nodes: &BTreeSet<NodeId>, condition| {
        nodes.iter().for_each(|&node| rig.disks[rig.disk_of(node)].lock().condition = condition);
    };
    rig.cut_power();
    set(&rig, &first, Condition::Sound);
    set(&rig, &last, Condition::Dead);
    let refusal = rig.open().err().expect("it has mounted the past").to_string();
    assert!(refusal.contains("in reach and intact"), "{refusal}");
    set(&rig, &last, Condition::Sound);
    assert_intact(&rig.open().unwrap(), &model);
}

#[test]
fn metadata_from_before_a_balance_is_told_where_its_shards_have_gone() {
    let (mut rig, fs, model) = pool(default_shape(), &[3; 4], 12, 12);
    (0..4).for_each(|rack| add_rack(&rig, &fs, 12 + 3 * rack..15 + 3 * rack));
    let old = fs.meta.read(|map| map.segments(None, 99)).unwrap();
    order(&fs, Order::Balance).unwrap();
    let fs = rig.remount(fs);
    fs.meta
        .write(|map| old.iter().try_for_each(|one| map.put_layout(one.id, &one.layout)))
        .unwrap();
    let fs = rig.remount(fs);
    assert_eq!(status(&fs).state, Health::Failed);
    heal(&fs, &Pace::full_speed("heal")).unwrap();
    let after = status(&fs);
    assert_eq!((after.state, after.unclaimed_bytes), (Health::Healthy, 0));
    assert_intact(&fs, &model);
}

#[test]
fn a_stray_shard_goes_in_its_time_and_its_namesakes_stay() {
    let (mut rig, fs, model) = pool(default_shape(), &[4, 3, 3, 3], 0, 1);
    let [holder, other] =
        [1, 0].map(|count| shards(&rig).iter().position(|&held| held == count).unwrap());
    let (name, bytes) =
        rig.disks[holder].lock().image().into_iter().find(|(name, _)| is_shard(name)).unwrap();
    let mut image = rig.disks[other].lock().image();
    let directory = image.iter().find(|(_, file)| file.is_none()).unwrap().0.clone();
    image.insert(format!("{directory}/{}", name.rsplit('/').next().unwrap()), bytes.clone());
    rig.disks[other].lock().restore(image);
    assert_eq!(status(&fs).unclaimed_bytes, bytes.unwrap().len() as u64);
    rig.config.keep_unclaimed_days = Some(0);
    rig.save_config();
    let fs = rig.remount(fs);
    fs.space.collector.collect_leftovers().unwrap();
    assert_eq!((shards(&rig)[other], shards(&rig).iter().sum()), (0, 12));
    assert_intact(&fs, &model);
}

#[test]
fn disks_of_any_sizes_take_what_df_said_with_every_shard() {
    super::for_each_seed(0..4, |seed| {
        let mut rng = Rng::with_seed(seed);
        let shape = Shape::new(Family::LowAccess, &[2; 3], Some(2), None).unwrap();
        let racks: Vec<Vec<u64>> =
            (0..4).map(|_| (0..rng.usize(2..5)).map(|_| rng.u64(2..9) << 20).collect()).collect();
        let mut rig = Rig::with_sizes(seed, shape, &racks, &[]);
        let fs = rig.create();
        let (ino, _) =
            fs.make(Ino::ROOT, Some(b"file"), NewInode::new(Kind::File, 0o644, ROOT_USER)).unwrap();
        let (promised, mut written) = (fs.space.room().free_bytes, 0);
        let refusal = loop {
            match fs.write(ino, written, &[7; 64 << 10], false) {
                Ok(()) => written += 64 << 10,
                Err(error) => break error,
            }
        };
        fs.meta.commit(Flush::Segment).unwrap();
        assert!(matches!(refusal, FsError::NoSpace), "{refusal}");
        // On disks this small, much of the room goes to padding and seals.
        let stored = status(&fs).stored_bytes / 6 * 4;
        assert!(stored.abs_diff(promised) < promised / 12, "{stored} of {promised}");
        assert_eq!((status(&fs).state, written > promised / 2), (Health::Healthy, true));
    });
}
