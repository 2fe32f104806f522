//! A node's label, promise, stamp and journal copy.
//!
//! ```text
//! label
//! <pool>-rack1-node2/
//!     epoch
//!     stamp
//!     journal
//!     reserve
//!     <segment>-<salt>.shard
//! ```
//!
//! Only labelling creates the inner directory, and it bears the node's name. So when a disk is
//! unmounted or swapped under a running mount, writes fail rather than land in the wrong place.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};

use super::reserve::Reserve;
use super::syncs::Syncs;
use super::trail::Trail;
use super::{Access, Disk, padding};
use crate::rack::label::{EnvelopeError, unwrap, wrap};
use crate::rack::{
    Address, Epoch, FORMAT_VERSION, Found, JournalSlice, JournalWrite, Label, MAX_JOURNAL_TRANSFER,
    NodeId, PoolId, Probe, Promise, RackError, RackResult, Stamp,
};

const LABEL: &str = "label";
const PROMISE: &str = "epoch";
const STAMP: &str = "stamp";
const JOURNAL: &str = "journal";
const STAGED_SUFFIX: &str = ".new";
/// A promise has not changed since, and must not keep a mount of that format from its own pool.
const PROMISE_VERSION: u16 = 1;
const MAX_ENVELOPE_BYTES: u64 = 1 << 20;
/// The journal's padding takes at most one byte in so many of what is free.
const PADDING_SHARE: u64 = 256;

pub(super) struct Node {
    pub disk: Arc<dyn Disk>,
    /// Changes hold this shared and a promise holds it alone, so none lands after the fence.
    fence: RwLock<()>,
    /// The node that was in the slot when its own pool last looked.
    claimed: Mutex<Option<(PoolId, NodeId)>>,
    /// The stored promise, and whose it is.
    promised: Mutex<Option<(NodeId, Promise)>>,
    /// Held from comparing the stamp to changing it.
    stamping: Mutex<()>,
    testing: Mutex<()>,
    /// Whether the last write to the journal was this process's, and is durable.
    is_journal_synced: AtomicBool,
    pub syncs: Syncs,
    pub trail: Trail,
}

/// The inner directory of a node.
pub(super) fn directory(pool: PoolId, node: NodeId) -> String {
    format!("{pool}-rack{}-node{}", node.rack, node.position)
}

fn parse_directory(name: &str) -> Option<(PoolId, NodeId)> {
    let (pool, node) = name.split_once('-')?;
    Some((pool.parse().ok()?, node.replace('-', "/").parse().ok()?))
}

pub(super) fn file_name(at: Address, name: &str) -> String {
    format!("{}/{name}", directory(at.pool, at.node))
}

impl Node {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        let (fence, claimed, promised, stamping, testing) = Default::default();
        let (is_journal_synced, syncs, trail) = Default::default();
        Self { disk, fence, claimed, promised, stamping, testing, is_journal_synced, syncs, trail }
    }

    pub fn probe(&self, pool: PoolId, test_write: bool) -> RackResult<Probe> {
        // The volume comes first: a disk unmounted in between must not pass for a node that
        // lies on the parent filesystem.
        let volume = self.disk.volume();
        let found = self.identify();
        let identity = found.as_ref().ok().and_then(Found::identity);
        let own = identity.filter(|(owner, _)| *owner == pool).map(|(_, node)| node);
        // Whoever asks a server about another pool must not make it let go of its node.
        let held = identity.filter(|_| own.is_some() || identity == *self.claimed.lock());
        match self.claim(held) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        let (mut found, volume) = (found?, volume?);
        let (mut writable, mut promised) = (!volume.read_only, Epoch::default());
        let (mut stamp, mut reserve_bytes) = (None, 0);
        if let Some(node) = own {
            let directory = directory(pool, node);
            stamp = self.read_stamp(&directory)?;
            reserve_bytes = Reserve::new(&*self.disk, &directory).held_bytes();
            match self.read_promise(pool, node) {
                Err(EnvelopeError::NewerFormat(version)) => found = Found::NewerFormat(version),
                promise => {
                    promised = promise.unwrap_or_default().epoch;
                    writable = writable && (!test_write || self.test_write(pool, node).is_ok());
                }
            }
        }
        Ok(Probe {
            found,
            promised,
            stamp,
            writable,
            space: volume.space,
            reserve_bytes,
            mount_depth: volume.mount_depth,
            site: volume.site,
        })
    }

    fn claim(&self, identity: Option<(PoolId, NodeId)>) -> io::Result<()> {
        if std::mem::replace(&mut *self.claimed.lock(), identity)
            .is_some_and(|old| Some(old) != identity)
        {
            self.syncs.forget_all();
        }
        self.disk.claim(identity.map(|(pool, node)| directory(pool, node)).as_deref())
    }

    fn identify(&self) -> io::Result<Found> {
        let mut names = match self.disk.list("") {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Found::Nothing),
            names => names?,
        };
        names.retain(|name| name != "lost+found");
        let label = match self.read_small(LABEL) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => return Err(error),
            bytes => Label::from_bytes(&bytes.unwrap_or_default()),
        };
        Ok(match label {
            Ok(label) if names.contains(&directory(label.pool, label.node)) => {
                Found::Node(label.into())
            }
            Ok(Label { pool, node, .. }) => Found::Remains { pool, node },
            Err(EnvelopeError::NewerFormat(version)) => Found::NewerFormat(version),
            Err(EnvelopeError::Damaged) => {
                match names.iter().find_map(|name| parse_directory(name)) {
                    Some((pool, node)) => Found::Remains { pool, node },
                    None => names.into_iter().min().map_or(Found::EmptyDirectory, Found::Unknown),
                }
            }
        })
    }

    fn test_write(&self, pool: PoolId, node: NodeId) -> io::Result<()> {
        // A change that its caller has given up on must not land once the node is back in use.
        drop(self.fence.write());
        // Other mounts of a shared pool test too.
        let _alone = self.testing.lock();
        let directory = directory(pool, node);
        // Or users' writes would take one spare after another, and leave compaction none.
        Reserve::new(&*self.disk, &directory).restore_inodes()?;
        let name = format!("{directory}/probe");
        let file = self.disk.open(&name, Access::Create)?;
        let written = file.write_at(0, &[b"probe\n"]).and_then(|()| file.sync());
        file.evict_all();
        let read = written.and_then(|()| file.read_at(0, &mut [0]));
        self.disk.remove(&name).and(read)
    }

    pub fn label(&self, label: &Label) -> RackResult<()> {
        let found = self.identify()?;
        if !found.is_blank() && found.identity() != Some((label.pool, label.node)) {
            return Err(RackError::Invalid("the directory holds something else".into()));
        }
        // The directory comes first: a crash then leaves remains that are known to be ours.
        let directory = directory(label.pool, label.node);
        self.disk.create_directory(&directory)?;
        self.claim(Some((label.pool, label.node)))?;
        Ok(self.replace_small(&directory, LABEL, &label.to_bytes())?)
    }

    /// At every step what is left is known to be this node's, so it can be done again.
    pub fn unlabel(&self, at: Address) -> RackResult<()> {
        let (_no_changes, directory) = (self.fence.write(), directory(at.pool, at.node));
        match self.identify()? {
            found if found.is_blank() => return Ok(()),
            found if found.identity() == Some((at.pool, at.node)) => {}
            _ => return Err(RackError::Io("the directory holds something else".into())),
        }
        self.disk.create_directory(&directory)?;
        let names = self.disk.list(&directory)?;
        let is_own = |name: &&String| {
            let stem = name.split('.').next().unwrap_or_default();
            [PROMISE, STAMP, JOURNAL, "probe", "reserve"].contains(&stem)
        };
        if let Some(name) = names.iter().find(|name| !is_own(name)) {
            return Err(RackError::Io(format!("it still holds files such as {name:?}")));
        }
        // The journal goes first: without its stamp it could vote in any history.
        self.remove_if_there(&file_name(at, JOURNAL))?;
        self.disk.sync_directory(&directory)?;
        names.iter().try_for_each(|name| self.remove_if_there(&file_name(at, name)))?;
        self.disk.sync_directory(&directory)?;
        self.remove_if_there(&format!("{LABEL}{STAGED_SUFFIX}"))?;
        self.remove_if_there(LABEL)?;
        self.disk.sync_directory("")?;
        self.claim(None)?;
        self.disk.remove_directory(&directory)?;
        Ok(self.disk.sync_directory("")?)
    }

    pub fn promise(&self, at: Address, promise: Promise) -> RackResult<()> {
        let _no_changes = self.fence.write();
        let stored = self.read_promise(at.pool, at.node).unwrap_or_default();
        if promise != stored && promise.epoch <= stored.epoch {
            return Err(RackError::Fenced(stored.epoch));
        }
        *self.promised.lock() = None;
        let directory = directory(at.pool, at.node);
        let bytes = wrap(PROMISE_VERSION, &promise);
        self.replace_small(&directory, &file_name(at, PROMISE), &bytes)?;
        *self.promised.lock() = Some((at.node, promise));
        Ok(())
    }

    pub fn stamp(&self, at: Address, seen: Option<Stamp>, new: Stamp) -> RackResult<()> {
        let (_alone, directory) = (self.stamping.lock(), directory(at.pool, at.node));
        if self.read_stamp(&directory)? == seen {
            self.replace_small(&directory, &file_name(at, STAMP), &wrap(FORMAT_VERSION, &new))?;
        }
        Ok(())
    }

    pub fn forget_history(&self, at: Address, seen: Stamp) -> RackResult<()> {
        let (_no_changes, _alone) = (self.fence.write(), self.stamping.lock());
        let directory = directory(at.pool, at.node);
        if self.read_stamp(&directory)? != Some(seen) {
            return Ok(());
        }
        *self.promised.lock() = None;
        // The stamp goes last: until then it keeps the journal from voting.
        for name in [JOURNAL, PROMISE, STAMP] {
            self.remove_if_there(&file_name(at, name))?;
            self.disk.sync_directory(&directory)?;
        }
        Ok(())
    }

    /// A stamp that is absent or damaged counts as none. One that cannot be read is an error,
    /// since it may be another history's.
    fn read_stamp(&self, directory: &str) -> io::Result<Option<Stamp>> {
        match self.read_small(&format!("{directory}/{STAMP}")) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            bytes => Ok(unwrap(&bytes?).ok().map(|(_, stamp)| stamp)),
        }
    }

    pub fn reserve(&self, at: Address) -> Reserve<'_> {
        Reserve::new(&*self.disk, &directory(at.pool, at.node))
    }

    pub fn unless_fenced(
        &self,
        at: Address,
        epoch: Epoch,
        change: impl FnOnce() -> RackResult<()>,
    ) -> RackResult<()> {
        let _no_promises = self.fence.read();
        let known = self.promised.lock().filter(|(node, _)| *node == at.node);
        let stored = || self.read_promise(at.pool, at.node).unwrap_or_default();
        let promised = known.map_or_else(stored, |(_, known)| known);
        if epoch < promised.epoch {
            return Err(RackError::Fenced(promised.epoch));
        }
        change()
    }

    /// A promise that was lost or damaged counts as none: that is one of the node's faults,
    /// and the quorum outvotes it like any other. One that cannot be read stays as it was last seen,
    /// or a process that is short of descriptors would lift the fence on all its nodes at once.
    fn read_promise(&self, pool: PoolId, node: NodeId) -> Result<Promise, EnvelopeError> {
        let mut promised = self.promised.lock();
        let last_seen = promised.filter(|(owner, _)| *owner == node).map(|(_, promise)| promise);
        let promise = match self.read_small(&format!("{}/{PROMISE}", directory(pool, node))) {
            Err(error) if error.kind() != ErrorKind::NotFound => Ok(last_seen.unwrap_or_default()),
            bytes => unwrap(&bytes.unwrap_or_default()).map(|(_, promise)| promise),
        };
        *promised = Some((node, promise.unwrap_or_default()));
        promise
    }

    pub fn read_journal(
        &self,
        at: Address,
        offset: u64,
        length: usize,
    ) -> RackResult<JournalSlice> {
        let file = self.disk.open(&file_name(at, JOURNAL), Access::Read)?;
        // A journal is read to load or to check it, and a check must see the disk.
        file.evict_all();
        let file_length = padding::unpadded_length(&*file)?;
        let length =
            file_length.saturating_sub(offset).min(length.min(MAX_JOURNAL_TRANSFER) as u64);
        let mut bytes = vec![0; length as usize];
        file.read_at(offset, &mut bytes)?;
        Ok(JournalSlice { bytes: bytes.into(), file_length })
    }

    pub fn write_journal(&self, at: Address, write: &JournalWrite) -> RackResult<()> {
        let live = file_name(at, JOURNAL);
        let name = if write.staged { format!("{live}{STAGED_SUFFIX}") } else { live.clone() };
        let afresh = write.staged && write.offset == 0;
        let reserve = self.reserve(at);
        if afresh {
            reserve.cover(&name, 0, 0, || self.disk.open(&name, Access::Create)?.set_length(0))?;
        }
        let file = self.disk.open(&name, Access::Update)?;
        // A power cut may tear only the last frame. A sound one after a torn one looks like rot,
        // which costs the copy its vote, and all copies could be torn at once.
        if !self.is_journal_synced.swap(false, Ordering::SeqCst) && !write.staged {
            file.sync_or_evict()?;
        }
        if !padding::ends_at(&*file, write.offset)? {
            return Err(RackError::Missing);
        }
        let spare_bytes = || match write.finish && !write.staged {
            true => self.disk.volume().map_or(0, |volume| volume.space.free_bytes / PADDING_SHARE),
            false => 0,
        };
        let append = || padding::append(&*file, write.offset, &write.bytes, spare_bytes);
        let written = reserve.cover(&name, write.bytes.len(), 0, append);
        if written.is_err() && write.staged {
            // On a full disk, half a replacement would hold the very space that is needed.
            self.disk.remove(&name).ok();
        } else if written.is_err() {
            // Half a frame would leave a copy that can only be replaced, which takes more room.
            file.set_length(write.offset).ok();
        }
        written?;
        if write.finish {
            file.sync_or_evict()?;
            if write.staged {
                self.disk.rename(&name, &live)?;
                self.disk.sync_directory(&directory(at.pool, at.node))?;
            }
            self.is_journal_synced.store(true, Ordering::SeqCst);
        }
        Ok(())
    }

    fn read_small(&self, name: &str) -> io::Result<Vec<u8>> {
        let file = self.disk.open(name, Access::Read)?;
        let mut bytes = vec![0; file.length()?.min(MAX_ENVELOPE_BYTES) as usize];
        file.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    pub fn remove_if_there(&self, name: &str) -> io::Result<()> {
        match self.disk.remove(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// Replaces a file of the node in `directory` so that a crash leaves the old one or the new.
    fn replace_small(&self, directory: &str, name: &str, bytes: &[u8]) -> io::Result<()> {
        let staged = format!("{name}{STAGED_SUFFIX}");
        Reserve::new(&*self.disk, directory).cover(&staged, bytes.len(), 0, || {
            let file = self.disk.open(&staged, Access::Create)?;
            file.set_length(0)?;
            file.write_at(0, &[bytes])?;
            file.sync()
        })?;
        self.disk.rename(&staged, name)?;
        self.disk.sync_directory(name.rsplit_once('/').map_or("", |(parent, _)| parent))
    }
}

#[test]
fn a_promise_that_cannot_be_read_still_fences() {
    let (root, id) = (tempfile::tempdir().unwrap(), NodeId { rack: 0, position: 0 });
    let at = Address { pool: PoolId(7), node: id, slot: id.home() };
    let node = Node::new(Arc::new(super::Directory::new(root.path().into(), false)));
    node.disk.create_directory(&directory(at.pool, id)).unwrap();
    let promise = |epoch| node.promise(at, Promise { epoch: Epoch(epoch), claimant: 1 });
    promise(2).unwrap();

    // A link is never followed, so opening it fails even for root.
    let path = root.path().join(file_name(at, PROMISE));
    std::fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink("elsewhere", &path).unwrap();

    let fenced = Err(RackError::Fenced(Epoch(2)));
    assert_eq!(node.probe(at.pool, false).unwrap().promised, Epoch(2));
    assert_eq!(node.unless_fenced(at, Epoch(1), || Ok(())), fenced);
    assert_eq!(promise(1), fenced);
    assert_eq!(promise(3), Ok(()));
}
