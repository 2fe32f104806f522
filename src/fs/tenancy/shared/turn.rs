//! A lock that is held across transactions, and so is waited for no longer than the database.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::meta::{MetaError, MetaResult};

pub(super) struct Turn {
    lock: Mutex<()>,
    patience: Duration,
}

impl Turn {
    pub fn new(patience: Duration) -> Self {
        Self { lock: Mutex::default(), patience }
    }

    pub fn take(&self) -> MetaResult<MutexGuard<'_, ()>> {
        self.lock.try_lock_for(self.patience).ok_or(MetaError::Conflict)
    }
}
