//! How long the kernel's requests take, by their kind.

use std::sync::Arc;

use super::Adapter;
use crate::latency::{Histogram, Timer};

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Lookup,
    Stat,
    Open,
    List,
    Read,
    Write,
    Sync,
    /// Of names or attributes.
    Change,
}

const NAMES: [&str; 8] = ["lookup", "stat", "open", "list", "read", "write", "sync", "change"];

#[derive(Default)]
pub(crate) struct Operations([Arc<Histogram>; NAMES.len()]);

impl Operations {
    pub fn by_name(&self) -> impl Iterator<Item = (&'static str, &Histogram)> {
        NAMES.into_iter().zip(self.0.iter().map(Arc::as_ref))
    }
}

impl Adapter {
    pub(super) fn time(&self, operation: Operation) -> Timer {
        self.operations.0[operation as usize].start()
    }
}
