//! Random operations agree with the model, across remounts and compactions.

use fastrand::Rng;

use super::for_each_seed;
use super::model::Model;
use super::rig::{Rig, SMALL_DISK_BYTES, default_shape};
use super::workload::{Workload, compact};
use crate::fs::{Fs, FsResult};
use crate::meta::{Ino, Kind};
use crate::store::Flush;
use crate::upkeep::{Health, Pace, scrub};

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
    Rig::new(seed, default_shape(), [SMALL_DISK_BYTES, 1 << 30][seed as usize % 2])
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
            _ => workload.step(&fs).unwrap(),
        }
    }
    workload.compare(&fs).unwrap();
    let report = scrub(&fs, &Pace::full_speed("scrub")).unwrap();
    assert_eq!((report.state, report.tally.bad_bytes), (Health::Healthy, 0), "{report:?}");

    let fs = rig.remount(fs);
    empty(&fs, &workload.model, Ino::ROOT).unwrap();
    compact(&fs, || false).unwrap();
    let segments = fs.meta.read(|map| map.segments(None, 1)).unwrap();
    assert!(segments.is_empty(), "an empty filesystem still holds a segment");
}

fn empty(fs: &Fs, model: &Model, directory: Ino) -> FsResult<()> {
    model.nodes[&directory].entries.iter().try_for_each(|(name, ino)| {
        empty(fs, model, *ino)?;
        fs.remove(directory, name, model.nodes[ino].kind == Kind::Directory)
    })
}
