//! Calls in flight, and the threads that run them.

use std::sync::LazyLock;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::available_parallelism;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

use super::{RackError, RackResult};

/// Each keeps about one connection's TLS busy.
const MAX_NETWORK_THREADS: usize = 8;

/// Threads come and go with demand, so calls stuck on a hung disk never hold up the others.
pub(super) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(available_parallelism().map_or(1, usize::from).min(MAX_NETWORK_THREADS))
        .max_blocking_threads(4096)
        .thread_name("rackfs-io")
        .enable_all()
        .build()
        .expect("the process can start threads")
});

/// Runs `work` on another thread.
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) {
    RUNTIME.spawn_blocking(work);
}

/// The answer to a call that has been started.
#[must_use = "a call that nobody waits for can fail unseen"]
pub(crate) struct Pending<T> {
    answer: Receiver<RackResult<T>>,
    started: Instant,
    deadline: Option<Duration>,
}

impl<T: Send + 'static> Pending<T> {
    /// A call that whoever holds the sender will answer. Only work that is itself bounded by
    /// deadlines may go without one.
    pub fn channel(deadline: Option<Duration>) -> (SyncSender<RackResult<T>>, Self) {
        let (sender, answer) = sync_channel(1);
        (sender, Self { answer, started: Instant::now(), deadline })
    }

    /// A call that needs no waiting.
    pub fn ready(result: RackResult<T>) -> Self {
        let (sender, pending) = Self::channel(None);
        sender.send(result).ok();
        pending
    }

    /// Runs `work` on another thread. It goes on even if the deadline passes.
    pub fn spawn(
        deadline: Option<Duration>,
        work: impl FnOnce() -> RackResult<T> + Send + 'static,
    ) -> Self {
        let (sender, pending) = Self::channel(deadline);
        spawn(move || drop(sender.send(work())));
        pending
    }

    /// Waits for the answer, until the deadline counted from the start of the call.
    pub fn wait(self) -> RackResult<T> {
        let deadline = self.deadline.unwrap_or(Duration::MAX);
        match self.answer.recv_timeout(deadline.saturating_sub(self.started.elapsed())) {
            Ok(result) => result,
            Err(RecvTimeoutError::Timeout) => Err(overdue(deadline)),
            Err(RecvTimeoutError::Disconnected) => Err(RackError::Io("the call crashed".into())),
        }
    }
}

pub(super) fn overdue(deadline: Duration) -> RackError {
    RackError::NoAnswer(format!("no answer within {deadline:?}"))
}
