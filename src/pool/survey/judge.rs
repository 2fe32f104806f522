//! What state a member is in, going by what a probe found.

use std::path::Path;
use std::time::Instant;

use super::findings::Findings;
use super::mounting::Mounting;
use super::sighting::Sighting;
use crate::pool::lineage::Kinship;
use crate::pool::members::{Lag, Member, Members, NodeState};
use crate::pool::sizes::segment_bytes_on;
use crate::pool::slow::Bench;
use crate::pool::terms::Terms;
use crate::rack::{Found, NewerFormat, NodeId, RackError};

/// It works while the roster is locked, so it must not ask `members` for that.
pub(super) struct Judge<'a> {
    pub terms: &'a Terms,
    pub directory: &'a Path,
    pub members: &'a Members,
    pub bench: &'a Bench,
    pub findings: &'a Findings,
}

impl Judge<'_> {
    pub fn update(&self, member: &mut Member, sighting: &Sighting) {
        let (state, detail) = self.judge(member, sighting);
        let has_moved = member.at.slot != sighting.slot;
        member.at.slot = sighting.slot;
        if let Ok(probe) = &sighting.probe {
            member.site.clone_from(&probe.site);
        }
        if has_moved && state.is_readable() && sighting.slot.rack != member.id().rack {
            log::warn!(
                "{} is at {:?}, in rack{}: until it is moved back, losing that rack loses an extra node",
                member.id(),
                self.members.location(member),
                sighting.slot.rack
            );
        }
        // A server's count does not start at zero: the first look only learns where it stands.
        let has_lost_files =
            member.generation > 0 && sighting.losses.is_some_and(|losses| losses != member.losses);
        let is_newly_bare =
            state != member.state && matches!(state, NodeState::Wiped | NodeState::Unlabelled);
        // A slow node has been in sight all along, and whoever wrote without it knows what it lacks.
        let has_returned =
            state.is_readable() && !member.is_readable() && member.state != NodeState::Slow;
        let was_benched = member.is_benched();
        member.lag = matches!(sighting.probe, Err(RackError::Overdue(_))).then_some(Lag::Stalled);
        member.is_recalled = false;
        if was_benched && state.is_readable() {
            self.bench.note_return();
        }
        if has_lost_files || is_newly_bare {
            member.unsettled = Some(Instant::now());
        }
        member
            .unsettled
            .take_if(|since| since.elapsed() >= self.terms.options.settle && !is_newly_bare);
        self.members.set_state(member, state, detail);
        if has_lost_files || has_moved || has_returned || member.generation == 0 {
            member.generation += 1;
        }
        member.losses = sighting.losses.unwrap_or(member.losses);
        if let Ok(probe) = &sighting.probe {
            (member.promised, member.space) = (probe.promised, probe.space);
            member.reserve_bytes = probe.reserve_bytes;
        }
        let own =
            sighting.probe.as_ref().ok().filter(|_| sighting.holds(self.terms.id, member.id()));
        member.stamp = own.and_then(|probe| probe.stamp);
        member.kinship = self.findings.kinship(member.stamp);
    }

    fn judge(&self, member: &Member, sighting: &Sighting) -> (NodeState, String) {
        let probe = match &sighting.probe {
            Ok(probe) => probe,
            Err(error @ RackError::InUse) => return (NodeState::InUse, error.to_string()),
            // It is dead only once it is known not to have stalled along with all others.
            Err(error @ RackError::Overdue(_)) if member.is_readable() => {
                return (NodeState::Slow, error.to_string());
            }
            Err(error) => return (NodeState::Dead, error.to_string()),
        };
        let has_failed = matches!(member.state, NodeState::ReadOnly | NodeState::Full);
        let has_room = probe.space.free_bytes >= segment_bytes_on(probe.space.total_bytes);
        let own_disk = self.findings.own_disks.get(&sighting.slot.owner());
        let is_unmounted = own_disk.is_some_and(|&bits| Mounting::is_gone(bits, probe));
        let (state, detail) = match (&probe.found, probe.found.identity()) {
            _ if probe.site.as_ref().is_some_and(|site| site.lies_in_pool(self.directory)) => {
                (NodeState::Dead, "it lies inside the pool's own mount".into())
            }
            (_, Some((pool, _))) if pool != self.terms.id => {
                (NodeState::Foreign, format!("it belongs to pool {pool}"))
            }
            (_, Some((_, node))) if node != member.id() => (
                NodeState::Foreign,
                format!("it is a second {node}: a copy, or one disk mounted twice"),
            ),
            (Found::Unknown(name), _) => {
                (NodeState::Foreign, format!("it holds unknown files, such as {name:?}"))
            }
            (Found::NewerFormat(version), _) => {
                (NodeState::Foreign, NewerFormat::of("it", *version).to_string())
            }
            _ if self.findings.kinship(probe.stamp) == Kinship::Stranger => (
                NodeState::Foreign,
                format!(
                    "it is from another history of this pool: a copy, or what a restore left \
                     behind; put the right disk back, or take this one in with `{}`",
                    self.replace_command(member.id())
                ),
            ),
            (Found::Remains { .. }, _) => {
                (NodeState::Unlabelled, "its label or its files are gone".into())
            }
            (Found::Node(_), _)
                if has_failed && !(sighting.tested && probe.writable && has_room) =>
            {
                (member.state, member.detail.clone())
            }
            (Found::Node(_), _) if !probe.writable => {
                (NodeState::ReadOnly, RackError::ReadOnly.to_string())
            }
            (Found::Node(_), _) if member.held_up.is_some() && member.is_slow() => (
                NodeState::Online,
                "it is slow, but too few others are left to do without it".into(),
            ),
            (Found::Node(_), _) => (NodeState::Online, String::new()),
            _ if is_unmounted => (
                NodeState::NotMounted,
                format!(
                    "mount its disk, or mount a new one and run `{}`",
                    self.replace_command(member.id())
                ),
            ),
            _ => (NodeState::Wiped, "it is empty".into()),
        };
        (state, detail)
    }

    fn replace_command(&self, node: NodeId) -> String {
        let directory = self.directory.to_string_lossy();
        format!("rackfs replace {} {node}", shlex::try_quote(&directory).unwrap_or("POOL".into()))
    }
}
