//! Whether a place is fit to become a node. Only what looks like a slip and would do harm is
//! refused; [`crate::pool::Sites::cautions`] speaks of the rest.

use std::path::Path;

use anyhow::{bail, ensure};
use bytesize::ByteSize;

use crate::pool::members::{Member, Members, NodeState, Roster};
use crate::pool::room::Room;
use crate::pool::sites::is_in_sight;
use crate::pool::survey::{Findings, Mounting};
use crate::rack::{Probe, Site};

/// A place that is to take the node `member`.
pub(super) struct Candidate<'a> {
    pub member: &'a Member,
    pub location: &'a Path,
    pub probe: &'a Probe,
    /// Whether it is the slot that the node has now.
    pub is_in_place: bool,
}

pub(super) struct Vetter<'a> {
    pub directory: &'a Path,
    pub parity: usize,
    pub members: &'a Members,
    pub room: &'a Room,
}

impl Vetter<'_> {
    /// Checks the slots of a new pool. With `force`, it refuses only what cannot work.
    pub fn vet_new_nodes(&self, force: bool) -> anyhow::Result<()> {
        let roster = self.members.roster();
        let on_system = roster.members.iter().filter(|one| one.is_on_system()).count();
        for member in &roster.members {
            let (Some(site), location) = (&member.site, self.members.location(member)) else {
                continue;
            };
            self.check_apart(&roster, member, &location, member.space.filesystem, site)?;
            let is_stray = site.is_on_system
                && site.lacks_parent
                && on_system == 1
                && !site.path.starts_with(self.directory);
            let stray = is_stray.then(|| {
                "would be the only node on the system disk, and its parent directory does not \
                 exist; check the path"
                    .into()
            });
            let small = || self.room.lack_of_room(member.id(), member.size());
            refuse(&location, unmounted(site).or(stray).or_else(small), force)?;
        }
        Ok(())
    }

    /// The same for a replacement. Returns the objection that `force` has overruled, if any.
    pub fn vet_replacement(
        &self,
        findings: &Findings,
        candidate: &Candidate<'_>,
        force: bool,
    ) -> anyhow::Result<Option<String>> {
        let (roster, Candidate { member, location, probe, .. }) =
            (self.members.roster(), candidate);
        let mut objection = None;
        if let Some(site) = &probe.site {
            self.check_apart(&roster, member, location, probe.space.filesystem, site)?;
        }
        // A disk that holds the node already has been admitted before.
        if probe.found.is_blank() {
            objection = (probe.site.as_deref().and_then(unmounted))
                .or_else(|| no_disk(&roster, findings, candidate))
                .or_else(|| self.shared_disk(&roster, candidate))
                .or_else(|| self.small_disk(&roster, candidate));
        }
        refuse(location, objection, force)
    }

    /// The same for a node that is to join those of `roster`.
    pub fn vet_addition(
        &self,
        roster: &Roster,
        candidate: &Candidate<'_>,
        force: bool,
    ) -> anyhow::Result<Option<String>> {
        let Candidate { member, location, probe, .. } = candidate;
        let site = probe.site.as_deref();
        if let Some(site) = site {
            self.check_apart(roster, member, location, probe.space.filesystem, site)?;
        }
        let on_system = others(roster, member).filter(|one| one.is_on_system()).count();
        let is_stray = site.is_some_and(|site| site.is_on_system) && !are_most(roster, on_system);
        let stray = || {
            "lies on the system disk, which the node would fill; mount the new disk there".into()
        };
        let objection = (site.and_then(unmounted))
            .or_else(|| is_stray.then(stray))
            .or_else(|| self.shared_disk(roster, candidate))
            .or_else(|| self.small_disk(roster, candidate));
        refuse(location, objection, force)
    }

    fn small_disk(&self, roster: &Roster, candidate: &Candidate<'_>) -> Option<String> {
        let (space, needed) = (candidate.probe.space, self.room.own_bytes(candidate.member.id()));
        let node_bytes = space.total_bytes / (1 + neighbours(roster, candidate) as u64);
        let crowded = || {
            let (free, needed) = (ByteSize(space.free_bytes), ByteSize(needed));
            format!("has {free} free, and the node needs {needed}; make room there")
        };
        self.room
            .objection_to_size(candidate.member.id(), node_bytes)
            .or_else(|| (space.free_bytes < needed).then(crowded))
    }

    /// A second node on a disk is better than none, unless that disk could then lose the pool.
    fn shared_disk(&self, roster: &Roster, candidate: &Candidate<'_>) -> Option<String> {
        let Candidate { member, probe, .. } = candidate;
        probe.site.as_ref()?.devices.iter().find_map(|device| {
            let lies_there =
                |one: &Member| one.site.as_ref().is_some_and(|site| site.lies_on(device));
            let others: Vec<_> = others(roster, member).filter(|one| lies_there(one)).collect();
            let is_new_there = !lies_there(member) || member.state == NodeState::NotMounted;
            let does_harm = member.is_readable() || others.len() == self.parity;
            let (other, disk) = (others.first()?.id(), &device.name);
            (is_new_there && does_harm && !are_most(roster, others.len())).then(|| {
                format!("lies on {disk} with {other}, and would be lost with it; use another disk")
            })
        })
    }

    /// Refuses what no flag could make work.
    fn check_apart(
        &self,
        roster: &Roster,
        member: &Member,
        location: &Path,
        filesystem: u64,
        site: &Site,
    ) -> anyhow::Result<()> {
        ensure!(
            !site.lies_in_pool(self.directory),
            "{location:?} lies inside the pool's own mount; give a directory on another disk"
        );
        let path = &site.path_in_filesystem;
        let overlaps = |other: &&Member| {
            let theirs = other.site.as_ref().map(|site| &site.path_in_filesystem);
            other.id() != member.id()
                && other.state != NodeState::Dead
                && other.space.filesystem == filesystem
                && theirs.is_some_and(|theirs| theirs.starts_with(path) || path.starts_with(theirs))
        };
        if let Some(other) = roster.members.iter().find(overlaps) {
            bail!(
                "{location:?} and {:?} are the same directory, or one holds the other; check what \
                 is mounted there",
                self.members.location(other)
            );
        }
        Ok(())
    }
}

fn refuse(
    location: &Path,
    objection: Option<String>,
    force: bool,
) -> anyhow::Result<Option<String>> {
    match objection {
        Some(objection) if !force => bail!("{location:?} {objection}, or insist with --force"),
        overruled => Ok(overruled.map(|objection| format!("{location:?} {objection}"))),
    }
}

fn unmounted(site: &Site) -> Option<String> {
    let point = site.unmounted.as_ref()?;
    Some(format!(
        "is not on its disk: fstab lists {point:?}, and nothing is mounted there; mount it"
    ))
}

/// Objects where it seems that the new disk was not mounted.
fn no_disk(roster: &Roster, findings: &Findings, candidate: &Candidate<'_>) -> Option<String> {
    let Candidate { member, probe, is_in_place, .. } = candidate;
    // A node that had no disk of its own needs none.
    let mounted_as = *findings.own_disks.get(&member.at.slot.owner())?;
    let was_there =
        member.state != NodeState::NotMounted && member.space.filesystem == probe.space.filesystem;
    let is_on_system =
        probe.site.as_ref().map_or(probe.mount_depth.is_none(), |site| site.is_on_system);
    let place = if was_there || are_most(roster, neighbours(roster, candidate)) {
        return None;
    } else if is_on_system {
        "the system disk"
    } else if *is_in_place
        && Mounting::is_gone(mounted_as, probe)
        && is_underlay(roster, candidate)?
    {
        "the filesystem under its mount point"
    } else {
        return None;
    };
    Some(format!("lies on {place}, which the node would fill; mount the new disk there"))
}

/// Whether the candidate's filesystem is one that disks are mounted on, and not a new disk that is
/// mounted higher up than the old one was.
fn is_underlay(roster: &Roster, Candidate { member, probe, .. }: &Candidate<'_>) -> Option<bool> {
    let mounting = Mounting::of(probe)?;
    let point = probe.site.as_ref()?.path.ancestors().nth(mounting.depth.into())?;
    let mut sites = others(roster, member).filter_map(|other| other.site.as_ref());
    Some(mounting.is_partial() || sites.any(|site| site.path.starts_with(point)))
}

fn others<'a>(roster: &'a Roster, member: &Member) -> impl Iterator<Item = &'a Member> + use<'a> {
    let node = member.id();
    roster.members.iter().filter(is_in_sight).filter(move |one| one.id() != node)
}

/// How many other nodes lie on the candidate's filesystem.
fn neighbours(roster: &Roster, candidate: &Candidate<'_>) -> usize {
    let filesystem = candidate.probe.space.filesystem;
    others(roster, candidate.member).filter(|one| one.space.filesystem == filesystem).count()
}

/// Where most of the other nodes lie together, the pool is a trial, and one more is no slip.
fn are_most(roster: &Roster, nodes: usize) -> bool {
    2 * nodes >= roster.members.len()
}
