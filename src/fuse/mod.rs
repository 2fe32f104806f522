//! Turns the kernel's requests into [`Fs`] calls, and nothing more.
//!
//! Unless the mount asks for one, there is no write-back cache: a write is ours when it returns, so
//! it is committed in time and no late flush can change a file's times.

mod coherence;
mod convert;
mod credentials;
mod errno;
mod files;
mod handle;
mod kept;
mod listings;
mod mappings;
mod operations;
mod readahead;
mod reads;
mod replies;
mod setid;
mod writes;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, INodeNo, InitFlags, KernelConfig,
    LockOwner, MountOption, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, RequestId, Session, StatxAttr,
    StatxMask, TimeOrNow, WriteFlags,
};

use crate::fs::{Changes, Fs, FsError, MAX_NAME_BYTES, NewInode, XattrMode};
use crate::meta::Kind;
use coherence::{Coherence, lock_request};
use convert::{BLOCK_BYTES, new_inode};
use credentials::Credentials;
use handle::Handle;
pub(crate) use mappings::{Caching, Mappings};
use operations::Operation;
pub(crate) use operations::Operations;
use reads::{Read, Reads};
use replies::{done, respond, sized};
use writes::Write;

const MAX_WRITE_BYTES: u32 = 1 << 20;
/// The answer has 32 bits for it.
const MAX_COPY_BYTES: u64 = 1 << 31;
/// Under `-o sync` a change whose commit fails has still happened, and the kernel must soon see it.
const SYNCHRONOUS_CACHE_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Adapter {
    fs: Arc<Fs>,
    cache_time: Duration,
    /// Whether it is mounted with `-o sync`.
    is_synchronous: bool,
    /// Whether it is mounted with that or `-o dirsync`.
    commits_names: bool,
    handles: AtomicU64,
    pages: kept::Kept<files::PagesVersion>,
    readahead: readahead::Readahead,
    listings: listings::Listings,
    setid: setid::SetidInodes,
    mappings: Arc<Mappings>,
    operations: Arc<Operations>,
    reads: Arc<Reads>,
    coherence: Box<dyn Coherence>,
}

impl Adapter {
    pub fn mount(
        fs: Arc<Fs>,
        point: &Path,
        config: &fuser::Config,
        caching: Caching,
        operations: Arc<Operations>,
    ) -> std::io::Result<(Session<Self>, Arc<Mappings>)> {
        let notifier = Arc::new(OnceLock::new());
        let mappings = Arc::new(Mappings::new(Arc::clone(&notifier), caching));
        let is_synchronous = config.mount_options.contains(&MountOption::Sync);
        let commits_names = is_synchronous || config.mount_options.contains(&MountOption::DirSync);
        let longest = if commits_names { SYNCHRONOUS_CACHE_TIME } else { Duration::MAX };
        let adapter = Self {
            cache_time: fs.meta.cache_time().min(longest),
            is_synchronous,
            commits_names,
            handles: AtomicU64::new(0),
            pages: kept::Kept::new((fs.pool.roster().fingerprint(), None)),
            readahead: readahead::Readahead::new(Arc::clone(&fs)),
            listings: listings::Listings::new(),
            setid: Default::default(),
            mappings: Arc::clone(&mappings),
            reads: Reads::start(Arc::clone(&fs))?,
            coherence: coherence::choose(&fs, &notifier),
            operations,
            fs,
        };
        let session = Session::new(adapter, point, config)?;
        notifier.get_or_init(|| session.notifier());
        Ok((session, mappings))
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_ALLOW_IDMAP
            | self.coherence.capabilities();
        // An older kernel does without what it lacks.
        wanted.iter().for_each(|capability| config.add_capabilities(capability).unwrap_or(()));
        if self.mappings.caching == Caching::WriteBack {
            config.add_capabilities(InitFlags::FUSE_WRITEBACK_CACHE).ok();
        }
        config.set_max_write(MAX_WRITE_BYTES).ok();
        config.set_max_background(64).ok();
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _timer = self.time(Operation::Lookup);
        match (parent.into(), name.as_bytes()) {
            (ino, b".") => self.recalled(reply, Ok(ino)),
            (ino, b"..") => self.recalled(reply, self.fs.parent_of(ino)),
            (parent, name) => match self.fs.lookup(parent, name) {
                Err(FsError::NotFound) => self.absent(reply, parent, name),
                found => self.entry(reply, found),
            },
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.setid.forget(ino.into());
        self.pages.forget(ino.into());
        self.listings.forget(ino.into());
        self.fs.release(ino.into(), lookups);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _timer = self.time(Operation::Stat);
        self.attributes(request, reply, ino.into(), self.fs.attributes(ino.into()));
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _timer = self.time(Operation::Stat);
        respond!(reply, self.or_stale(request, self.fs.attributes(ino.into())), inode => {
            let (cache_time, attributes) = self.describe(ino.into(), &inode);
            let btime = inode.born.map(Into::into);
            reply.statx(&cache_time, &StatxAttr { btime, ..attributes.into() });
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_setid: bool,
        reply: ReplyAttr,
    ) {
        let _timer = self.time(Operation::Change);
        if let (Some(handle), Some(size)) = (handle, size)
            && let Err(error) = self.coherence.check_truncation(ino.into(), Handle(handle), size)
        {
            return reply.error(error.into());
        }
        let (mode, atime, mtime) =
            (mode.map(convert::permissions), atime.map(convert::time), mtime.map(convert::time));
        let drop_setgid = drop_setid && self.setid.is_outsider(request, ino.into());
        let changes = Changes { mode, uid, gid, size, atime, mtime, drop_setid, drop_setgid };
        let changed = self.fs.set_attributes(ino.into(), changes);
        self.attributes(request, reply, ino.into(), self.changed(changed));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _timer = self.time(Operation::Stat);
        respond!(reply, self.fs.read_link(ino.into()), target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _timer = self.time(Operation::Change);
        let new = convert::node_kind(mode)
            .map(|kind| NewInode { device, ..new_inode(kind, mode, umask, owner) });
        self.entry(
            reply,
            self.changed_names(
                new.and_then(|new| self.fs.make(parent.into(), Some(name.as_bytes()), new)),
            ),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _timer = self.time(Operation::Change);
        let new = new_inode(Kind::Directory, mode, umask, owner);
        self.entry(
            reply,
            self.changed_names(self.fs.make(parent.into(), Some(name.as_bytes()), new)),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _timer = self.time(Operation::Change);
        let new = NewInode {
            target: target.as_os_str().as_bytes(),
            ..new_inode(Kind::Symlink, 0o777, 0, owner)
        };
        self.entry(
            reply,
            self.changed_names(self.fs.make(parent.into(), Some(name.as_bytes()), new)),
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _timer = self.time(Operation::Change);
        let made = self.fs.make(
            parent.into(),
            Some(name.as_bytes()),
            new_inode(Kind::File, mode, umask, owner),
        );
        let made = match made {
            // If another mount got there first, the kernel is to open that file instead.
            Err(error @ FsError::Exists) if flags & libc::O_EXCL == 0 => {
                Err(self.coherence.surprise(request.pid(), error))
            }
            made => made,
        };
        self.created(reply, flags, self.changed_names(made).inspect(|(ino, _)| self.fs.hold(*ino)));
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _timer = self.time(Operation::Change);
        let mut made = self.fs.make(parent.into(), None, new_inode(Kind::File, mode, umask, owner));
        // The kernel takes a link away as soon as it has the inode.
        made.iter_mut().for_each(|(_, inode)| inode.links = 1);
        self.created(reply, flags, made);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _timer = self.time(Operation::Change);
        let linked = self.changed_names(self.fs.link(ino.into(), parent.into(), name.as_bytes()));
        self.entry(reply, linked.map(|inode| (ino.into(), inode)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _timer = self.time(Operation::Change);
        done(reply, self.changed_names(self.fs.remove(parent.into(), name.as_bytes(), false)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _timer = self.time(Operation::Change);
        done(reply, self.changed_names(self.fs.remove(parent.into(), name.as_bytes(), true)));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _timer = self.time(Operation::Change);
        let (from, to) =
            ((parent.into(), name.as_bytes()), (new_parent.into(), new_name.as_bytes()));
        let leaves_whiteout = flags.bits() & libc::RENAME_WHITEOUT != 0;
        let rename = |how| match (leaves_whiteout, owner.map(convert::caller)) {
            (false, _) => self.fs.rename(from, to, how),
            (true, Some(owner)) => self.fs.rename_leaving_whiteout(from, to, how, owner),
            (true, None) => Err(FsError::Invalid),
        };
        done(reply, self.changed_names(convert::rename(flags).and_then(rename)));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _timer = self.time(Operation::Open);
        let opened = self.open_file(request.pid(), ino.into(), flags.0);
        respond!(reply, opened, (handle, how) => reply.opened(handle.0, how));
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let timer = self.time(Operation::Read);
        if self.mappings.is_cut_off() {
            return reply.error(fuser::Errno::ENOTCONN);
        }
        self.readahead.follow(
            ino.into(),
            Handle(handle),
            offset..offset.saturating_add(size.into()),
        );
        self.reads.answer(Read { ino: ino.into(), offset, length: size as usize, reply, timer });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _timer = self.time(Operation::Write);
        let drop_setid = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let (ino, handle) = (ino.into(), Handle(handle));
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let write = || self.fs.write(ino, offset, data, drop_setid);
            match self.mappings.write_back(data.len(), write) {
                Ok(()) => reply.written(data.len() as u32),
                Err(errno) => reply.error(errno),
            }
        } else if self.mappings.is_cut_off() {
            reply.error(fuser::Errno::ENOTCONN);
        } else {
            let flags = open_flags.0;
            let write = Write { ino, handle, offset, data, flags, drop_setid };
            self.answer_write(request, &write, reply);
        }
    }

    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        done(reply, self.coherence.flush(ino.into(), Handle(handle), owner));
    }

    fn getlk(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let Some(locks) = self.coherence.locks() else { return reply.error(fuser::Errno::ENOSYS) };
        locks.test(lock_request((ino, handle, owner), (first, last), kind, pid), reply);
    }

    fn setlk(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let Some(locks) = self.coherence.locks() else { return reply.error(fuser::Errno::ENOSYS) };
        let lock = lock_request((ino, handle, owner), (first, last), kind, pid);
        respond!(reply, lock, lock => locks.set(request.request_id(), lock, waits, reply));
    }

    /// Only the wait for a lock has no end of its own. Every other request is carried out.
    fn interrupt(&self, _: &Request, id: RequestId) -> Result<(), fuser::Errno> {
        self.coherence.locks().map(|locks| locks.end_wait(id)).ok_or(fuser::Errno::ENOSYS)
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.release_file(ino.into(), Handle(handle));
        reply.ok();
        self.coherence.release(ino.into(), Handle(handle));
        self.fs.store.ledger.end_write_backs();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _timer = self.time(Operation::Sync);
        done(reply, self.fs.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _timer = self.time(Operation::Sync);
        done(reply, self.fs.sync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _timer = self.time(Operation::Sync);
        done(reply, self.fs.sync());
    }

    fn opendir(&self, _: &Request, ino: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let _timer = self.time(Operation::Open);
        let edition = self.fs.attributes(ino.into()).ok().map(|inode| kept::Edition::of(&inode));
        let handle = self.new_handle(flags.0);
        reply.opened(handle.0, self.listings.open(ino.into(), handle, edition));
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.listings.close(ino.into(), Handle(handle));
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let _timer = self.time(Operation::List);
        self.list(reply, ino.into(), handle, offset);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let _timer = self.time(Operation::List);
        self.list_with_attributes(reply, ino.into(), handle, offset);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let room = self.fs.space.room();
        let [total, free] =
            [room.total_bytes, room.free_bytes].map(|bytes| bytes / u64::from(BLOCK_BYTES));
        // Inodes have no limit of their own, which a count of zero says.
        reply.statfs(total, free, free, 0, 0, BLOCK_BYTES, MAX_NAME_BYTES as u32, BLOCK_BYTES);
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _timer = self.time(Operation::Change);
        let drop_setgid = self.setid.is_outsider(request, ino.into());
        let set =
            |mode| self.fs.set_xattr(ino.into(), name.as_bytes(), Some(value), mode, drop_setgid);
        done(reply, self.changed(convert::xattr_mode(flags).and_then(set)));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _timer = self.time(Operation::Change);
        let (name, mode) = (name.as_bytes(), XattrMode::Replace);
        done(reply, self.changed(self.fs.set_xattr(ino.into(), name, None, mode, false)));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _timer = self.time(Operation::Stat);
        sized(reply, size, self.fs.xattr(ino.into(), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _timer = self.time(Operation::Stat);
        let names = self.fs.xattr_names(ino.into(), || Credentials::of(request).is_admin);
        sized(
            reply,
            size,
            names.map(|names| {
                names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect()
            }),
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _timer = self.time(Operation::Write);
        let drop_setid = self.setid.drops_setid(request, ino.into());
        let allocated = convert::allocation(mode, drop_setid).and_then(|how| {
            self.prepare_change(request, ino.into(), drop_setid)?;
            self.fs.allocate(ino.into(), offset, length, how)
        });
        done(reply, self.changed_through(Handle(handle), allocated));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        offset: u64,
        ino: INodeNo,
        handle: FileHandle,
        start: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _timer = self.time(Operation::Write);
        let drop_setid = self.setid.drops_setid(request, ino.into());
        let (from, to) = ((source.into(), offset), (ino.into(), start));
        let copied = self
            .prepare_change(request, ino.into(), drop_setid)
            .and_then(|()| self.fs.copy_range(from, to, length.min(MAX_COPY_BYTES), drop_setid));
        respond!(reply, self.changed_through(Handle(handle), copied), bytes => reply.written(bytes as u32));
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = convert::seek(offset, whence)
            .and_then(|(offset, wanted)| self.fs.seek(ino.into(), offset, wanted));
        respond!(reply, found, offset => reply.offset(offset as i64));
    }
}
