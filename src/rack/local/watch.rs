//! Counts what others remove from a node.
//!
//! The kernel queues an inotify event before `unlink` returns, so one non-blocking read shows
//! every loss so far, without touching a disk that may be hung.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock, Once};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use parking_lot::Mutex;

/// One instance serves all nodes, because a user may have only a few.
static INOTIFY: LazyLock<nix::Result<Inotify>> =
    LazyLock::new(|| Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC));

static TALLIES: LazyLock<Mutex<HashMap<WatchDescriptor, Vec<Shared>>>> =
    LazyLock::new(Mutex::default);

type Shared = Arc<Mutex<Tally>>;

#[derive(Default)]
struct Tally {
    losses: u64,
    /// Names that this process is removing, which are no loss.
    expected: Vec<String>,
}

#[derive(Default)]
pub(super) struct Watch {
    tally: Shared,
}

impl Watch {
    /// Watches these directories too. Following one again changes nothing.
    pub fn follow(&self, directories: [&Path; 2]) {
        let events = AddWatchFlags::IN_DELETE
            | AddWatchFlags::IN_DELETE_SELF
            | AddWatchFlags::IN_MOVED_FROM
            | AddWatchFlags::IN_MOVE_SELF;
        for directory in directories {
            let inotify = INOTIFY.as_ref().map_err(|error| *error);
            match inotify.and_then(|inotify| inotify.add_watch(directory, events)) {
                Ok(descriptor) => {
                    let mut tallies = TALLIES.lock();
                    let followers = tallies.entry(descriptor).or_default();
                    if !followers.iter().any(|tally| Arc::ptr_eq(tally, &self.tally)) {
                        followers.push(Arc::clone(&self.tally));
                    }
                }
                Err(nix::Error::ENOENT) => {}
                Err(error) => {
                    static WARNING: Once = Once::new();
                    WARNING.call_once(|| {
                        log::warn!(
                            "cannot watch the nodes ({error}), so deleted shards are noticed late; \
                             raise the fs.inotify limits"
                        );
                    });
                }
            }
        }
    }

    pub fn losses(&self) -> u64 {
        drain_events();
        self.tally.lock().losses
    }

    /// Runs `remove`, which takes away `path`, without counting that as a loss.
    pub fn removing(&self, path: &str, remove: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let name = path.rsplit('/').next().unwrap_or(path);
        self.tally.lock().expected.push(name.to_owned());
        let result = remove();
        drain_events();
        let expected = &mut self.tally.lock().expected;
        if let Some(index) = expected.iter().position(|expected| expected == name) {
            expected.swap_remove(index);
        }
        result
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        TALLIES.lock().retain(|&descriptor, followers| {
            followers.retain(|tally| !Arc::ptr_eq(tally, &self.tally));
            if let (true, Ok(inotify)) = (followers.is_empty(), &*INOTIFY) {
                inotify.rm_watch(descriptor).ok();
            }
            !followers.is_empty()
        });
    }
}

fn drain_events() {
    let Ok(inotify) = &*INOTIFY else { return };
    // Held while reading, so that nobody sees an empty queue before its events are counted.
    let mut tallies = TALLIES.lock();
    while let Ok(events) = inotify.read_events() {
        for event in events {
            if event.mask.contains(AddWatchFlags::IN_Q_OVERFLOW) {
                tallies.values().flatten().for_each(|tally| tally.lock().losses += 1);
            }
            let name = event.name.unwrap_or_default();
            for tally in tallies.get(&event.wd).into_iter().flatten() {
                let mut tally = tally.lock();
                if !tally.expected.iter().any(|expected| name == **expected) {
                    tally.losses += 1;
                }
            }
            if event.mask.contains(AddWatchFlags::IN_IGNORED) {
                tallies.remove(&event.wd);
            }
        }
    }
}
