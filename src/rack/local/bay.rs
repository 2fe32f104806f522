//! Running calls on one node, whose disk may hang.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Disk;
use super::node::Node;
use crate::rack::pending::overdue;
use crate::rack::{Pending, RackResult, Timing, spawn};

/// A node with the calls that are running on it.
pub(super) struct Bay {
    pub node: Node,
    /// When each call started, with a number that keeps equal instants apart.
    running: Mutex<(BTreeSet<(Instant, u64)>, u64)>,
}

/// Counts a call as running for as long as it lives, also if the call panics.
struct Ticket(Arc<Bay>, (Instant, u64));

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.running.lock().0.remove(&self.1);
    }
}

impl Bay {
    pub fn new(disk: Arc<dyn Disk>) -> Arc<Self> {
        Arc::new(Self { node: Node::new(disk), running: Mutex::default() })
    }

    /// While an earlier call is overdue, later ones fail at once: a hung disk costs one wait, and
    /// cannot come back while a forgotten write may still land.
    pub fn call<T: Send + 'static>(
        self: &Arc<Self>,
        deadline: Duration,
        work: impl FnOnce(&Node) -> RackResult<T> + Send + 'static,
    ) -> Pending<T> {
        let Some(ticket) = self.admit(deadline) else {
            return Pending::ready(Err(overdue(deadline)));
        };
        let (responder, pending) = Pending::channel(Some(deadline));
        let run = move || {
            let node = &ticket.0.node;
            let started = node.disk.now();
            let result = work(node);
            let timing = Timing { started, ended: node.disk.now() };
            drop(ticket);
            responder.send_timed(result, timing);
        };
        match deadline {
            Duration::MAX => run(),
            _ => spawn(run),
        }
        pending
    }

    fn admit(self: &Arc<Self>, deadline: Duration) -> Option<Ticket> {
        let (running, count) = &mut *self.running.lock();
        if running.first().is_some_and(|(started, _)| started.elapsed() >= deadline) {
            return None;
        }
        *count += 1;
        let key = (Instant::now(), *count);
        running.insert(key);
        Some(Ticket(Arc::clone(self), key))
    }
}
