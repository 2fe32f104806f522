//! Which directory is in each of a server's slots: at first those of its command line, and once the
//! pool has changed, those that the labels name.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;

use super::HostPort;
use crate::rack::local::{Directory, Disk, LocalRack};
use crate::rack::{Found, Label, PoolId, Probe, Rack, RackError, RackResult};

/// For the look at its nodes with which a server starts. Later, callers say how long to wait.
const START_TIMEOUT: Duration = Duration::from_secs(10);

/// What a server needs of the config that a label carries.
pub(crate) struct Listing {
    /// It is 0 until the pool first changes.
    pub revision: u64,
    pub racks: Vec<ListedRack>,
}

pub(crate) struct ListedRack {
    pub address: HostPort,
    /// Each slot's path, and whether its node is still a member.
    pub slots: Vec<(PathBuf, bool)>,
}

pub(crate) type ReadListing = fn(&str) -> Option<Listing>;

pub(super) struct Slots {
    pub nodes: LocalRack,
    pub paths: Vec<Option<PathBuf>>,
    /// The server's command line, and directories that it may take other paths from.
    given: Vec<PathBuf>,
    allowed: Vec<PathBuf>,
    /// The revision of the newest listing so far, and how many slots it has here.
    followed: (u64, usize),
}

fn disk(path: &Path, is_exclusive: bool) -> Option<Arc<dyn Disk>> {
    Some(Arc::new(Directory::new(path.to_owned(), is_exclusive)))
}

fn look_at(path: &Path) -> RackResult<Probe> {
    LocalRack::new(0, vec![disk(path, false)], START_TIMEOUT).probe(0, PoolId(0), false).wait()
}

fn label_at(path: &Path) -> Option<Label> {
    if let Found::Node(label) = look_at(path).ok()?.found { Some(*label) } else { None }
}

impl Slots {
    /// Takes the nodes for this process alone. All paths are absolute.
    pub fn new(
        given: Vec<PathBuf>,
        mut allowed: Vec<PathBuf>,
        read_listing: ReadListing,
    ) -> anyhow::Result<Self> {
        allowed.extend(common_directory(&given));
        let nodes = LocalRack::new(0, Vec::new(), START_TIMEOUT);
        let labels: Vec<_> = given.iter().map(|path| label_at(path)).collect();
        let mut slots = Self { nodes, paths: Vec::new(), given, allowed, followed: (0, 0) };
        let paths = match own_listing(&labels, read_listing) {
            Some((revision, rack, listed)) => {
                slots.followed = (revision, listed.slots.len());
                (revision > 0).then(|| slots.seat(rack, &listed, &labels))
            }
            None => None,
        };
        let paths = paths.unwrap_or_else(|| slots.given.iter().cloned().map(Some).collect());
        for (path, position) in paths.into_iter().zip(0..) {
            slots.set(position, path.clone());
            path.map_or(Ok(()), |path| slots.claim(position, &path))?;
        }
        Ok(slots)
    }

    /// The command line may be from before the pool's changes or after them, and may have a
    /// replacement's path in place of a listed one.
    fn seat(
        &self,
        rack: u16,
        listed: &ListedRack,
        labels: &[Option<Label>],
    ) -> Vec<Option<PathBuf>> {
        let mut left: Vec<_> = self.given.iter().zip(labels).collect();
        let mut take = |suits: &dyn Fn(&PathBuf, &Option<Label>) -> bool| {
            let index = left.iter().position(|(path, label)| suits(path, label))?;
            Some(left.remove(index).0.clone())
        };
        let is_listed = |path: &PathBuf| listed.slots.iter().any(|(one, _)| one == path);
        let mut paths = vec![None; listed.slots.len()];
        for round in 0..4 {
            let slots = paths.iter_mut().zip(&listed.slots).zip(0..);
            for ((seat, (path, _)), position) in
                slots.filter(|((seat, one), _)| one.1 && seat.is_none())
            {
                let holds_it =
                    |label: &Label| (label.node.rack, label.node.position) == (rack, position);
                let own =
                    || (self.may_use(path) && !self.given.contains(path)).then(|| path.clone());
                *seat = match round {
                    0 => take(&|given, _| given == path),
                    1 => take(&|given, label| {
                        !is_listed(given) && label.as_ref().is_some_and(holds_it)
                    }),
                    2 => own().filter(|path| label_at(path).is_some()),
                    _ => take(&|given, _| !is_listed(given)).or_else(own),
                };
            }
        }
        for (path, _) in left {
            log::warn!("{path:?} is not one of the pool's nodes; `rackfs add` can make it one");
        }
        paths
    }

    fn claim(&self, position: u16, path: &Path) -> anyhow::Result<()> {
        // Probing a node in the name of its own pool is what claims it.
        let probe = |pool| self.nodes.probe(position, pool, false).wait();
        let claim = |seen: Probe| match seen.found.identity() {
            Some((pool, _)) => probe(pool).map(drop),
            None => {
                warn_of_blank(path, &seen);
                Ok(())
            }
        };
        match probe(PoolId(0)).and_then(claim) {
            Err(RackError::InUse) => {
                bail!("another rackfs process is using {path:?}; stop it first")
            }
            Err(error) => log::warn!("{path:?} cannot be used for now: {error}"),
            Ok(()) => {}
        }
        Ok(())
    }

    /// See [`Rack::attach`].
    pub fn attach(&mut self, position: u16, path: PathBuf) -> RackResult<()> {
        let (index, listed) = (usize::from(position), self.followed.1);
        if self.paths.get(index).is_some_and(|held| held.as_ref() == Some(&path)) {
            return Ok(());
        }
        let overlaps = |held: &PathBuf| held.starts_with(&path) || path.starts_with(held);
        let refusal = if index < listed {
            format!("slot {position} is in use")
        } else if !self.may_use(&path) {
            let parent = path.parent().unwrap_or(&path);
            format!(
                "the server takes new disks only from beside its own, and {path:?} is elsewhere; \
                 give an absolute path, or restart the server with --disks-under {parent:?}"
            )
        } else if self.paths.iter().take(listed).flatten().any(overlaps) {
            format!("{path:?} is a node already, or lies in one or above one")
        } else {
            if let Some(earlier) = self.paths.iter().position(|held| held.as_ref() == Some(&path)) {
                self.set(earlier as u16, None);
            }
            self.set(position, Some(path));
            return Ok(());
        };
        Err(RackError::Io(refusal))
    }

    /// Lets go of the nodes that a listing has removed, and takes those that it has added.
    pub fn follow(&mut self, listing: &Listing, rack: u16) {
        let Some(listed) = listing.racks.get(usize::from(rack)) else { return };
        if listing.revision < self.followed.0 {
            return;
        }
        self.followed = (listing.revision, listed.slots.len());
        let slots = listed.slots.iter().zip(0..).filter(|_| listing.revision > 0);
        for ((path, is_member), position) in slots {
            let is_held = self.paths.get(usize::from(position)).is_some_and(Option::is_some);
            let is_free = self.may_use(path) && !self.paths.iter().flatten().any(|one| one == path);
            match (is_member, is_held) {
                (false, true) => self.set(position, None),
                (true, false) if is_free => self.set(position, Some(path.clone())),
                _ => {}
            }
        }
    }

    fn set(&mut self, position: u16, path: Option<PathBuf>) {
        self.nodes =
            self.nodes.with_slot(position, path.as_ref().and_then(|path| disk(path, true)));
        self.paths.resize(self.paths.len().max(usize::from(position) + 1), None);
        self.paths[usize::from(position)] = path;
    }

    /// Whoever has the pool's keys may do anything to its nodes, but not to the rest of the machine.
    fn may_use(&self, path: &Path) -> bool {
        let is_below = |directory: &PathBuf| path.starts_with(directory) && path != directory;
        self.given.iter().any(|given| given == path)
            || (self.allowed.iter().any(is_below)
                && path.components().all(|part| part != Component::ParentDir))
    }
}

/// The deepest directory that holds all paths, unless that is the root.
fn common_directory(paths: &[PathBuf]) -> Option<PathBuf> {
    let mut above = paths.first()?.ancestors().skip(1);
    let common = above.find(|directory| paths.iter().all(|path| path.starts_with(directory)))?;
    common.parent().map(|_| common.to_owned())
}

/// The revision of the newest listing, the rack that most labels are of, and what is listed for it.
fn own_listing(labels: &[Option<Label>], read: ReadListing) -> Option<(u64, u16, ListedRack)> {
    let labels = || labels.iter().flatten();
    let home = |label: &Label| (label.pool, label.node.rack);
    let most = labels()
        .map(home)
        .max_by_key(|&one| labels().filter(|other| home(other) == one).count())?;
    let newest = labels().filter(|label| home(label) == most).max_by_key(|label| label.revision)?;
    let listing = read(&newest.config)?;
    Some((listing.revision, most.1, listing.racks.into_iter().nth(most.1.into())?))
}

/// A mistyped path looks like a blank disk, and a pool may fill it.
fn warn_of_blank(path: &Path, seen: &Probe) {
    let is_on_system = seen.site.as_ref().is_some_and(|site| site.is_on_system);
    let disk = if is_on_system { ", on the system disk" } else { "" };
    match &seen.found {
        Found::Nothing => log::warn!("{path:?} does not exist; a pool may make it{disk}"),
        Found::EmptyDirectory => log::info!("{path:?} is empty; a pool may fill it{disk}"),
        Found::Unknown(name) => log::warn!("{path:?} is no node: it holds files such as {name:?}"),
        _ => {}
    }
}
