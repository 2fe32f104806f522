//! Who still uses an inode, in this mount.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::meta::Ino;

/// A kernel may hold millions. A tree of them never needs its room twice in order to grow, and
/// gives it back when they are released.
#[derive(Default)]
pub(super) struct Holds(Mutex<BTreeMap<Ino, Hold>>);

#[derive(Default)]
struct Hold {
    count: u64,
    /// How many of those are open files, where they are counted.
    opens: u32,
    /// Spares the release of an ordinary inode a look at the metadata.
    may_be_orphan: bool,
}

impl Holds {
    pub fn hold(&self, ino: Ino) {
        self.0.lock().entry(ino).or_default().count += 1;
    }

    /// Holds an inode that is about to be made without a name.
    pub fn hold_orphan(&self, ino: Ino) {
        self.0.lock().insert(ino, Hold { count: 1, opens: 0, may_be_orphan: true });
    }

    /// Returns whether that was the last hold on what may be an orphan.
    pub fn release(&self, ino: Ino, times: u64) -> bool {
        let mut holds = self.0.lock();
        let Some(hold) = holds.get_mut(&ino) else { return false };
        hold.count = hold.count.saturating_sub(times);
        hold.count == 0 && holds.remove(&ino).is_some_and(|hold| hold.may_be_orphan)
    }

    /// Notes that an inode has no name left. Returns whether it is held.
    pub fn mark_orphan(&self, ino: Ino) -> bool {
        self.0.lock().get_mut(&ino).map(|hold| hold.may_be_orphan = true).is_some()
    }

    /// Holds a file as open. Returns whether it is marked as an orphan.
    pub fn open(&self, ino: Ino) -> bool {
        let mut holds = self.0.lock();
        let hold = holds.entry(ino).or_default();
        (hold.count, hold.opens) = (hold.count + 1, hold.opens + 1);
        hold.may_be_orphan
    }

    pub fn close(&self, ino: Ino) {
        self.0.lock().entry(ino).and_modify(|hold| hold.opens = hold.opens.saturating_sub(1));
        self.release(ino, 1);
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.0.lock().get(&ino).is_some_and(|hold| hold.opens > 0)
    }

    pub fn is_open_or_marked(&self, ino: Ino) -> bool {
        self.0.lock().get(&ino).is_some_and(|hold| hold.may_be_orphan || hold.opens > 0)
    }
}
