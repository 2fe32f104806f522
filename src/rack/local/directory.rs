//! A real directory as a [`Disk`].

use std::ffi::CString;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::thread;

use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::sys::uio::pwritev;
use parking_lot::Mutex;

use super::backing::{Backing, Tracker};
use super::watch::Watch;
use super::{Access, Disk, DiskFile, Volume};
use crate::owner::Owner;
use crate::rack::{BLOCK_BYTES, Buffer, Space};

/// The room on a filesystem that states no size, such as ramfs. Its writes say when it is full.
const UNSTATED_BYTES: u64 = 1 << 50;

/// Every lock that this process holds on a node.
static LOCKS: Mutex<Vec<HeldLock>> = Mutex::new(Vec::new());

struct HeldLock {
    /// The path that it was taken through.
    path: PathBuf,
    /// The directory's device and inode.
    identity: (u64, u64),
    file: Weak<File>,
}

/// Lets other processes have this one's nodes, just before it exits. The exit alone is not enough:
/// a thread that is stuck on one hung disk keeps all of the process's files open.
pub(crate) fn unlock_nodes() {
    let held: Vec<_> = LOCKS.lock().iter().filter_map(|held| held.file.upgrade()).collect();
    for file in &held {
        file.unlock().ok();
    }
}

pub(crate) struct Directory {
    path: PathBuf,
    exclusive: bool,
    /// The open directory whose `flock` keeps other processes out.
    lock: Mutex<Option<Arc<File>>>,
    watch: Watch,
    tracker: Tracker,
    owner: Owner,
}

impl Directory {
    /// With `exclusive`, a node that is claimed here can be claimed nowhere else.
    pub fn new(path: PathBuf, exclusive: bool) -> Self {
        let (lock, watch, tracker, owner) = Default::default();
        Self { path, exclusive, lock, watch, tracker, owner }
    }

    pub fn owned_by(self, owner: Owner) -> Self {
        Self { owner, ..self }
    }

    fn lock(&self, directory: &Path) -> io::Result<()> {
        let mut lock = self.lock.lock();
        let identity = |metadata: Metadata| (metadata.dev(), metadata.ino());
        let held = lock.as_ref().and_then(|file| file.metadata().ok()).map(identity);
        if held == Some(identity(fs::metadata(directory)?)) {
            return Ok(());
        }
        *lock = None;
        let file = Arc::new(open_directory(directory)?);
        let identity = identity(file.metadata()?);
        let mut locks = LOCKS.lock();
        locks.retain(|held| held.file.strong_count() > 0);
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                // One disk that shows in two of our own slots is not another process at work.
                let is_twin =
                    |held: &&HeldLock| held.identity == identity && held.path != directory;
                *lock = locks.iter().find(is_twin).and_then(|held| held.file.upgrade());
                return lock.as_ref().map(drop).ok_or_else(|| ErrorKind::ResourceBusy.into());
            }
            // On a filesystem without locks, epochs still fence the earlier mount.
            Ok(()) | Err(TryLockError::Error(_)) => *lock = Some(Arc::clone(&file)),
        }
        locks.push(HeldLock { path: directory.to_owned(), identity, file: Arc::downgrade(&file) });
        Ok(())
    }
}

impl Disk for Directory {
    fn volume(&self) -> io::Result<Volume> {
        let mut ancestors = self.path.ancestors().enumerate();
        let (absent, nearest) = ancestors
            .find(|(_, path)| path.symlink_metadata().is_ok())
            .ok_or(ErrorKind::NotFound)?;
        // A link that leads nowhere fails here: its disk is gone, and nothing may be created.
        let nearest = nearest.canonicalize()?;
        // This comes first, since it sets off an automount.
        let stats = statvfs(&nearest)?;
        let Backing { filesystem, mount_depth, site } =
            self.tracker.backing(&self.path, &nearest, absent)?;
        let kept_for_root = stats.blocks_free().saturating_sub(stats.blocks_available());
        let mut space = Space {
            filesystem,
            total_bytes: stats.blocks().saturating_sub(kept_for_root) * stats.fragment_size(),
            free_bytes: stats.blocks_available() * stats.fragment_size(),
        };
        if stats.blocks() == 0 {
            (space.total_bytes, space.free_bytes) = (UNSTATED_BYTES, UNSTATED_BYTES);
        }
        let read_only = stats.flags().contains(FsFlags::ST_RDONLY);
        Ok(Volume { space, read_only, mount_depth, site: Some(site) })
    }

    fn claim(&self, directory: Option<&str>) -> io::Result<()> {
        let Some(directory) = directory.map(|name| self.path.join(name)) else {
            *self.lock.lock() = None;
            return Ok(());
        };
        if self.exclusive {
            self.lock(&directory)?;
        }
        self.watch.follow([&self.path, &directory]);
        Ok(())
    }

    fn losses(&self) -> u64 {
        self.watch.losses()
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(self.path.join(directory))?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create_directory(&self, directory: &str) -> io::Result<()> {
        let path = self.path.join(directory);
        let created = path.ancestors().take_while(|path| !path.exists()).count();
        self.owner.create(|| DirBuilder::new().recursive(true).mode(0o700).create(&path))?;
        // Best effort: some filesystems have no modes.
        fs::set_permissions(&path, Permissions::from_mode(0o700)).ok();
        path.ancestors().take(created + 1).try_for_each(|path| open_directory(path)?.sync_all())
    }

    fn sync_directory(&self, directory: &str) -> io::Result<()> {
        open_directory(&self.path.join(directory))?.sync_all()
    }

    /// Both at once, so that they share one commit of the filesystem's journal, and its flushes.
    fn sync_with_directory(&self, file: &dyn DiskFile, directory: &str) -> io::Result<()> {
        thread::scope(|scope| {
            let name =
                thread::Builder::new().spawn_scoped(scope, || self.sync_directory(directory))?;
            file.sync_or_evict()?;
            name.join().unwrap_or_else(|_| Err(io::Error::other("the sync crashed")))
        })
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>> {
        let path = self.path.join(name);
        let owner = if access == Access::Create { self.owner } else { Owner::default() };
        let open = || owner.create(|| open_regular_file(&path, access));
        let file = match open() {
            // Something that is not a file stands where ours belongs, and holds none of our data.
            Err(_)
                if access == Access::Create
                    && path.symlink_metadata().is_ok_and(|m| !m.is_file()) =>
            {
                self.remove(name).or_else(|_| fs::remove_dir(&path))?;
                open()?
            }
            result => result?,
        };
        Ok(Box::new(file))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.watch.removing(from, || fs::rename(self.path.join(from), self.path.join(to)))
    }

    fn rename_to_new(&self, from: &str, to: &str) -> io::Result<()> {
        let in_full = |name| CString::new(self.path.join(name).into_os_string().into_vec());
        let (old, new, here) = (in_full(from)?, in_full(to)?, libc::AT_FDCWD);
        self.watch.removing(from, || {
            let (old, new, how) = (old.as_ptr(), new.as_ptr(), libc::RENAME_NOREPLACE);
            // SAFETY: both paths end in a zero, and outlive the call. Not every C library wraps it.
            let result = unsafe { libc::syscall(libc::SYS_renameat2, here, old, here, new, how) };
            Ok(Errno::result(result).map(drop)?)
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.watch.removing(name, || fs::remove_file(self.path.join(name)))
    }

    fn remove_directory(&self, directory: &str) -> io::Result<()> {
        fs::remove_dir(self.path.join(directory))
    }
}

fn open_directory(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path)
}

fn open_regular_file(path: &Path, access: Access) -> io::Result<File> {
    // A FIFO must not hang the open, nor a link lead out of the node.
    let file = OpenOptions::new()
        .read(true)
        .write(access != Access::Read)
        .create(access == Access::Create)
        .mode(0o600)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW)
        .open(path)?;
    if !file.metadata()?.is_file() {
        return Err(ErrorKind::NotFound.into());
    }
    if access == Access::Read {
        // Readahead would fetch the very rows that a repair is designed to skip.
        advise(&file, 0..0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
    }
    Ok(file)
}

impl DiskFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.metadata()?.blocks().saturating_mul(512))
    }

    fn allocate(&self, length: u64) -> io::Result<()> {
        match fallocate(self, FallocateFlags::empty(), 0, length as i64) {
            Err(Errno::EOPNOTSUPP) => {}
            allocated => return Ok(allocated?),
        }
        // Not zeros, which a filesystem may compress away.
        let mut noise = vec![0; 1 << 20];
        for offset in (self.length()?..length).step_by(noise.len()) {
            fastrand::fill(&mut noise);
            self.write_all_at(&noise[..noise.len().min((length - offset) as usize)], offset)?;
        }
        Ok(())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn read_direct(&self, offset: u64, length: usize) -> Option<Bytes> {
        let mut buffer = Buffer::to_overwrite(length);
        fcntl(self, FcntlArg::F_SETFL(OFlag::O_DIRECT)).ok()?;
        let read = self.read_exact_at(&mut buffer, offset);
        fcntl(self, FcntlArg::F_SETFL(OFlag::empty())).ok()?;
        read.ok().map(|()| buffer.freeze())
    }

    fn write_at(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        if write_direct(self, offset, parts)? {
            return Ok(());
        }
        for part in parts {
            self.write_all_at(part, offset)?;
            offset += part.len() as u64;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn prefetch(&self, range: Range<u64>) {
        advise(self, range, PosixFadviseAdvice::POSIX_FADV_WILLNEED);
    }

    fn evict(&self, range: Range<u64>) {
        advise(self, range, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
}

/// Writes aligned parts past the page cache, which saves a copy. Returns false if they must be
/// written the ordinary way.
fn write_direct(file: &File, offset: u64, parts: &[&[u8]]) -> io::Result<bool> {
    let is_aligned = |part: &&[u8]| (part.as_ptr().addr() | part.len()).is_multiple_of(BLOCK_BYTES);
    if !offset.is_multiple_of(BLOCK_BYTES as u64)
        || !parts.iter().all(is_aligned)
        || fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_err()
    {
        return Ok(false);
    }
    let slices: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
    let written = pwritev(file, &slices, offset as i64);
    fcntl(file, FcntlArg::F_SETFL(OFlag::empty()))?;
    Ok(written == Ok(parts.iter().map(|part| part.len()).sum()))
}

fn advise(file: &File, range: Range<u64>, advice: PosixFadviseAdvice) {
    // Only advice: reads are right whether or not the kernel takes it.
    posix_fadvise(file, range.start as i64, (range.end - range.start) as i64, advice).ok();
}
