//! A listing ends, whatever its reader does to the directory.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;

use crate::support::*;

/// Their names are long enough that these take several requests.
const FILES: usize = 300;

fn fill(pool: &Pool) -> BTreeSet<String> {
    let names: BTreeSet<_> = (0..FILES).map(|number| format!("{number:0200}")).collect();
    names.iter().for_each(|name| drop(File::create(pool.at(name)).unwrap()));
    names
}

#[test]
fn a_loop_that_changes_what_it_lists_sees_each_file_once() {
    let changes: [fn(&Path, &Path); _] = [
        |from, to| fs::rename(from, to).unwrap(),
        |from, to| fs::rename(from, to).and_then(|()| fs::rename(to, from)).unwrap(),
        |from, to| fs::copy(from, to).and_then(|_| fs::remove_file(from)).unwrap(),
        |from, to| fs::copy(from, to).and_then(|_| fs::rename(to, from)).unwrap(),
    ];
    for change in changes {
        let pool = Pool::mounted("");
        let mut unseen = fill(&pool);
        for entry in fs::read_dir(pool.path("mnt")).unwrap().map(Result::unwrap) {
            assert!(unseen.remove(entry.file_name().to_str().unwrap()), "{entry:?} is new");
            change(&entry.path(), &entry.path().with_added_extension("gz"));
        }
        assert_eq!(unseen.len(), 0);
    }
}

#[test]
fn each_listing_has_its_own_end_and_rewinding_moves_it() {
    let pool = Pool::mounted("");
    fill(&pool);
    let path = c_path(&pool.path("mnt"));
    // SAFETY: the path ends in a zero.
    let stream = unsafe { libc::opendir(path.as_ptr()) };
    assert!(!stream.is_null());
    // SAFETY: the stream is open until the end of the test.
    let next = || (!unsafe { libc::readdir(stream) }.is_null()).then_some(());
    next().unwrap();

    File::create(pool.at("late")).unwrap();
    assert_eq!(fs::read_dir(pool.path("mnt")).unwrap().count(), FILES + 1);
    let dots = 2;
    assert_eq!(1 + std::iter::from_fn(next).count(), dots + FILES);
    // SAFETY: as above.
    unsafe { libc::rewinddir(stream) };
    assert_eq!(std::iter::from_fn(next).count(), dots + FILES + 1);
    // SAFETY: this is its last use.
    unsafe { libc::closedir(stream) };
}
