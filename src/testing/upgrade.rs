//! Pools that 0.1 stored, on simulated disks: an upgrade that is cut short, and shards without salts.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::contents::Data;
use super::disk::Image;
use super::postgres::Postgres;
use super::rig::{Rig, default_shape};
use crate::fs::Fs;
use crate::meta::{Ino, Inode, Kind};
use crate::pool::{Config, Options};
use crate::upkeep::{Health, Pace, scrub};

struct Fixture {
    directory: tempfile::TempDir,
    config: Config,
    images: Vec<Image>,
}

impl Fixture {
    /// One of the default shape.
    fn unpack(name: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let archive = format!("{}/tests/fixtures/1/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        let mut tar = Command::new("tar");
        assert!(
            tar.args(["-xzf", &archive, "-C"]).arg(directory.path()).status().unwrap().success()
        );
        let pool = directory.path().join("pool");
        let config = Config::load(&pool).unwrap();
        let images = config.local_paths(&pool).iter().map(|node| image(node, "")).collect();
        Self { directory, config, images }
    }

    fn rig(&self, seed: u64) -> Rig {
        let mut rig = Rig::new(seed, default_shape(), 32 << 20);
        rig.config = self.config.clone();
        rig.restore(&self.images);
        rig
    }
}

fn image(node: &Path, prefix: &str) -> Image {
    let mut files = Image::new();
    for entry in fs::read_dir(node.join(prefix)).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().display());
        let bytes = fs::read(entry.path()).ok();
        if bytes.is_none() {
            files.extend(image(node, &format!("{name}/")));
        }
        files.insert(name, bytes);
    }
    files
}

/// Every name under a directory, with its inode and its bytes.
fn observe(fs: &Fs, directory: Ino) -> Vec<(Vec<u8>, Inode, Data)> {
    let mut seen = Vec::new();
    // The first two are `.` and `..`.
    for listed in fs.list(directory, 2, usize::MAX, true).unwrap() {
        let (ino, inode) = (listed.entry.ino, listed.inode.unwrap());
        let bytes = (inode.kind == Kind::File).then(|| fs.read(ino, 0, 1 << 30).unwrap());
        if inode.kind == Kind::Directory {
            seen.extend(observe(fs, ino));
        }
        seen.push((listed.name, inode, Data(bytes.unwrap_or_default())));
    }
    seen
}

fn observe_read_only(rig: &mut Rig) -> Vec<(Vec<u8>, Inode, Data)> {
    let options = std::mem::replace(&mut rig.options, Options::READ_ONLY);
    let seen = observe(&rig.open().unwrap(), Ino::ROOT);
    rig.options = options;
    seen
}

/// Cuts the power at each change to each of these disks in turn. `reset` comes before each try.
fn cut_at_every_step(fixture: &Fixture, disks: impl Iterator<Item = usize>, reset: impl Fn()) {
    reset();
    let stored = observe_read_only(&mut fixture.rig(0));
    assert_eq!(stored.len(), 8);
    for disk in disks {
        for changes in 0.. {
            reset();
            let mut rig = fixture.rig(u64::from(changes) << 8 | disk as u64);
            rig.disks[disk].lock().fuse = Some(changes);
            drop(rig.open());
            if rig.disks[disk].lock().fuse.take().is_some() {
                assert!(changes > 10, "an upgrade in {changes} steps has left something out");
                break;
            }
            rig.cut_power();
            assert_eq!(observe_read_only(&mut rig), stored);

            let fs = rig.open().unwrap();
            assert_eq!(fs.pool.earlier_format(), None);
            assert_eq!(scrub(&fs, &Pace::full_speed("scrub")).unwrap().state, Health::Healthy);
            drop(fs);
            rig.cut_power();
            rig.disks.iter().cycle().skip(disk + 1).take(4).for_each(|disk| disk.lock().wipe());
            assert_eq!(observe_read_only(&mut rig), stored);
        }
    }
}

#[test]
fn a_power_cut_at_any_step_of_the_upgrade_loses_nothing() {
    cut_at_every_step(&Fixture::unpack("low-access"), 0..12, || ());
}

#[test]
fn nor_does_it_on_a_pool_that_crashed_while_degraded() {
    // The first node, the one that was away, and the last.
    cut_at_every_step(&Fixture::unpack("degraded"), [0, 10, 11].into_iter(), || ());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nor_on_postgres() {
    let (server, mut fixture) = (Postgres::start(), Fixture::unpack("postgres"));
    fixture.config.metadata = Some(server.url.clone().try_into().unwrap());
    cut_at_every_step(&fixture, [0, 11].into_iter(), || {
        let mut psql = Command::new("psql");
        psql.args(["-Xq", "--set=ON_ERROR_STOP=1", "-c", "DROP SCHEMA IF EXISTS rackfs CASCADE"]);
        psql.arg("-f").arg(fixture.directory.path().join("database.sql")).arg(&server.url);
        assert!(psql.output().unwrap().status.success());
    });
}

#[test]
fn another_historys_shard_without_a_salt_is_caught_by_its_digest() {
    let fixture = Fixture::unpack("low-access");
    let read = |fs: &Fs, offset, length| {
        fs.read(fs.lookup(Ino::ROOT, b"wide").unwrap().0, offset, length).unwrap()
    };
    let expected = b"0123456789\n".repeat(120_000);
    for shards in [vec![0], vec![3, 9], vec![1, 2, 7, 11]] {
        let mut rig = fixture.rig(0);
        rig.options = Options::READ_ONLY;
        let fs = rig.open().unwrap();
        for known in fs.meta.read(|map| map.segments(None, usize::MAX)).unwrap() {
            let stripes = fs.store.health(&fs.store.adopt(known.id, &known.layout));
            for &shard in shards.iter().filter(|_| !stripes.is_empty()) {
                let node = known.layout.nodes[shard];
                let mut disk = rig.disks[usize::from(3 * node.rack + node.position)].lock();
                let (mut image, name) = (disk.image(), format!("{}.shard", known.id));
                let file = image.iter_mut().find(|(path, _)| path.ends_with(&name)).unwrap().1;
                for stripe in stripes.iter().map(|health| health.stripe) {
                    let payload = vec![b'x'; stripe.payload_bytes()].into();
                    let other = stripe.chunk(shard).protect(fs.pool.id, payload);
                    file.as_mut().unwrap()[stripe.file_offset as usize..stripe.file_end() as usize]
                        .copy_from_slice(&[other.payload, other.trailer].concat());
                }
                disk.restore(image);
            }
        }
        // A small read first, which rebuilds only its own columns, and from helpers.
        let fs = rig.open().unwrap();
        assert!(read(&fs, 5000, 100) == expected[5000..5100]);
        assert!(read(&fs, 0, expected.len()) == expected);
        rig.options = super::rig::WRITABLE;
        let report = scrub(&rig.open().unwrap(), &Pace::full_speed("scrub")).unwrap();
        assert!(report.tally.repaired_bytes > 0 && report.state == Health::Healthy, "{report:?}");
    }
}
