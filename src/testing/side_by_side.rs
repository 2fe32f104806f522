//! Files that grow in turns, in small pieces.

use fastrand::Rng;

use super::for_each_seed;
use super::rig::{ROOT_USER, Rig, default_shape};
use crate::fs::{Fs, NewInode};
use crate::meta::{Ino, Kind};
use crate::store::Flush;

fn with_files(count: usize, disk_bytes: u64) -> (Rig, Fs, Vec<(Ino, Vec<u8>)>) {
    let mut rig = Rig::new(0, default_shape(), disk_bytes);
    let fs = rig.create();
    let new = || NewInode::new(Kind::File, 0o644, ROOT_USER);
    let make = |number: usize| fs.make(Ino::ROOT, Some(number.to_string().as_bytes()), new());
    let files = (0..count).map(|number| (make(number).unwrap().0, Vec::new())).collect();
    (rig, fs, files)
}

fn grow(fs: &Fs, (ino, contents): &mut (Ino, Vec<u8>), rng: &mut Rng, length: usize) {
    let end = contents.len();
    contents.resize(end + length, 0);
    rng.fill(&mut contents[end..]);
    fs.write(*ino, end as u64, &contents[end..], false).unwrap();
}

#[test]
fn their_extents_are_long_and_little_is_wasted() {
    const BYTES: usize = 12 << 20;
    let ((_rig, fs, mut files), mut rng) = (with_files(3, 1 << 30), Rng::with_seed(0));
    (0..3 * BYTES / 4096).for_each(|turn| grow(&fs, &mut files[turn % 3], &mut rng, 4096));
    fs.meta.commit(Flush::Segment).unwrap();
    for (ino, _) in files {
        let extents = fs.meta.read(|map| map.extents(ino, 0..u64::MAX, usize::MAX)).unwrap();
        assert!(extents.len() < BYTES / 4096 / 10, "{} extents", extents.len());
    }
    let segments = fs.meta.read(|map| map.segments(None, usize::MAX)).unwrap();
    let stored: u64 = segments.iter().map(|known| 8 * known.layout.shard_bytes()).sum();
    assert!(stored < 3 * BYTES as u64 * 9 / 8, "{stored} bytes");
}

#[test]
fn what_was_synced_among_them_survives_a_power_cut() {
    for_each_seed(0..20, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (mut rig, fs, mut files) = with_files(rng.usize(2..5), 1 << rng.u32(23..27));
        let check = |fs: &Fs, (ino, contents): &(Ino, Vec<u8>)| {
            assert!(fs.read(*ino, 0, usize::MAX).unwrap() == contents);
        };
        for _ in 0..4 {
            for _ in 0..rng.usize(..500) {
                let (file, length) = (rng.usize(..files.len()), rng.usize(1..12_000));
                grow(&fs, &mut files[file], &mut rng, length);
            }
            files.iter().for_each(|file| check(&fs, file));
            fs.sync().unwrap();
            // These go into the journal, where a lane that was still open would not be looked at.
            files.iter_mut().for_each(|file| grow(&fs, file, &mut rng, 100));
            fs.sync().unwrap();
        }
        rig.cut_power();
        let fs = rig.open().unwrap();
        files.iter().for_each(|file| check(&fs, file));
    });
}
