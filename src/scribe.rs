//! Writing logs, on a disk that may hang, without hanging with it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const MAX_WAITING_TASKS: usize = 10_000;

/// Runs tasks in order, on a thread that it has only while there are any.
#[derive(Default)]
pub(crate) struct Scribe {
    queue: Mutex<Queue>,
    progressed: Condvar,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Box<dyn FnOnce() + Send>>,
    /// When the task that is running began.
    busy_since: Option<Instant>,
    accepted: u64,
    finished: u64,
}

impl Scribe {
    /// Waits for `task`, unless it or one before it has been running for `patience`. So a hung disk
    /// costs one wait. Returns false if too much is waiting already, and the task is dropped.
    pub fn run(self: &Arc<Self>, patience: Duration, task: impl FnOnce() + Send + 'static) -> bool {
        let mut queue = self.queue.lock();
        if queue.waiting.len() >= MAX_WAITING_TASKS {
            return false;
        }
        queue.waiting.push_back(Box::new(task));
        queue.accepted += 1;
        if queue.busy_since.is_none() {
            let scribe = Arc::clone(self);
            // If there is no thread to be had, the next task tries again.
            let started = thread::Builder::new().name("scribe".into()).spawn(move || scribe.work());
            queue.busy_since = started.ok().map(|_| Instant::now());
        }
        let (own, called) = (queue.accepted, Instant::now());
        while let Some(since) = queue.busy_since.filter(|_| queue.finished < own)
            && let Some(left) = patience.checked_sub(since.min(called).elapsed())
        {
            self.progressed.wait_for(&mut queue, left);
        }
        true
    }

    fn work(&self) {
        let mut queue = self.queue.lock();
        while let Some(task) = queue.waiting.pop_front() {
            queue.busy_since = Some(Instant::now());
            parking_lot::MutexGuard::unlocked(&mut queue, task);
            queue.finished += 1;
            self.progressed.notify_all();
        }
        queue.busy_since = None;
    }
}

#[test]
fn a_task_that_hangs_keeps_nobody_and_the_rest_follow_in_order() {
    let (scribe, done) = (Arc::new(Scribe::default()), Arc::new(Mutex::new(Vec::new())));
    let (release, hang) = std::sync::mpsc::channel::<()>();
    scribe.run(Duration::ZERO, move || assert!(hang.recv().is_err()));
    let note = |number| {
        let done = Arc::clone(&done);
        scribe.run(Duration::ZERO, move || done.lock().push(number))
    };
    let accepted = (0..2 * MAX_WAITING_TASKS).take_while(|&number| note(number)).count();
    assert!(accepted <= MAX_WAITING_TASKS && done.lock().is_empty());
    drop(release);
    while !scribe.run(Duration::MAX, || ()) {}
    assert!(done.lock().iter().copied().eq(0..accepted));
}
