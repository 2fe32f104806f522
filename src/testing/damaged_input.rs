//! Whatever the disks hold, the result is a repair or an error: never a panic, a hang or an
//! allocation of a size that the damage chose.

use std::process::Command;

use fastrand::Rng;
use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};

use super::model::Model;
use super::operation::Operation;
use super::rig::{ROOT_USER, Rig, SMALL_DISK_BYTES};
use super::workload::{Workload, compact};
use super::{for_each_seed, random_bytes};
use crate::code::{Family, Shape};
use crate::fs::{Fs, NewInode, Rename};
use crate::meta::{Entry, Ino, Inode, Kind, Map, MetaResult};
use crate::rack::{PoolId, crc32c};
use crate::store::Flush;
use crate::upkeep::{Health, Pace, scrub, snapshots};

/// The endings of the names of a node's files.
const FILES: [&str; 4] = ["label", "/epoch", "/journal", ".shard"];

#[test]
fn damage_to_parity_nodes_is_repaired() {
    for_each_confined_seed(|rng| {
        let (mut rig, fs, model) = populated(rng);
        fs.close().unwrap();
        let first = rng.usize(..=rig.shape.data_nodes());
        for node in first..first + rig.shape.parity() {
            let ending = FILES[rng.usize(..FILES.len())];
            edit_files(&rig, node, ending, |bytes| damage(rng, bytes));
        }
        let fs = rig.open().unwrap();
        model.assert_equals(&Model::observe(&fs, &[]).unwrap());
        scrub(&fs, &Pace::full_speed("scrub")).unwrap();
        let again = scrub(&fs, &Pace::full_speed("scrub")).unwrap();
        assert_eq!((again.state, again.tally.bad_bytes), (Health::Healthy, 0), "{again:?}");
        assert!(again.bad_journal_copies.is_empty(), "{again:?}");
    });
}

#[test]
fn damage_to_every_node_never_gives_wrong_bytes() {
    for_each_confined_seed(|rng| {
        let (mut rig, fs, model) = populated(rng);
        fs.close().unwrap();
        let ending = FILES[rng.usize(..FILES.len())];
        for node in 0..rig.disks.len() {
            edit_files(&rig, node, ending, |bytes| damage(rng, bytes));
        }
        let Ok(fs) = rig.open() else { return };
        // Journals that have all lost their ends cannot be told from those of an earlier moment.
        if let (Ok(seen), false) = (Model::observe(&fs, &[]), ending == "/journal") {
            model.assert_equals(&seen);
        }
        use_everything(rng, &fs, &model);
    });
}

#[test]
fn nonsense_under_valid_checksums_is_survived() {
    for_each_confined_seed(|rng| {
        let (mut rig, fs, model) = populated(rng);
        fs.close().unwrap();
        let (ending, pool) =
            (["label", "/epoch", "/journal", "/journal"][rng.usize(..4)], fs.pool.id);
        for node in 0..rng.usize(1..=2 * rig.disks.len()).min(rig.disks.len()) {
            edit_files(&rig, node, ending, |bytes| match ending {
                "/journal" => forge_frame(&mut rng.clone(), pool, bytes),
                _ => forge_envelope(&mut rng.clone(), bytes),
            });
        }
        if let Ok(fs) = rig.open() {
            use_everything(rng, &fs, &model);
        }
    });
}

#[test]
fn nonsense_in_the_metadata_records_is_survived() {
    for_each_confined_seed(|rng| {
        let (mut rig, fs, model) = populated(rng);
        for _ in 0..rng.usize(1..8) {
            // Under the layer of snapshots, which would refuse some.
            fs.meta.transact(&mut |map| forge_record(rng, map).map(|()| true).unwrap()).unwrap();
        }
        fs.sync().unwrap();
        rig.cut_power();
        if let Ok(fs) = rig.open() {
            use_everything(rng, &fs, &model);
        }
    });
}

#[test]
fn a_directory_inside_itself_and_absurd_numbers_are_survived() {
    for_each_confined_seed(|rng| {
        let (_rig, fs, model) = populated(rng);
        let new = NewInode::new(Kind::Directory, 0o755, ROOT_USER);
        let (ino, mut inode) = fs.make(Ino::ROOT, Some(b"loop"), new).unwrap();
        fs.make(Ino::ROOT, Some(b"moved"), new).unwrap();
        let file = model.pick(rng, |node| node.kind == Kind::File).unwrap_or(Ino(u64::MAX));
        inode.parent = Some(ino);
        let huge = Inode { size: u64::MAX, stored_bytes: u64::MAX, kind: Kind::File, ..inode };
        let forged: MetaResult<()> = fs.meta.write(|map| {
            map.put_entry(ino, b"self", Entry { ino, kind: Kind::Directory, position: 3 });
            map.put_inode(ino, &inode);
            map.put_inode(file, &huge);
            Ok(())
        });
        forged.unwrap();
        assert!(fs.rename((Ino::ROOT, b"moved"), (ino, b"moved"), Rename::Replace).is_err());
        assert!(fs.write(file, 1 << 50, b"more", false).is_err());
        fs.meta.write(|map| map.delete_inode(file, &huge)).unwrap();
        scrub(&fs, &Pace::full_speed("scrub")).unwrap();
    });
}

#[test]
fn a_segment_that_is_listed_twice_is_refused() {
    let (_rig, fs, _) = populated(&mut Rng::with_seed(0));
    let forged: MetaResult<()> = fs.meta.write(|map| {
        let (key, layout) = map.scan(&b"s"[..]..&b"t"[..], 1)?.remove(0);
        map.put(&[&key, &b"again"[..]].concat(), &layout);
        Ok(())
    });
    forged.unwrap();
    assert!(fs.meta.read(|map| map.segments(None, usize::MAX)).is_err());
}

/// Runs the calling test again in a process of its own, which the kernel ends if it takes much
/// memory, spins or deadlocks.
fn for_each_confined_seed(test: impl Fn(&mut Rng)) {
    const CONFINED: &str = "RACKFS_TEST_IS_CONFINED";
    const MEMORY_BYTES: u64 = 512 << 20;
    const CPU_SECONDS_A_SEED: u64 = 20;
    const SECONDS_A_SEED: u32 = 120;
    if std::env::var_os(CONFINED).is_none() {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
        let output = child.env(CONFINED, "1").output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        return assert!(text.contains("ok. 1 passed"), "{}\n{text}", output.status);
    }
    setrlimit(Resource::RLIMIT_DATA, MEMORY_BYTES, MEMORY_BYTES).unwrap();
    setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
    let too_much = std::hint::black_box(&mut Vec::<u8>::new()).try_reserve(MEMORY_BYTES as usize);
    assert!(too_much.is_err(), "this kernel does not enforce the memory limit");
    for_each_seed(0..100, |seed| {
        // A process that the kernel ends cannot say afterwards how far it got.
        eprint!("{seed} ");
        let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
        let used = (usage.user_time() + usage.system_time()).tv_sec() as u64;
        let (_, most) = getrlimit(Resource::RLIMIT_CPU).unwrap();
        setrlimit(Resource::RLIMIT_CPU, most.min(used + CPU_SECONDS_A_SEED), most).unwrap();
        nix::unistd::alarm::set(SECONDS_A_SEED);
        test(&mut Rng::with_seed(seed));
    });
}

/// A small pool with a snapshot, later commits, closed segments and a tail.
fn populated(rng: &mut Rng) -> (Rig, Fs, Model) {
    let shape = Shape::new(Family::LowAccess, &[2; 3], Some(2), None).unwrap();
    let mut rig = Rig::new(rng.u64(..), shape, SMALL_DISK_BYTES);
    let (fs, mut workload) = (rig.create(), Workload::new(rng.u64(..)));
    for flush in [Flush::Segment, Flush::Stripe, Flush::Quick] {
        (0..20).for_each(|_| workload.step(&fs).unwrap());
        fs.meta.commit(flush).unwrap();
        if flush == Flush::Segment {
            // The copies that replace lost ones start with a snapshot of all this.
            (0..rig.shape.parity()).for_each(|node| rig.disks[5 - node].lock().wipe());
            scrub(&fs, &Pace::full_speed("scrub")).unwrap();
        }
    }
    (rig, fs, workload.model.without_holds())
}

/// Goes through every kind of work. Any of it may fail.
fn use_everything(rng: &mut Rng, fs: &Fs, model: &Model) {
    scrub(fs, &Pace::full_speed("scrub")).ok();
    for &ino in model.nodes.keys() {
        fs.list(ino, 0, 100, true).ok();
        for (offset, data) in &model.nodes[&ino].contents.runs {
            fs.read(ino, offset.saturating_sub(9), data.0.len() + 99).ok();
        }
    }
    (0..60).for_each(|_| drop(Operation::random_sharing(rng, model).run(fs)));
    snapshots::list(fs).ok();
    model.snapshots.keys().for_each(|name| drop(snapshots::diff(fs, name, None)));
    compact(fs, || true).ok();
    fs.close().ok();
}

fn edit_files(rig: &Rig, node: usize, ending: &str, mut edit: impl FnMut(&mut Vec<u8>)) {
    let mut disk = rig.disks[node].lock();
    let mut image = disk.image();
    let files = image.iter_mut().filter(|(name, _)| name.ends_with(ending));
    files.filter_map(|(_, bytes)| bytes.as_mut()).for_each(&mut edit);
    disk.restore(image);
}

/// Favours the two ends, where the lengths are, and the values that break arithmetic.
fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let near = rng.usize(..=bytes.len().min(24));
    let at = [near, bytes.len() - near, rng.usize(..=bytes.len())][rng.usize(..3)];
    let extreme = [u64::MAX, u64::MAX - 1, 1 << 63, i64::MAX as u64, 1 << 32, 1 << 30];
    let extreme = extreme[rng.usize(..extreme.len())].to_le_bytes();
    let (replaced, new) = match rng.u8(..10) {
        0 => (usize::MAX, vec![]),
        1 => (1, vec![]),
        2 => (rng.usize(..64), random_bytes(rng, 32)),
        3 => (8, extreme.to_vec()),
        4 => (4, vec![[0, 0x7f, 0xff][rng.usize(..3)]; 4]),
        // In bincode, 253 announces a number of eight bytes.
        5 | 6 => (1, [&[253], &extreme[..]].concat()),
        7 => (1, vec![rng.u8(..12)]),
        _ => (1, vec![bytes.get(at).unwrap_or(&0) ^ 1 << rng.u8(..8)]),
    };
    bytes.splice(at..at.saturating_add(replaced).min(bytes.len()), new);
}

fn forge_envelope(rng: &mut Rng, bytes: &mut Vec<u8>) {
    bytes.truncate(bytes.len() - 4);
    damage(rng, bytes);
    bytes.extend(crc32c(bytes).to_le_bytes());
}

/// Damages one frame of a journal, and gives it the lengths and checksum that then fit. The padding goes.
fn forge_frame(rng: &mut Rng, pool: PoolId, journal: &mut Vec<u8>) {
    const FIELD_BYTES: usize = 18;
    let (mut frames, mut start) = (Vec::new(), 0);
    while let Some(length) = journal[start..].first_chunk().filter(|&length| *length != [0xff; 4]) {
        let end = start + 4 + FIELD_BYTES + u32::from_le_bytes(*length) as usize + 8;
        frames.push(std::mem::replace(&mut start, end)..end);
    }
    let frame = rng.choice(frames).unwrap();
    let mut body = journal[frame.start + 4..frame.end - 8].to_vec();
    damage(rng, &mut body);
    body.resize(body.len().max(FIELD_BYTES), 0);
    let length = ((body.len() - FIELD_BYTES) as u32).to_le_bytes();
    let mut forged = [&length, &body[..], &length].concat();
    forged.extend((crc32c(&forged) ^ crc32c(&pool.0.to_le_bytes())).to_le_bytes());
    journal.truncate(start);
    journal.splice(frame, forged);
}

/// Damages, drops or misfiles one record. Each table is as likely as any other.
fn forge_record(rng: &mut Rng, map: &mut dyn Map) -> MetaResult<()> {
    let mut records = map.scan(&[][..]..&[u8::MAX][..], usize::MAX)?;
    records.retain(|(key, _)| !key.is_empty());
    let mut tables: Vec<u8> = records.iter().map(|(key, _)| key[0]).collect();
    tables.dedup();
    let table = rng.choice(tables).unwrap();
    records.retain(|(key, _)| key[0] == table);
    let (mut key, mut value) = rng.choice(&records).unwrap().clone();
    if rng.bool() {
        map.delete(&key);
    }
    match rng.u8(..8) {
        0 => return Ok(()),
        1 => value = rng.choice(&records).unwrap().1.clone(),
        2 | 3 => damage(rng, &mut key),
        _ => damage(rng, &mut value),
    }
    map.put(&key, &value);
    Ok(())
}
