//! Pages that programs change through `mmap`, or by any write under `-o writeback_cache`. The kernel
//! keeps them until it sees fit to write them back, so a mount that ends while it is in use has to
//! fetch them.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use fuser::{Errno, INodeNo, Notifier};
use parking_lot::Mutex;

use super::handle::Handle;
use crate::fs::FsResult;
use crate::meta::Ino;

/// With no write-back for this long, the kernel is taken to have none queued.
const LULL: Duration = Duration::from_millis(50);

/// When a program's write reaches the daemon.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Caching {
    /// Before it returns.
    #[default]
    WriteThrough,
    /// When the kernel writes its pages back, by `close` at the latest.
    WriteBack,
}

impl Caching {
    /// How a program leaves changes with the kernel, for messages.
    pub fn means(self) -> &'static str {
        match self {
            Self::WriteThrough => "through mmap",
            Self::WriteBack => "through mmap or the write-back cache",
        }
    }

    fn may_dirty_pages(self, handle: Handle) -> bool {
        match self {
            Self::WriteThrough => handle.may_be_mapped_writable(),
            Self::WriteBack => !handle.is_read_only(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Mappings {
    pub caching: Caching,
    notifier: Arc<OnceLock<Notifier>>,
    /// The kernel does not tell of `mmap`, so this counts the handles that would allow it.
    handles: Mutex<HashMap<Ino, usize>>,
    is_cut_off: AtomicBool,
    has_given_up: AtomicBool,
    write_backs_begun: AtomicU64,
    write_backs_ended: AtomicU64,
    refused_bytes: AtomicU64,
}

impl Mappings {
    pub(super) fn new(notifier: Arc<OnceLock<Notifier>>, caching: Caching) -> Self {
        Self { caching, notifier, ..Self::default() }
    }

    pub(super) fn opened(&self, ino: Ino, handle: Handle) {
        if self.caching.may_dirty_pages(handle) {
            *self.handles.lock().entry(ino).or_default() += 1;
        }
    }

    /// The kernel releases a handle only after its mappings are gone and written back.
    pub(super) fn released(&self, ino: Ino, handle: Handle) {
        if self.caching.may_dirty_pages(handle) {
            let mut handles = self.handles.lock();
            if let Some(count @ 2..) = handles.remove(&ino) {
                handles.insert(ino, count - 1);
            }
        }
    }

    /// Has `write` store pages that the kernel sent. It never sends them again if that fails.
    pub(super) fn write_back(
        &self,
        bytes: usize,
        write: impl FnOnce() -> FsResult<()>,
    ) -> Result<(), Errno> {
        self.write_backs_begun.fetch_add(1, SeqCst);
        let written = match self.has_given_up.load(SeqCst) {
            true => Err(Errno::EIO),
            false => write().map_err(Errno::from),
        };
        if written.is_err() {
            if self.refused_bytes.fetch_add(bytes as u64, SeqCst) == 0 {
                let means = self.caching.means();
                log::error!("pages that were changed {means} could not be stored, and are lost");
            }
            // Each failure may take a whole timeout, and a mount that is ending waits for one only.
            self.has_given_up.fetch_or(self.is_cut_off(), SeqCst);
        }
        self.write_backs_ended.fetch_add(1, SeqCst);
        written
    }

    /// How much was written back in vain, since the mount.
    pub fn refused_bytes(&self) -> u64 {
        self.refused_bytes.load(SeqCst)
    }

    pub fn may_be_dirty(&self) -> bool {
        !self.handles.lock().is_empty()
    }

    /// Fails programs' reads and writes from now on, so that no page enters the kernel's cache.
    pub fn cut_off(&self) {
        self.is_cut_off.store(true, SeqCst);
    }

    pub(super) fn is_cut_off(&self) -> bool {
        self.is_cut_off.load(SeqCst)
    }

    /// Lets write-backs that are on their way arrive. It proves nothing about other pages.
    pub fn wait_for_lull(&self, patience: Duration) {
        let deadline = Instant::now() + patience;
        while self.may_be_dirty() && Instant::now() < deadline {
            let ended = self.write_backs_ended.load(SeqCst);
            thread::sleep(LULL);
            if self.write_backs_begun.load(SeqCst) == ended {
                return;
            }
        }
    }

    /// Brings in every write that has returned. Changes through `mmap` need `msync` for that.
    pub fn fetch_writes(&self) -> io::Result<()> {
        match self.caching {
            Caching::WriteThrough => Ok(()),
            Caching::WriteBack => self.fetch(),
        }
    }

    /// Has the kernel unmap, write back and drop each page that may be dirty, and waits for that.
    /// After [`Self::cut_off`] none can come back, however busy its program is.
    pub fn fetch(&self) -> io::Result<()> {
        let kernel = self.notifier.get().ok_or(io::ErrorKind::NotConnected)?;
        let files: Vec<Ino> = self.handles.lock().keys().copied().collect();
        files.into_iter().try_for_each(|ino| kernel.inval_inode(INodeNo(ino.0), 0, 0))
    }
}
