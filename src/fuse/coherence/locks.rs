//! Locks in a shared pool, and the waits for them, which a signal must be able to end.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use fuser::{Errno, FileHandle, INodeNo, LockOwner, Notifier, ReplyEmpty, ReplyLock, RequestId};
use parking_lot::Mutex;

use crate::fs::{FsError, FsResult, LockKind, LockRequest, OpenFiles};
use crate::fuse::replies::{done, respond};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

pub(in crate::fuse) struct Locks {
    files: Arc<OpenFiles>,
    notifier: Arc<OnceLock<Notifier>>,
    /// The requests that are being tried. Dropping one's sender ends its wait.
    waits: Mutex<HashMap<RequestId, Sender<()>>>,
}

impl Locks {
    pub fn new(files: Arc<OpenFiles>, notifier: Arc<OnceLock<Notifier>>) -> Self {
        Self { files, notifier, waits: Mutex::default() }
    }

    pub fn test(&self, request: FsResult<LockRequest>, reply: ReplyLock) {
        respond!(reply, request.and_then(|request| self.files.locks.blocking(request)), found => match found {
            Some(lock) => {
                let kind = if lock.is_exclusive { libc::F_WRLCK } else { libc::F_RDLCK };
                reply.locked(lock.first, lock.last, kind, lock.pid);
            }
            None => reply.locked(0, 0, libc::F_UNLCK, 0),
        });
    }

    /// A lock is taken on a thread of its own. Waiting for it, or for the kernel to drop the
    /// file's pages, would otherwise use up the threads that both depend on.
    pub fn set(self: &Arc<Self>, id: RequestId, lock: LockRequest, waits: bool, reply: ReplyEmpty) {
        if lock.kind == LockKind::Unlock {
            return done(reply, self.files.locks.set(lock));
        }
        let (sender, interrupts) = channel();
        self.waits.lock().insert(id, sender);
        let locks = Arc::clone(self);
        let spawned = thread::Builder::new().name("lock".into()).spawn(move || {
            let taken = locks.take(lock, waits, &interrupts);
            locks.end_wait(id);
            match taken {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
        // The dropped reply has answered EIO.
        if spawned.is_err() {
            self.end_wait(id);
        }
    }

    /// Does nothing for a request that is not waiting for a lock.
    pub fn end_wait(&self, id: RequestId) {
        self.waits.lock().remove(&id);
    }

    fn take(&self, lock: LockRequest, waits: bool, interrupts: &Receiver<()>) -> Result<(), Errno> {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.files.locks.set(lock) {
                Err(FsError::Locked) if waits => {
                    if interrupts.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                        return Err(Errno::EINTR);
                    }
                }
                // `close` returns before we hear of it, so its lock may be just about to go.
                Err(FsError::Locked) if pause == FIRST_PAUSE => thread::sleep(pause),
                taken => break taken?,
            }
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(lock.ino.0), 0, 0));
        Ok(())
    }
}

pub(in crate::fuse) fn lock_request(
    (ino, handle, owner): (INodeNo, FileHandle, LockOwner),
    (first, last): (u64, u64),
    kind: i32,
    pid: u32,
) -> FsResult<LockRequest> {
    let kind = match kind {
        libc::F_RDLCK => LockKind::Shared,
        libc::F_WRLCK => LockKind::Exclusive,
        libc::F_UNLCK => LockKind::Unlock,
        _ => return Err(FsError::Invalid),
    };
    Ok(LockRequest { ino: ino.into(), handle: handle.0, owner: owner.0, pid, first, last, kind })
}
