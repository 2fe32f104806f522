//! Finding out what is in each slot, and labelling the nodes that need it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Instant;

use super::space::segment_bytes_on;
use super::{Member, NodeState, Pool, Roster};
use crate::rack::{
    Epoch, FORMAT_VERSION, Found, Label, NodeId, PoolId, Probe, RackError, RackResult, Slot,
};

/// What the surveys so far have learnt.
#[derive(Default)]
pub(super) struct Survey {
    /// The latest label that any node has shown.
    newest: Option<Label>,
    /// The label that this process last wanted, without its revision.
    offered: Option<Label>,
    /// The label of each node that has one.
    labels: BTreeMap<NodeId, Label>,
    /// The slots that lie on a disk of their own, by their owners.
    pub own_disks: BTreeMap<NodeId, u16>,
    /// How many nodes the last survey recognised.
    pub recognised: usize,
    /// The latest epoch when the pool was opened. Only a later one can be a rival's.
    pub promised_at_open: Epoch,
}

impl Survey {
    pub fn labelled_config(&self) -> Option<String> {
        self.newest.as_ref().map(|label| label.config.clone())
    }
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
        self.label_nodes(&mut survey, self.options.refill);
    }

    /// The same for a caller with work in hand, which waits only for deletions to pause.
    pub fn refresh_now(&self) {
        self.hurry(self.options.refill);
    }

    /// The same on an operator's word, which labels wiped nodes whatever the options say.
    pub fn refill_now(&self) {
        self.hurry(true);
    }

    fn hurry(&self, refill: bool) {
        const PAUSES: u32 = 40;
        let mut survey = self.survey.lock();
        self.probe_slots(&mut survey);
        if self.is_settled() {
            return self.label_nodes(&mut survey, refill);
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
        self.label_nodes(&mut survey, refill);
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

    /// Takes note of a failed read, so that a hung node is waited for only once.
    pub fn report_read(&self, node: NodeId, error: &RackError) {
        if let RackError::NoAnswer(_) = error {
            self.demote(node, NodeState::Dead, error);
        }
    }

    /// Takes a node that failed a write out of service, until it passes a test.
    pub fn report_write(&self, node: NodeId, error: &RackError) {
        match error {
            RackError::NoAnswer(_) => self.demote(node, NodeState::Dead, error),
            RackError::Full => self.demote(node, NodeState::Full, error),
            // The node was wiped or taken over: writing to it is not what failed.
            RackError::Missing | RackError::Fenced(_) => self.look(),
            _ => self.demote(node, NodeState::ReadOnly, error),
        }
    }

    fn demote(&self, node: NodeId, state: NodeState, error: &RackError) {
        self.update_members(|member| {
            if member.id() == node && member.is_readable() && member.state != state {
                member.backoff.fail(self.options.settle);
                self.set_state(member, state, error.to_string());
            }
        });
    }

    pub(super) fn update_members(&self, update: impl FnMut(&mut Member)) {
        Arc::make_mut(&mut self.roster.write()).members.iter_mut().for_each(update);
    }

    fn set_state(&self, member: &mut Member, state: NodeState, detail: String) {
        let is_first_look = member.generation == 0;
        let node = format_args!("{} at {:?}", member.id(), self.location(member));
        match state {
            _ if state == member.state && !is_first_look => {}
            NodeState::Online if is_first_look => {}
            NodeState::Online => log::info!("{node} is online"),
            _ => log::warn!("{node} is {state}: {detail}"),
        }
        (member.state, member.detail) = (state, detail);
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
        let losses = self.count_losses_in(|_| true);
        let calls: Vec<_> = (before.members.iter().zip(losses))
            .map(|(member, losses)| {
                let (slot, tested) = (member.at.slot, wants_test(member));
                (slot, losses, tested, member.rack.probe(slot.position, self.id, tested))
            })
            .collect();
        let sightings: Vec<Sighting> = (calls.into_iter())
            .map(|(slot, losses, tested, call)| Sighting {
                slot,
                losses,
                tested,
                probe: call.wait(),
            })
            .collect();

        let seats = self.seat(&before, &sightings);
        self.learn(survey, &seats);
        let mut roster = self.roster.write();
        let roster = Arc::make_mut(&mut roster);
        roster.written_before = written_before;
        for member in &mut roster.members {
            let sighting = seats[&member.id()];
            member.rack = Arc::clone(&roster.racks[usize::from(sighting.slot.rack)]);
            self.update(member, sighting, survey);
        }
    }

    /// Pairs each node with the slot that holds it, or else with a free one, its own if it can.
    fn seat<'a>(
        &self,
        roster: &Roster,
        sightings: &'a [Sighting],
    ) -> BTreeMap<NodeId, &'a Sighting> {
        let holds = |sighting: &Sighting, node| sighting.identity() == Some((self.id, node));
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
        for suits in preferences {
            for node in roster.members.iter().map(Member::id) {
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
        let own =
            seats.iter().filter(|&(&node, sighting)| sighting.identity() == Some((self.id, node)));
        let own: Vec<_> = own
            .filter_map(|(&node, seen)| Some((node, seen.slot, seen.probe.as_ref().ok()?)))
            .collect();
        survey.recognised = own.len();
        survey.labels.clear();
        for (node, _, probe) in &own {
            let Found::Node(label) = &probe.found else { continue };
            if survey.newest.as_ref().is_none_or(|newest| label.revision > newest.revision) {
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
        let is_own =
            |depth: &u16| path.is_absolute() || usize::from(*depth) < path.components().count();
        match probe.mount_depth.filter(is_own) {
            Some(depth) => survey.own_disks.insert(slot.owner(), depth),
            None => survey.own_disks.remove(&slot.owner()),
        };
    }

    fn update(&self, member: &mut Member, sighting: &Sighting, survey: &Survey) {
        let (state, detail) = self.judge(member, sighting, survey);
        let has_moved = member.at.slot != sighting.slot;
        member.at.slot = sighting.slot;
        if has_moved && state.is_readable() && sighting.slot.rack != member.id().rack {
            log::warn!(
                "{} is at {:?}, in rack{}: until it is moved back, losing that rack loses an extra node",
                member.id(),
                self.location(member),
                sighting.slot.rack
            );
        }
        // A server's count does not start at zero: the first look only learns where it stands.
        let has_lost_files =
            member.generation > 0 && sighting.losses.is_some_and(|losses| losses != member.losses);
        let is_newly_bare =
            state != member.state && matches!(state, NodeState::Wiped | NodeState::Unlabelled);
        let has_returned = state.is_readable() && !member.is_readable();
        if has_lost_files || is_newly_bare {
            member.unsettled = Some(Instant::now());
        }
        member.unsettled.take_if(|since| since.elapsed() >= self.options.settle && !is_newly_bare);
        self.set_state(member, state, detail);
        if has_lost_files || has_moved || has_returned || member.generation == 0 {
            member.generation += 1;
        }
        member.losses = sighting.losses.unwrap_or(member.losses);
        if let Ok(probe) = &sighting.probe {
            (member.promised, member.space) = (probe.promised, probe.space);
        }
    }

    fn judge(&self, member: &Member, sighting: &Sighting, survey: &Survey) -> (NodeState, String) {
        let probe = match &sighting.probe {
            Ok(probe) => probe,
            Err(error @ RackError::InUse) => return (NodeState::InUse, error.to_string()),
            Err(error) => return (NodeState::Dead, error.to_string()),
        };
        let has_failed = matches!(member.state, NodeState::ReadOnly | NodeState::Full);
        let has_room = probe.space.free_bytes >= segment_bytes_on(probe.space.total_bytes);
        let own_disk = survey.own_disks.get(&sighting.slot.owner());
        let is_unmounted =
            own_disk.is_some_and(|&depth| probe.mount_depth.is_none_or(|now| now > depth));
        let (state, detail) = match (&probe.found, probe.found.identity()) {
            (_, Some((pool, _))) if pool != self.id => {
                (NodeState::Foreign, format!("it belongs to pool {pool}"))
            }
            (_, Some((_, node))) if node != member.id() => {
                (NodeState::Foreign, format!("it is a second {node}"))
            }
            (Found::Unknown(name), _) => {
                (NodeState::Foreign, format!("it holds unknown files, such as {name:?}"))
            }
            (Found::NewerFormat(version), _) => (
                NodeState::Foreign,
                format!(
                    "it has format version {version} and this rackfs knows {FORMAT_VERSION}; upgrade rackfs"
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
            (Found::Node(_), _) => (NodeState::Online, String::new()),
            _ if is_unmounted => (
                NodeState::NotMounted,
                format!(
                    "mount its disk, or admit a new one with `{}`",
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

    /// Labels wiped nodes, and rewrites labels that are damaged or out of date.
    fn label_nodes(&self, survey: &mut Survey, refill: bool) {
        // With fewer nodes in sight, the blank ones are more likely a mistake than a loss.
        if !self.options.write || survey.recognised < self.quorum.read {
            return;
        }
        let Ok(template) = self.label_template(survey) else { return };
        let roster = self.roster();
        // A superseded mount leaves sound labels alone, or two configs would take turns for ever.
        let epoch = self.epoch().unwrap_or_default().max(survey.promised_at_open);
        let is_latest = roster.readable().all(|member| member.promised <= epoch);
        let calls: Vec<_> = (roster.members.iter())
            .filter(|member| member.unsettled.is_none() && member.backoff.is_over())
            .map(|member| (member, Label { node: member.id(), ..template.clone() }))
            .filter(|(member, label)| match member.state {
                NodeState::Wiped | NodeState::Unlabelled => refill,
                NodeState::Online => is_latest && survey.labels.get(&member.id()) != Some(label),
                _ => false,
            })
            .map(|(member, label)| (member.id(), member.rack.label(member.at.slot.position, label)))
            .collect();
        if calls.is_empty() {
            return;
        }
        for (node, call) in calls {
            if let Err(error) = call.wait() {
                log::warn!("cannot label {node}: {error}");
                self.update_members(|member| {
                    if member.id() == node {
                        member.backoff.fail(self.options.settle);
                    }
                });
            }
        }
        self.probe_slots(survey);
    }

    /// The label that every node should carry, apart from its name.
    pub(super) fn label_template(&self, survey: &mut Survey) -> anyhow::Result<Label> {
        let mut label = Label {
            pool: self.id,
            node: NodeId { rack: 0, position: 0 },
            revision: 0,
            config: self.config.read().to_text()?,
            own_disks: survey.own_disks.clone().into_iter().collect(),
        };
        let is_repeat = survey.offered.replace(label.clone()).as_ref() == Some(&label);
        if let Some(newest) = &survey.newest {
            // Mounts whose configs differ must not take turns rewriting the labels for ever.
            if is_repeat && self.is_shared() {
                return Ok(Label { node: label.node, ..newest.clone() });
            }
            let has_changed =
                (&newest.config, &newest.own_disks) != (&label.config, &label.own_disks);
            label.revision = newest.revision.saturating_add(has_changed.into());
        }
        survey.newest = Some(label.clone());
        Ok(label)
    }
}

/// What one probe saw.
struct Sighting {
    slot: Slot,
    losses: Option<u64>,
    /// Whether the probe tried a write.
    tested: bool,
    probe: RackResult<Probe>,
}

impl Sighting {
    fn identity(&self) -> Option<(PoolId, NodeId)> {
        self.probe.as_ref().ok()?.found.identity()
    }
}
