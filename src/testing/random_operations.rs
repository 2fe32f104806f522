//! Random operations agree with the model, across remounts and compactions.

use fastrand::Rng;

use super::for_each_seed;
use super::model::Model;
use super::rig::{Rig, SMALL_DISK_BYTES, default_shape};
use super::workload::{Workload, compact};
use crate::fs::{Fs, FsResult};
use crate::meta::{Ino, Kind, Map};
use crate::store::Flush;
use crate::upkeep::{Health, Pace, scrub, snapshots};

#[test]
fn random_operations_agree_with_the_model() {
    for_each_seed(0..30, |seed| exercise(seed, new_rig(seed), 1000));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn random_operations_agree_with_the_model_on_postgres() {
    let server = super::postgres::Postgres::start();
    for_each_seed(0..4, |seed| {
        let mut rig = new_rig(seed);
        rig.config.metadata = Some(server.url.clone().try_into().unwrap());
        exercise(seed, rig, 1000);
    });
}

fn new_rig(seed: u64) -> Rig {
    let mut rig = Rig::new(seed, default_shape(), [SMALL_DISK_BYTES, 1 << 30][seed as usize % 2]);
    rig.choose_layers(seed);
    rig
}

/// It knows nothing of the metadata's engine, which is the choice of the rig's config.
fn exercise(seed: u64, mut rig: Rig, steps: usize) {
    let (mut fs, mut workload) = (rig.create(), Workload::new(seed));
    let mut rng = Rng::with_seed(!seed);
    for _ in 0..steps {
        match rng.u8(..100) {
            0..4 => fs.sync().unwrap(),
            4 => fs.meta.commit(Flush::Stripe).unwrap(),
            5 => fs.meta.tidy().unwrap(),
            6 => compact(&fs, || rng.bool()).unwrap(),
            7 => workload.compare(&fs).unwrap(),
            8 => {
                fs = rig.remount(fs);
                workload.model = workload.model.without_holds();
                workload.compare(&fs).unwrap();
            }
            9 => delete_a_snapshot(&fs, &mut workload),
            _ => workload.step(&fs).unwrap(),
        }
    }
    workload.compare(&fs).unwrap();
    let report = scrub(&fs, &Pace::full_speed("scrub")).unwrap();
    assert_eq!((report.state, report.tally.bad_bytes), (Health::Healthy, 0), "{report:?}");

    let fs = rig.remount(fs);
    empty(&fs, &workload.model, Ino::ROOT).unwrap();
    while !workload.model.snapshots.is_empty() {
        delete_a_snapshot(&fs, &mut workload);
    }
    compact(&fs, || false).unwrap();
    let left = fs.meta.read(|map| map.scan(&[][..]..&[u8::MAX], usize::MAX)).unwrap();
    // Those of the root, counters, notes, and what tells of mounts and their history.
    let is_basic = |key: &[u8]| b"achjkw".contains(&key[0]) || key[1..].starts_with(b"\x01\x01");
    let left: Vec<_> = left.iter().map(|(key, _)| key).filter(|key| !is_basic(key)).collect();
    assert!(left.is_empty(), "an empty filesystem still holds {left:?}");
}

/// It frees what the list said that it would, and only of what no file has.
fn delete_a_snapshot(fs: &Fs, workload: &mut Workload) {
    let Some((name, _)) = workload.model.snapshots.pop_first() else { return };
    let bytes = || {
        fs.purge_orphans().and_then(|()| fs.sync()).unwrap();
        fs.meta.sweep_snapshots().unwrap();
        let both = |map: &dyn Map| FsResult::Ok([map.totals()?.live_bytes, map.snapshot_bytes()?]);
        fs.meta.read(both).unwrap()
    };
    let (before, listed) = (bytes(), snapshots::list(fs).unwrap());
    let promised = listed.iter().find(|one| one.name == name).unwrap().exclusive_bytes;
    assert_eq!(snapshots::delete(fs, name).unwrap(), promised);
    assert_eq!(bytes().map(|after| after + promised), before);
}

fn empty(fs: &Fs, model: &Model, directory: Ino) -> FsResult<()> {
    model.nodes[&directory].entries.iter().try_for_each(|(name, ino)| {
        empty(fs, model, *ino)?;
        fs.remove(directory, name, model.nodes[ino].kind == Kind::Directory)
    })
}
