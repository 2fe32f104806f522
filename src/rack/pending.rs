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

/// When a call ran.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub started: Instant,
    pub ended: Instant,
}

/// The answer to a call that has been started.
#[must_use = "a call that nobody waits for can fail unseen"]
pub(crate) struct Pending<T> {
    receiver: Receiver<Answer<T>>,
    answer: Option<Answer<T>>,
    started: Instant,
    deadline: Duration,
    /// How much longer than its peers' calls this one may well take.
    pub allowance: Duration,
}

/// The other end of a [`Pending`].
pub(crate) struct Responder<T> {
    sender: SyncSender<Answer<T>>,
    started: Instant,
}

type Answer<T> = (RackResult<T>, Timing);

impl Timing {
    fn since(started: Instant) -> Self {
        Self { started, ended: Instant::now() }
    }

    pub fn took(self) -> Duration {
        self.ended - self.started
    }
}

impl<T> Responder<T> {
    pub fn send(self, result: RackResult<T>) {
        let timing = Timing::since(self.started);
        self.send_timed(result, timing);
    }

    pub fn send_timed(self, result: RackResult<T>, timing: Timing) {
        self.sender.send((result, timing)).ok();
    }
}

impl<T: Send + 'static> Pending<T> {
    /// A call that whoever holds the responder will answer. Only work that is itself bounded by
    /// deadlines may go without one.
    pub fn channel(deadline: Option<Duration>) -> (Responder<T>, Self) {
        let ((sender, receiver), started) = (sync_channel(1), Instant::now());
        let deadline = deadline.unwrap_or(Duration::MAX);
        let pending = Self { receiver, answer: None, started, deadline, allowance: Duration::ZERO };
        (Responder { sender, started }, pending)
    }

    /// A call that needs no waiting.
    pub fn ready(result: RackResult<T>) -> Self {
        let (responder, pending) = Self::channel(None);
        responder.send(result);
        pending
    }

    /// Runs `work`, which keeps its own deadlines, on another thread.
    pub fn spawn(work: impl FnOnce() -> RackResult<T> + Send + 'static) -> Self {
        let (responder, pending) = Self::channel(None);
        spawn(move || responder.send(work()));
        pending
    }

    pub fn allowing(self, allowance: Duration) -> Self {
        Self { allowance, ..self }
    }

    /// Waits until the call is answered or overdue, but not beyond the age of `age`.
    pub fn is_done_by(&mut self, age: Duration) -> bool {
        if self.answer.is_none() {
            let left = age.min(self.deadline).saturating_sub(self.started.elapsed());
            let failure = |error| Some((Err(error), Timing::since(self.started)));
            self.answer = match self.receiver.recv_timeout(left) {
                Ok(answer) => Some(answer),
                Err(RecvTimeoutError::Disconnected) => {
                    failure(RackError::Io("the call crashed".into()))
                }
                Err(_) if self.started.elapsed() >= self.deadline => {
                    failure(overdue(self.deadline))
                }
                Err(_) => None,
            };
        }
        self.answer.is_some()
    }

    pub fn is_done(&mut self) -> bool {
        self.is_done_by(Duration::ZERO)
    }

    /// The answer, if one of the two methods above has found it.
    pub fn result(&self) -> Option<&RackResult<T>> {
        self.answer.as_ref().map(|(result, _)| result)
    }

    /// Up to now, while there is no answer.
    pub fn timing(&self) -> Timing {
        self.answer.as_ref().map_or_else(|| Timing::since(self.started), |(_, timing)| *timing)
    }

    /// Makes it overdue now. The work goes on, as it does after any deadline.
    pub fn give_up(&mut self) {
        self.deadline = Duration::from_millis(self.started.elapsed().as_millis() as u64);
    }

    /// Waits for the answer, until the deadline counted from the start of the call.
    pub fn wait(mut self) -> RackResult<T> {
        self.is_done_by(Duration::MAX);
        self.answer.map_or_else(|| Err(overdue(self.deadline)), |(result, _)| result)
    }
}

pub(super) fn overdue(deadline: Duration) -> RackError {
    RackError::Overdue(format!("no answer within {deadline:?}"))
}
