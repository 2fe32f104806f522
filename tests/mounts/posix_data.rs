//! The ways to read, write and lock a file that pjdfstest and fsx leave out.

use std::fs::{self, File, FileTimes};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};
use nix::unistd::{Whence, lseek};

use crate::support::*;

fn open(pool: &Pool, flags: i32) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true).custom_flags(flags).open(pool.at("file")).unwrap()
}

#[test]
fn a_shared_mapping_reaches_readers_and_the_nodes() {
    let pool = Pool::mounted("");
    let file = open(&pool, 0);
    file.set_len(MIB as u64).unwrap();
    let mut mapping = Mapping::new(&file, MIB);
    file.write_all_at(b"written", 5000).unwrap();
    assert_eq!(&mapping.bytes()[5000..5007], b"written");
    drop(file);
    mapping.bytes().copy_from_slice(&seeded(1, MIB));
    check(pool.at("file"), 1, MIB);
    mapping.bytes().copy_from_slice(&seeded(2, MIB));
    drop(mapping);
    pool.remount("");
    check(pool.at("file"), 2, MIB);
}

#[test]
fn appends_through_several_descriptors_never_overlap() {
    let pool = Pool::mounted("");
    thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = open(&pool, libc::O_APPEND);
            scope.spawn(move || (0..200).for_each(|_| file.write_all(&[writer; 333]).unwrap()));
        }
    });
    let mut counts = [0; 4];
    for record in read_afresh(pool.at("file")).unwrap().chunks(333) {
        assert_eq!(record, [record[0]; 333]);
        counts[usize::from(record[0])] += 1;
    }
    assert_eq!(counts, [200; 4]);
}

#[test]
fn direct_and_cached_io_see_each_other() {
    let pool = Pool::mounted("");
    let (direct, cached) = (open(&pool, libc::O_DIRECT), open(&pool, 0));
    let mut buffer = vec![0; 3 * MIB + 4096];
    let start = buffer.as_ptr().align_offset(4096);
    let aligned = &mut buffer[start..start + 3 * MIB];
    for seed in 0..2 {
        aligned.copy_from_slice(&seeded(seed, 3 * MIB));
        direct.write_all_at(aligned, 0).unwrap();
        aligned.fill(0);
        cached.read_exact_at(aligned, 0).unwrap();
        assert!(aligned == seeded(seed, 3 * MIB));
    }
    cached.write_all_at(&seeded(2, 3 * MIB), 0).unwrap();
    direct.read_exact_at(aligned, 0).unwrap();
    assert!(aligned == seeded(2, 3 * MIB));
}

#[test]
fn fallocate_extends_punches_and_zeroes() {
    let (pool, mut expected) = (Pool::mounted(""), seeded(1, 100_000));
    put(pool.at("file"), 1, 100_000);
    let (file, keep_size) = (open(&pool, 0), FallocateFlags::FALLOC_FL_KEEP_SIZE);
    fallocate(&file, FallocateFlags::empty(), 50_000, 70_000).unwrap();
    fallocate(&file, keep_size, 0, 1 << 20).unwrap();
    fallocate(&file, keep_size | FallocateFlags::FALLOC_FL_PUNCH_HOLE, 1001, 20_000).unwrap();
    fallocate(&file, FallocateFlags::FALLOC_FL_ZERO_RANGE, 99_000, 31_000).unwrap();
    let collapse = fallocate(&file, FallocateFlags::FALLOC_FL_COLLAPSE_RANGE, 0, 4096);
    assert_eq!(errno(collapse), libc::EOPNOTSUPP);
    assert_eq!(errno(fallocate(&file, FallocateFlags::empty(), 0, 1 << 60)), libc::ENOSPC);
    drop(file);

    expected.resize(130_000, 0);
    expected[1001..21_001].fill(0);
    expected[99_000..].fill(0);
    pool.remount("");
    assert!(read_afresh(pool.at("file")).unwrap() == expected);
}

#[test]
fn holes_take_no_room_and_can_be_found() {
    const FAR: i64 = 1 << 40;
    let pool = Pool::mounted("");
    let file = open(&pool, 0);
    file.write_all_at(&[1; 4096], 0).unwrap();
    file.write_all_at(&[2; 8192], FAR as u64).unwrap();
    file.set_len(2 * FAR as u64).unwrap();
    assert_eq!(lseek(&file, 0, Whence::SeekHole), Ok(4096));
    assert_eq!(lseek(&file, 4096, Whence::SeekData), Ok(FAR));
    assert_eq!(lseek(&file, FAR + 1, Whence::SeekHole), Ok(FAR + 8192));
    assert_eq!(errno(lseek(&file, FAR + 8192, Whence::SeekData)), libc::ENXIO);
    assert_eq!(errno(lseek(&file, 2 * FAR, Whence::SeekHole)), libc::ENXIO);
    assert_eq!(file.metadata().unwrap().blocks(), 3 * 8);
}

#[test]
fn copy_file_range_makes_an_independent_copy() {
    let pool = Pool::mounted("");
    put(pool.at("source"), 1, 3 * MIB);
    let (source, copy) = (File::open(pool.at("source")).unwrap(), open(&pool, 0));
    (&source).seek(SeekFrom::Start(7)).unwrap();
    (&copy).seek(SeekFrom::Start(1000)).unwrap();
    while copy_file_range(&source, &copy, 4 * MIB).unwrap() > 0 {}
    drop((source, copy));
    put(pool.at("source"), 2, MIB);
    pool.remount("");
    assert!(
        read_afresh(pool.at("file")).unwrap() == [&[0; 1000], &seeded(1, 3 * MIB)[7..]].concat()
    );
}

#[test]
fn flock_and_fcntl_locks_exclude() {
    let pool = Pool::mounted("");
    let (first, second) = (open(&pool, 0), open(&pool, 0));
    first.lock_shared().unwrap();
    assert!(second.try_lock().is_err());
    second.try_lock_shared().unwrap();
    first.unlock().unwrap();
    second.try_lock().unwrap();

    let lock = |file, range| fcntl(file, FcntlArg::F_OFD_SETLK(&range));
    lock(&first, lock_range(libc::F_WRLCK, 100, 50)).unwrap();
    lock(&second, lock_range(libc::F_WRLCK, 150, 50)).unwrap();
    assert_eq!(errno(lock(&second, lock_range(libc::F_RDLCK, 149, 1))), libc::EAGAIN);
    let mut holder = lock_range(libc::F_RDLCK, 0, 120);
    fcntl(&second, FcntlArg::F_OFD_GETLK(&mut holder)).unwrap();
    assert_eq!((holder.l_start, holder.l_len), (100, 50));
    thread::scope(|scope| {
        let wanted = lock_range(libc::F_WRLCK, 100, 50);
        let second = &second;
        scope.spawn(move || fcntl(second, FcntlArg::F_OFD_SETLKW(&wanted)).unwrap());
        lock(&first, lock_range(libc::F_UNLCK, 0, 0)).unwrap();
    });
    assert_eq!(errno(lock(&first, lock_range(libc::F_RDLCK, 100, 1))), libc::EAGAIN);
}

#[test]
fn a_late_flush_never_overrides_nanosecond_times() {
    let pool = Pool::mounted("");
    let modified = UNIX_EPOCH + Duration::new(5_000_000_000, 123_456_789);
    let accessed = UNIX_EPOCH - Duration::new(86_400, 1);
    let mut file = open(&pool, 0);
    file.write_all(&seeded(1, MIB)).unwrap();
    file.set_times(FileTimes::new().set_modified(modified).set_accessed(accessed)).unwrap();
    drop(file);
    pool.remount("");
    let found = fs::metadata(pool.at("file")).unwrap();
    assert_eq!((found.modified().unwrap(), found.accessed().unwrap()), (modified, accessed));
}
