//! Finding out what is in each slot, and which node that is.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::thread::sleep;

use super::bench::Trials;
use super::mounting::Mounting;
use super::{Backoff, Kinship, Lineage, Member, NodeState, Pool, Roster};
use crate::rack::{Epoch, Found, Label, NodeId, PoolId, Probe, RackResult, Slot};

/// What the surveys so far have learnt.
#[derive(Default)]
pub(super) struct Survey {
    /// The latest label that any node has shown.
    pub newest: Option<Label>,
    /// The label that this process last wanted, without its revision.
    pub offered: Option<Label>,
    /// The label of each node that has one.
    pub labels: BTreeMap<NodeId, Label>,
    /// The slots that lie on a disk of their own, by their owners.
    pub own_disks: BTreeMap<NodeId, u16>,
    /// How many nodes the last survey recognised.
    pub recognised: usize,
    /// The format version of a node that the last survey found and could not read.
    pub newer_format: Option<u16>,
    /// The latest epoch when the pool was opened. Only a later one can be a rival's.
    pub promised_at_open: Epoch,
    pub lineage: Option<Lineage>,
    trials: Trials,
}

impl Pool {
    /// Surveys the slots and writes nothing.
    pub fn look(&self) {
        self.probe_slots(&mut self.survey.lock());
    }

    /// Surveys the slots, and labels what needs it among the nodes that have settled.
    pub fn refresh(&self) {
        let mut survey = self.survey.lock();
        self.probe_slots(&mut survey);
        self.tend_nodes(&mut survey, self.options.refill);
    }

    /// The same for a caller with work in hand, which waits only for deletions to pause.
    pub fn refresh_now(&self) {
        self.hurry(self.options.refill);
    }

    /// The same on an operator's word, which labels wiped nodes whatever the options say, and
    /// tries those that are slow or have failed again without waiting.
    pub fn refill_now(&self) {
        self.recall();
        self.update_members(|member| member.backoff = Backoff::default());
        self.hurry(true);
    }

    fn hurry(&self, refill: bool) {
        const PAUSES: u32 = 40;
        let mut survey = self.survey.lock();
        self.probe_slots(&mut survey);
        if self.is_settled() {
            return self.tend_nodes(&mut survey, refill);
        }
        for _ in 0..PAUSES {
            let before = self.count_losses();
            sleep(self.options.settle / PAUSES);
            if before == self.count_losses() {
                break;
            }
        }
        self.probe_slots(&mut survey);
        self.update_members(|member| member.unsettled = None);
        self.tend_nodes(&mut survey, refill);
    }

    /// Brings the roster up to date if a node has lost files. It is cheap when none has.
    pub fn notice_losses(&self) {
        let roster = self.roster();
        let is_current = |(member, losses): (&Member, Option<u64>)| {
            member.unsettled.is_none() && (!member.is_readable() || losses == Some(member.losses))
        };
        if !roster.members.iter().zip(self.count_losses()).all(is_current) {
            self.refresh_now();
        } else if roster.members.iter().any(|member| member.state == NodeState::Wiped) {
            // Another thread may be labelling it right now.
            drop(self.survey.lock());
        }
    }

    /// Whether nobody seems to be in the middle of deleting a node.
    pub fn is_settled(&self) -> bool {
        self.roster().members.iter().all(|member| member.unsettled.is_none())
    }

    /// Each member's count of losses; `None` where its rack is down or does not answer.
    fn count_losses(&self) -> Vec<Option<u64>> {
        let roster = self.roster();
        self.count_losses_in(|rack| roster.readable().any(|member| member.at.slot.rack == rack))
    }

    fn count_losses_in(&self, is_asked: impl Fn(u16) -> bool) -> Vec<Option<u64>> {
        let roster = self.roster();
        let racks = roster.racks.iter().zip(0..);
        let calls: Vec<_> =
            racks.map(|(rack, index)| is_asked(index).then(|| rack.losses())).collect();
        let counts: Vec<_> = calls.into_iter().map(|call| call?.wait().ok()).collect();
        let count =
            |slot: Slot| counts[usize::from(slot.rack)].as_ref()?.get(usize::from(slot.position));
        roster.members.iter().map(|member| count(member.at.slot).copied()).collect()
    }

    pub(super) fn probe_slots(&self, survey: &mut Survey) {
        let before = self.roster();
        let written_before = self.usage.written();
        let wants_test = |member: &Member| {
            let has_failed = matches!(member.state, NodeState::ReadOnly | NodeState::Full);
            self.options.write
                && has_failed
                && member.backoff.is_over()
                && member.unsettled.is_none()
        };
        // Losses are counted first, so that one during the probes shows at the next look.
        let is_unbenched =
            |rack| before.members.iter().any(|one| one.at.slot.rack == rack && !one.is_benched());
        let members = before.members.iter().zip(self.count_losses_in(is_unbenched));
        let (benched, others): (Vec<_>, Vec<_>) = members.partition(|(one, _)| one.is_benched());
        let tested: Vec<bool> = others.iter().map(|(member, _)| wants_test(member)).collect();
        let calls = others.iter().zip(&tested).map(|(&(member, _), &tested)| {
            let call = member.rack.probe(member.at.slot.position, self.id, tested);
            (member, call.allowing(self.options.grace * if tested { 10 } else { 0 }))
        });
        let probes = self.gather(calls.collect()).into_iter().zip(tested);
        let mut sightings: Vec<Sighting> = (others.iter().zip(probes))
            .map(|(&(member, losses), (probe, tested))| Sighting {
                slot: member.at.slot,
                losses,
                tested,
                probe,
            })
            .collect();
        survey.trials.retain(|&node, _| before.get(node).is_some_and(Member::is_benched));
        sightings.extend(benched.into_iter().filter_map(|(member, losses)| {
            let probe = self.try_out(member, &before, &mut survey.trials)?;
            Some(Sighting { slot: member.at.slot, losses, tested: false, probe })
        }));

        let seats = self.seat(&before, &sightings);
        self.learn(survey, &seats);
        let mut roster = self.roster.write();
        let roster = Arc::make_mut(&mut roster);
        roster.written_before = written_before;
        for (member, before) in roster.members.iter_mut().zip(&before.members) {
            let Some(sighting) = seats.get(&member.id()) else { continue };
            // Only a trial brings back one that has been benched meanwhile.
            if before.is_benched() || !member.is_benched() || sighting.slot != member.at.slot {
                member.rack = Arc::clone(&roster.racks[usize::from(sighting.slot.rack)]);
                self.update(member, sighting, survey);
            }
        }
        roster.count_sharers();
    }

    /// Pairs each node with the slot that holds it, or else with a free one, its own if it can.
    fn seat<'a>(
        &self,
        roster: &Roster,
        sightings: &'a [Sighting],
    ) -> BTreeMap<NodeId, &'a Sighting> {
        let holds = |sighting: &Sighting, node| sighting.holds(self.id, node);
        type Preference<'a> = &'a dyn Fn(&Sighting, NodeId) -> bool;
        let preferences: [Preference<'_>; 5] = [
            &|sighting, node| holds(sighting, node) && sighting.slot == node.home(),
            &holds,
            &|sighting, node| sighting.slot == node.home(),
            &|sighting, node| sighting.slot.rack == node.rack,
            &|_, _| true,
        ];
        let mut free: Vec<&Sighting> = sightings.iter().collect();
        let mut seats = BTreeMap::new();
        // The others are benched, and keep their slots.
        let slots: HashSet<Slot> = sightings.iter().map(|sighting| sighting.slot).collect();
        let seen = roster.members.iter().filter(|member| slots.contains(&member.at.slot));
        for suits in preferences {
            for node in seen.clone().map(Member::id) {
                if !seats.contains_key(&node)
                    && let Some(index) = free.iter().position(|sighting| suits(sighting, node))
                {
                    seats.insert(node, free.remove(index));
                }
            }
        }
        seats
    }

    fn learn(&self, survey: &mut Survey, seats: &BTreeMap<NodeId, &Sighting>) {
        let own = seats.iter().filter(|&(&node, sighting)| sighting.holds(self.id, node));
        let own: Vec<_> = own
            .filter_map(|(&node, seen)| Some((node, seen.slot, seen.probe.as_ref().ok()?)))
            .filter(|(.., probe)| survey.kinship(probe.stamp) != Kinship::Stranger)
            .collect();
        survey.recognised = own.len();
        survey.newer_format = seats.values().find_map(|seen| match seen.probe {
            Ok(Probe { found: Found::NewerFormat(version), .. }) => Some(version),
            _ => None,
        });
        survey.labels.clear();
        for (node, _, probe) in &own {
            let Found::Node(label) = &probe.found else { continue };
            if survey.kinship(probe.stamp) == Kinship::Known
                && survey.newest.as_ref().is_none_or(|newest| label.revision > newest.revision)
            {
                survey.own_disks = label.own_disks.iter().copied().collect();
                survey.newest = Some(Label::clone(label));
            }
            survey.labels.insert(*node, Label::clone(label));
        }
        for (_, slot, probe) in own {
            self.note_disk(survey, slot, probe);
        }
    }

    /// Remembers whether a slot lies on a disk of its own. A mount that holds the pool's
    /// directory too does not count, so that such a pool can be moved.
    pub(super) fn note_disk(&self, survey: &mut Survey, slot: Slot, probe: &Probe) {
        let config = self.config.read();
        let path = config.path(slot);
        let is_own = |mounting: &Mounting| {
            path.is_absolute() || usize::from(mounting.depth) < path.components().count()
        };
        match Mounting::of(probe).filter(is_own) {
            Some(mounting) => survey.own_disks.insert(slot.owner(), mounting.to_bits()),
            None => survey.own_disks.remove(&slot.owner()),
        };
    }
}

/// What one probe saw.
pub(super) struct Sighting {
    pub slot: Slot,
    pub losses: Option<u64>,
    /// Whether the probe tried a write.
    pub tested: bool,
    pub probe: RackResult<Probe>,
}

impl Sighting {
    pub fn holds(&self, pool: PoolId, node: NodeId) -> bool {
        self.probe.as_ref().is_ok_and(|probe| probe.found.identity() == Some((pool, node)))
    }
}
