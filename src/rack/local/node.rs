//! A node's label, promise and journal copy.
//!
//! ```text
//! label
//! <pool>-rack1-node2/
//!     epoch
//!     journal
//!     <segment>.shard
//! ```
//!
//! Only labelling creates the inner directory, and it bears the node's name. So when a disk is
//! unmounted or swapped under a running mount, writes fail rather than land in the wrong place.

use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::{Access, Disk};
use crate::rack::label::{EnvelopeError, unwrap, wrap};
use crate::rack::{
    Address, Epoch, Found, JournalSlice, JournalWrite, Label, MAX_JOURNAL_TRANSFER, NodeId, PoolId,
    Probe, Promise, RackError, RackResult, SegmentId,
};

const LABEL: &str = "label";
const PROMISE: &str = "epoch";
const JOURNAL: &str = "journal";
const STAGED_SUFFIX: &str = ".new";
const MAX_ENVELOPE_BYTES: u64 = 1 << 20;
const REMEMBERED_SHARDS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

pub(super) struct Node {
    pub disk: Arc<dyn Disk>,
    /// Changes hold this shared and a promise holds it alone, so none lands after the fence.
    fence: RwLock<()>,
    /// The node that was in the slot when its own pool last looked.
    claimed: Mutex<Option<(PoolId, NodeId)>>,
    /// The stored promise, and whose it is.
    promised: Mutex<Option<(NodeId, Promise)>>,
    /// Shard files whose directory entries are known to be durable.
    pub linked: Mutex<LruCache<SegmentId, ()>>,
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
        let linked = Mutex::new(LruCache::new(REMEMBERED_SHARDS));
        let (claimed, promised) = Default::default();
        Self { disk, fence: RwLock::default(), claimed, promised, linked }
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
        if let Some(node) = own {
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
            writable,
            space: volume.space,
            mount_depth: volume.mount_depth,
        })
    }

    fn claim(&self, identity: Option<(PoolId, NodeId)>) -> io::Result<()> {
        *self.claimed.lock() = identity;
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
            bytes => unwrap::<Label>(&bytes.unwrap_or_default()),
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
        let name = format!("{}/probe", directory(pool, node));
        let file = self.disk.open(&name, Access::Create)?;
        let written = file.write_at(0, &[b"probe\n"]).and_then(|()| file.sync());
        self.disk.remove(&name).and(written)
    }

    pub fn label(&self, label: &Label) -> RackResult<()> {
        let found = self.identify()?;
        if !found.is_blank() && found.identity() != Some((label.pool, label.node)) {
            return Err(RackError::Invalid("the directory holds something else".into()));
        }
        // The directory comes first: a crash then leaves remains that are known to be ours.
        self.disk.create_directory(&directory(label.pool, label.node))?;
        self.claim(Some((label.pool, label.node)))?;
        Ok(self.replace_small("", LABEL, &wrap(label))?)
    }

    pub fn promise(&self, at: Address, promise: Promise) -> RackResult<()> {
        let _no_changes = self.fence.write();
        let stored = self.read_promise(at.pool, at.node).unwrap_or_default();
        if promise != stored && promise.epoch <= stored.epoch {
            return Err(RackError::Fenced(stored.epoch));
        }
        *self.promised.lock() = None;
        let directory = directory(at.pool, at.node);
        Ok(self.replace_small(&directory, &file_name(at, PROMISE), &wrap(&promise))?)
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
    /// and the quorum outvotes it like any other.
    fn read_promise(&self, pool: PoolId, node: NodeId) -> Result<Promise, EnvelopeError> {
        let mut promised = self.promised.lock();
        let bytes = self.read_small(&format!("{}/{PROMISE}", directory(pool, node)));
        let promise = unwrap(&bytes.unwrap_or_default());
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
        let file_length = file.length()?;
        let length =
            file_length.saturating_sub(offset).min(length.min(MAX_JOURNAL_TRANSFER) as u64);
        let mut bytes = vec![0; length as usize];
        // A journal is read to load or to check it, and a check must see the disk.
        file.evict(offset..offset.saturating_add(length.max(1)));
        file.read_at(offset, &mut bytes)?;
        Ok(JournalSlice { bytes: bytes.into(), file_length })
    }

    pub fn write_journal(&self, at: Address, write: &JournalWrite) -> RackResult<()> {
        let live = file_name(at, JOURNAL);
        let name = if write.staged { format!("{live}{STAGED_SUFFIX}") } else { live.clone() };
        let afresh = write.staged && write.offset == 0;
        let file = self.disk.open(&name, if afresh { Access::Create } else { Access::Update })?;
        if afresh {
            file.set_length(0)?;
        } else if file.length()? != write.offset {
            return Err(RackError::Missing);
        }
        let written = file.write_at(write.offset, &[&write.bytes]);
        if written.is_err() && write.staged {
            // On a full disk, half a replacement would hold the very space that is needed.
            self.disk.remove(&name).ok();
        }
        written?;
        if write.finish {
            file.sync()?;
            if write.staged {
                self.disk.rename(&name, &live)?;
                self.disk.sync_directory(&directory(at.pool, at.node))?;
            }
        }
        Ok(())
    }

    fn read_small(&self, name: &str) -> io::Result<Vec<u8>> {
        let file = self.disk.open(name, Access::Read)?;
        let mut bytes = vec![0; file.length()?.min(MAX_ENVELOPE_BYTES) as usize];
        file.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// Replaces a file in `directory` so that a crash leaves the old one or the new.
    fn replace_small(&self, directory: &str, name: &str, bytes: &[u8]) -> io::Result<()> {
        let staged = format!("{name}{STAGED_SUFFIX}");
        let file = self.disk.open(&staged, Access::Create)?;
        file.set_length(0)?;
        file.write_at(0, &[bytes])?;
        file.sync()?;
        self.disk.rename(&staged, name)?;
        self.disk.sync_directory(directory)
    }
}
