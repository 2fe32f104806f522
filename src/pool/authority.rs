//! Whether this process may change the nodes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::rack::Epoch;

#[derive(Default)]
pub(super) struct Authority {
    epoch: Mutex<Option<Epoch>>,
    is_left_behind: AtomicBool,
}

impl Authority {
    /// The epoch under which this process may change the nodes, once the metadata has granted one.
    pub fn epoch(&self) -> Option<Epoch> {
        self.epoch.lock().filter(|_| !self.is_left_behind())
    }

    pub fn set_epoch(&self, epoch: Option<Epoch>) {
        *self.epoch.lock() = epoch;
    }

    /// Ends all writing for good, since the nodes follow other metadata now.
    pub fn leave_behind(&self) {
        self.is_left_behind.store(true, SeqCst);
    }

    pub fn is_left_behind(&self) -> bool {
        self.is_left_behind.load(SeqCst)
    }
}
