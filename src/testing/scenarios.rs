//! Particular stories on simulated disks, among them each fault that the seeded tests have found.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;

use super::disk::{Condition, Image, is_shard};
use super::model::Model;
use super::operation::Operation;
use super::rig::{
    GRACE, ROOT_USER, Rig, SMALL_DISK_BYTES, add_file, default_shape, heal_fully, new_pool,
};
use super::workload::{Workload, compact};
use super::{for_each_seed, random_bytes};
use crate::code::{Family, Shape};
use crate::fs::{Fs, NewInode};
use crate::meta::{Ino, Kind, Map, MetaError, MetaResult};
use crate::pool::NodeState;
use crate::space::{Compaction, Urgency};
use crate::store::Flush;
use crate::upkeep::{Pace, Status, heal};

fn set_condition(rig: &Rig, nodes: Range<usize>, condition: Condition) {
    rig.disks[nodes].iter().for_each(|disk| disk.lock().condition = condition);
}

#[test]
fn a_million_creations_and_deletions_leave_the_journal_small() {
    const BATCH: usize = 1000;
    let (mut rig, fs) = new_pool(SMALL_DISK_BYTES);
    let count_records =
        |fs: &Fs| fs.meta.read(|map| map.scan(&[][..]..&[u8::MAX][..], usize::MAX)).unwrap().len();
    for batch in 0..1_000_000 / BATCH {
        for cycle in 0..BATCH {
            let name = format!("{batch}.{cycle}").into_bytes();
            let new = NewInode::new(Kind::File, 0o644, ROOT_USER);
            let (ino, _) = fs.make(Ino::ROOT, Some(&name), new).unwrap();
            if cycle == 0 {
                fs.write(ino, 0, &[1; 5000], false).unwrap();
                fs.sync().unwrap();
            }
            fs.remove(Ino::ROOT, &name, false).unwrap();
        }
        if batch % 20 == 0 {
            fs.meta.commit(Flush::Stripe).unwrap();
            compact(&fs, || false).unwrap();
            // Memory holds the records, and a mount reads the journal: neither may keep history.
            assert!(count_records(&fs) < 30, "{} records", count_records(&fs));
        }
        let stored: usize = rig.disks[0].lock().files().map(|(_, length)| length).sum();
        assert!(stored < 512 << 10, "a node holds {stored} bytes after batch {batch}");
    }
    let fs = rig.remount(fs);
    compact(&fs, || false).unwrap();
    // Three of them are the history of the two mounts.
    assert!(count_records(&fs) < 8, "{} records", count_records(&fs));
    assert!(fs.pool.usage.journal_bytes() < 32 << 10);
}

#[test]
fn heal_takes_the_most_endangered_stripes_first_and_resumes() {
    let (rig, fs) = new_pool(SMALL_DISK_BYTES);
    let mut rng = Rng::with_seed(0);
    for file in 0..24 {
        set_condition(&rig, 0..1 + file % 3, Condition::Dead);
        add_file(&fs, &file.to_string(), &mut rng, 1000);
        set_condition(&rig, 0..12, Condition::Sound);
        fs.pool.refresh_now();
    }
    let margins = || -> Vec<isize> {
        let segments = fs.meta.read(|map| map.segments(None, 100)).unwrap();
        let segments = segments.iter().map(|known| fs.store.adopt(known.id, &known.layout));
        segments.map(|segment| 4 - fs.store.health(&segment)[0].lacking.len() as isize).collect()
    };
    assert_eq!(margins(), [3, 2, 1].repeat(8));

    // A heal that has been told to stop ends after its first few stripes.
    let (stopped, mut passes) = (Pace::full_speed("heal"), 0);
    stopped.stop();
    while margins() != [4; 24] {
        let before = margins();
        heal(&fs, &stopped).unwrap();
        let (healed, left): (Vec<_>, Vec<_>) =
            before.into_iter().zip(margins()).partition(|(before, after)| before != after);
        let safest_healed = healed.iter().map(|(before, _)| before).max().expect("no progress");
        assert!(left.iter().all(|(margin, _)| margin >= safest_healed), "{healed:?}, not {left:?}");
        passes += 1;
    }
    assert!(passes >= 3, "{passes} passes are too few to show an order");
}

#[test]
fn a_superseded_mount_acknowledges_nothing_and_harms_nothing() {
    for_each_seed(0..20, |seed| {
        let ((mut rig, old), mut workload) = (new_pool(SMALL_DISK_BYTES), Workload::new(seed));
        let mut rng = Rng::with_seed(!seed);
        (0..50).for_each(|_| workload.step(&old).unwrap());
        old.sync().unwrap();
        let old_model = workload.model.clone();
        workload.model = old_model.without_holds();

        // Up to three nodes never hear of the new mount, and another forgets that it has.
        let (first, deaf) = (rng.usize(..8), rng.usize(..=3));
        set_condition(&rig, first..first + deaf, Condition::Dead);
        let new = rig.open().unwrap();
        set_condition(&rig, 0..12, Condition::Sound);
        rig.disks[first + deaf].lock().wipe();

        for _ in 0..10 {
            let has_changed = old.set_attributes(Ino::ROOT, Default::default()).is_ok();
            (0..10).for_each(|_| drop(Operation::random(&mut rng, &old_model).run(&old)));
            assert!(!has_changed || old.sync().is_err(), "the old mount acknowledged a change");
            assert!(old.meta.commit(Flush::Segment).is_err());
            compact(&old, || true).ok();
            heal(&old, &Pace::full_speed("heal")).ok();

            new.pool.refresh_now();
            (0..10).for_each(|_| workload.step(&new).unwrap());
            new.meta.commit(Flush::Stripe).unwrap();
        }
        let refusal = old.meta.check_writable().unwrap_err().to_string();
        assert!(refusal.contains("another mount has taken over"), "{refusal}");
        heal_fully(&new);
        let seen = Model::observe(&rig.remount(new), &[]).unwrap();
        workload.model.without_holds().assert_equals(&seen);
    });
}

#[test]
fn a_chunk_whose_sync_never_happened_is_not_taken_for_durable() {
    // The disk hangs in each of the calls that store a chunk. The segment stays open, so no seal
    // makes up for the sync.
    for changes in 0..4 {
        for seed in 0..4 {
            let mut rig = Rig::new(seed, default_shape(), SMALL_DISK_BYTES);
            let fs = rig.create();
            let new = NewInode::new(Kind::File, 0o644, ROOT_USER);
            let (ino, _) = fs.make(Ino::ROOT, Some(b"file"), new).unwrap();
            fs.write(ino, 0, &[7; 100_000], false).unwrap();
            rig.disks[0].lock().condition = Condition::Stalling(changes);
            fs.meta.commit(Flush::Stripe).unwrap();
            rig.disks[0].lock().condition = Condition::Sound;
            heal_fully(&fs);

            rig.cut_power();
            rig.disks[8..].iter().for_each(|disk| disk.lock().wipe());
            assert!(rig.open().unwrap().read(ino, 0, 100_000).unwrap() == [7; 100_000][..]);
        }
    }
}

#[test]
fn errors_that_have_passed_do_not_leave_a_file_called_lost() {
    let (rig, fs) = new_pool(SMALL_DISK_BYTES);
    add_file(&fs, "file", &mut Rng::with_seed(0), 1000);
    // The disks are back before any survey has seen them gone.
    set_condition(&rig, 0..5, Condition::Dead);
    Status::of(&fs, true).unwrap();
    set_condition(&rig, 0..5, Condition::Sound);
    heal_fully(&fs);
}

#[test]
fn nor_does_one_that_came_before_parity_real_losses() {
    for (erring, lost) in [(0..1, 8..12), (11..12, 0..4)] {
        let (rig, fs) = new_pool(SMALL_DISK_BYTES);
        add_file(&fs, "file", &mut Rng::with_seed(0), 1000);
        let known = fs.meta.read(|map| map.segments(None, 1)).unwrap().remove(0);
        let segment = fs.store.adopt(known.id, &known.layout);
        set_condition(&rig, erring.clone(), Condition::Dead);
        fs.store.verify(&segment, fs.store.health(&segment)[0].stripe);
        set_condition(&rig, erring, Condition::Sound);
        assert_eq!(fs.store.health(&segment)[0].lacking.len(), 1);

        rig.disks[lost].iter().for_each(|disk| disk.lock().wipe());
        heal_fully(&fs);
    }
}

#[test]
fn an_unfinished_commit_is_not_taken_for_a_rival_mount() {
    let (mut rig, fs) = new_pool(SMALL_DISK_BYTES);
    fs.set_attributes(Ino::ROOT, Default::default()).unwrap();
    // Only the first five nodes take the commit, and the next mount sees only five others.
    set_condition(&rig, 5..12, Condition::Stalling(0));
    let before = rig.images();
    assert!(fs.sync().is_err());
    rig.cut_power();
    rig.disks.iter().zip(before).skip(5).for_each(|(disk, image)| disk.lock().restore(image));
    set_condition(&rig, 0..12, Condition::Dead);
    set_condition(&rig, 7..12, Condition::Sound);
    let fs = rig.open().unwrap();

    set_condition(&rig, 0..5, Condition::Sound);
    set_condition(&rig, 11..12, Condition::Dead);
    assert!(matches!(fs.meta.check_writable(), Err(MetaError::Superseded)));
    set_condition(&rig, 0..12, Condition::Sound);
    heal_fully(&fs);
    add_file(&fs, "file", &mut Rng::with_seed(0), 1000);
}

#[test]
fn compaction_on_full_disks_leaves_room_to_delete() {
    let (rig, fs) = new_pool(SMALL_DISK_BYTES);
    (0..6).for_each(|file| add_file(&fs, &file.to_string(), &mut Rng::with_seed(file), 500_000));
    fs.pool.refresh();
    rig.disks.iter().for_each(|disk| disk.lock().fill_from_outside());
    // These moves free nothing, so the reserves run out.
    compact(&fs, || true).unwrap();
    fs.remove(Ino::ROOT, b"0", false).unwrap();
    fs.sync().unwrap();
}

#[test]
fn a_slow_disk_counts_towards_the_quorum_that_has_room() {
    let ((rig, fs), rng) = (new_pool(SMALL_DISK_BYTES), &mut Rng::with_seed(0));
    set_condition(&rig, 0..1, Condition::Slow(GRACE * 50));
    (0..4).for_each(|file| add_file(&fs, &file.to_string(), rng, 1000));
    rig.disks[1..4].iter().for_each(|disk| disk.lock().fill_from_outside());
    fs.pool.survey();
    assert_eq!(fs.pool.roster().members[0].state, NodeState::Slow);

    assert!(fs.space.room().free_bytes > 4 << 20);
    add_file(&fs, "more than the reserves hold", rng, 4 << 20);
}

#[test]
fn a_tail_that_is_synced_on_full_disks_leaves_room_for_its_stripe() {
    let (rig, fs) = new_pool(SMALL_DISK_BYTES);
    let new = NewInode::new(Kind::File, 0o644, ROOT_USER);
    let (ino, _) = fs.make(Ino::ROOT, Some(b"file"), new).unwrap();
    fs.write(ino, 0, &[7; 64_000], false).unwrap();
    rig.disks.iter().for_each(|disk| disk.lock().fill_from_outside());
    fs.sync().unwrap();
    fs.set_attributes(ino, Default::default()).unwrap();
    fs.meta.commit(Flush::Stripe).unwrap();
    fs.remove(Ino::ROOT, b"file", false).unwrap();
    fs.sync().unwrap();
}

#[test]
fn an_unfinished_commit_lends_no_votes_to_another_history() {
    let restore = |rig: &Rig, nodes: Range<usize>, images: &[Image]| {
        nodes.for_each(|node| rig.disks[node].lock().restore(images[node].clone()));
    };
    // The other history goes on in the same epoch, or in one of its own and with fewer commits.
    for is_copy in [false, true] {
        let ((mut rig, mut fs), mut rng) = (new_pool(SMALL_DISK_BYTES), Rng::with_seed(0));
        add_file(&fs, "common", &mut rng, 1000);
        let (mut own, mut expected) = (rig.images(), Model::observe(&fs, &[]).unwrap());
        if is_copy {
            let at_fork = own;
            (0..9).for_each(|file| add_file(&fs, &file.to_string(), &mut rng, 1000));
            (own, expected) = (rig.images(), Model::observe(&fs, &[]).unwrap());
            rig.cut_power();
            restore(&rig, 0..12, &at_fork);
            fs = rig.open().unwrap();
        }
        add_file(&fs, "other", &mut rng, 1000);
        rig.cut_power();
        restore(&rig, 0..9, &own);

        // Two mounts take epochs, and the first commit of the second reaches only three nodes.
        set_condition(&rig, 9..12, Condition::Dead);
        for reached in [0, 3] {
            drop(rig.open().unwrap());
            rig.cut_power();
            let mut cut_short = rig.images();
            for (node, image) in cut_short.iter_mut().enumerate().take(9) {
                let is_undone = |name: &str| {
                    name.ends_with("/stamp") || (node >= reached && name.ends_with("/journal"))
                };
                image.extend(own[node].clone().into_iter().filter(|(name, _)| is_undone(name)));
            }
            restore(&rig, 0..9, &cut_short);
        }
        set_condition(&rig, 9..12, Condition::Sound);
        expected.assert_equals(&Model::observe(&rig.open().unwrap(), &[]).unwrap());
    }
}

#[test]
fn a_segment_may_have_another_shape_and_leave_nodes_out() {
    let (mut rig, fs) = new_pool(SMALL_DISK_BYTES);
    add_file(&fs, "wide", &mut Rng::with_seed(1), 100_000);
    let mut change = fs.meta.begin_change().unwrap();
    change.topology.shape = Shape::new(Family::OptimalUpdate, &[3; 3], None, None).unwrap();
    change.commit(|_| Ok(true)).unwrap();
    add_file(&fs, "narrow", &mut Rng::with_seed(2), 100_000);
    let before = Model::observe(&fs, &[]).unwrap();
    let fs = rig.remount(fs);
    let segments = fs.meta.read(|map| map.segments(None, usize::MAX)).unwrap();
    let widths: BTreeSet<_> = segments.iter().map(|segment| segment.layout.nodes.len()).collect();
    assert_eq!(widths, [9, 12].into());

    for lost in [0..4, 4..8, 8..12] {
        rig.disks[lost].iter().for_each(|disk| disk.lock().wipe());
        heal_fully(&fs);
    }
    before.assert_equals(&Model::observe(&rig.remount(fs), &[]).unwrap());
}

#[test]
fn a_segment_of_a_newer_format_is_refused_by_name() {
    let (mut rig, fs) = new_pool(SMALL_DISK_BYTES);
    add_file(&fs, "file", &mut Rng::with_seed(0), 1000);
    let advance = |map: &mut dyn Map| {
        let (key, mut layout) = map.scan(&b"s"[..]..b"t", 1)?.remove(0);
        layout[0] = 3;
        map.put(&key, &layout);
        MetaResult::Ok(())
    };
    fs.meta.write(advance).unwrap();
    fs.sync().unwrap();
    let refusal = rig.open().err().unwrap().to_string();
    assert!(refusal.starts_with("segment ") && refusal.contains("format version 3"), "{refusal}");
}

#[test]
fn chunks_past_a_dead_segments_end_are_kept_even_if_no_node_answers_as_it_is_dropped() {
    let ((mut rig, fs), mut rng) = (new_pool(SMALL_DISK_BYTES), Rng::with_seed(0));
    let new = NewInode::new(Kind::File, 0o644, ROOT_USER);
    let (ino, _) = fs.make(Ino::ROOT, Some(b"file"), new).unwrap();
    let [earlier, later] = [0, 20_000].map(|offset| {
        fs.write(ino, offset, &random_bytes(&mut rng, 20_000), false).unwrap();
        fs.meta.commit(Flush::Stripe).unwrap();
        rig.images()
    });
    rig.cut_power();
    drop(fs);
    for ((disk, mut image), earlier) in rig.disks.iter().zip(later).zip(earlier) {
        image.extend(earlier.into_iter().filter(|(name, _)| !is_shard(name)));
        disk.lock().restore(image);
    }

    // The first mount closes the segment. The second has not looked at its shards yet.
    let fs = rig.open().unwrap();
    compact(&fs, || false).unwrap();
    let fs = rig.remount(fs);
    fs.remove(Ino::ROOT, b"file", false).unwrap();
    fs.purge_orphans().unwrap();
    fs.sync().unwrap();
    set_condition(&rig, 0..12, Condition::Hung);
    fs.space.drop_dead_segments(Urgency::Full).ok();
    set_condition(&rig, 0..12, Condition::Sound);
    fs.pool.survey();
    compact(&fs, || false).unwrap();

    assert!(fs.meta.read(|map| map.segments(None, 1)).unwrap().is_empty());
    assert!(rig.disks.iter().all(|disk| disk.lock().files().any(|(name, _)| is_shard(name))));
}

#[test]
fn a_compaction_that_is_stopped_keeps_what_it_has_copied() {
    let (_rig, fs) = new_pool(1 << 30);
    add_file(&fs, "file", &mut Rng::with_seed(0), 3 << 20);
    let first = || fs.meta.read(|map| map.segments(None, 1)).unwrap().remove(0);
    let (before, mut copied) = (first(), 0);
    let stop = |bytes| {
        copied = bytes;
        false
    };
    assert!(!fs.space.compactor.run(&mut Compaction::new(before.id, 0), stop).unwrap());
    assert!(copied > 0);
    assert_eq!(first().live_bytes, before.live_bytes - copied);
}

/// On a full disk they took the room that their own stripe, or the next commit, needed.
#[test]
fn a_sync_during_a_compaction_keeps_the_copies_out_of_the_journal() {
    let (_rig, fs) = new_pool(SMALL_DISK_BYTES);
    add_file(&fs, "moved", &mut Rng::with_seed(1), 50_000);
    fs.meta.commit(Flush::Segment).unwrap();
    let segment = fs.meta.read(|map| map.segments(None, 1)).unwrap()[0].id;
    let mut tails = Vec::new();
    let sync = |_| {
        fs.make(Ino::ROOT, None, NewInode::new(Kind::File, 0o644, ROOT_USER)).unwrap();
        fs.sync().unwrap();
        tails.extend(fs.meta.read(|map| map.segments_with_tails()).unwrap());
        true
    };
    fs.space.compactor.run(&mut Compaction::new(segment, 0), sync).unwrap();
    assert_eq!((fs.space.compactor.moved_bytes(), tails.len()), (50_000, 0));
}
