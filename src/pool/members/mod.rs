//! The members of a pool, and the one place where their states change.

mod roster;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;
pub(super) use roster::Lag;
pub(crate) use roster::{Member, NodeState, Roster};

use super::config::ConfigFile;
use super::terms::Terms;
use crate::rack::{NodeId, RackError, Racks};

pub(super) struct Members {
    terms: Arc<Terms>,
    config: Arc<ConfigFile>,
    roster: RwLock<Arc<Roster>>,
}

impl Members {
    pub fn new(terms: Arc<Terms>, config: Arc<ConfigFile>, racks: Racks) -> Self {
        let unknown =
            |node: NodeId| Member::unknown(terms.id, node, &racks[usize::from(node.rack)]);
        let members = config.read().nodes().map(unknown).collect();
        let roster = RwLock::new(Arc::new(Roster { members, racks }));
        Self { terms, config, roster }
    }

    /// The members as they were last seen.
    pub fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.read())
    }

    /// Where a member is, for people.
    pub fn location(&self, member: &Member) -> PathBuf {
        self.config.location(member.at.slot, member.site.as_deref())
    }

    /// Whether nobody seems to be in the middle of deleting a node.
    pub fn is_settled(&self) -> bool {
        self.roster().members.iter().all(|member| member.unsettled.is_none())
    }

    /// Takes note of a call that went unanswered, so that a hung node is waited for only once.
    pub fn report_silence(&self, node: NodeId, error: &RackError) {
        if error.is_silence() {
            self.report_failure(node, error);
        }
    }

    /// Takes a node that failed a write out of service, until it passes a test.
    pub fn report_failure(&self, node: NodeId, error: &RackError) {
        match error {
            RackError::NoAnswer(_) => self.demote(node, NodeState::Dead, error),
            RackError::Overdue(detail) => self.update_member(node, |member, _| {
                if member.is_readable() {
                    self.set_lag(member, Lag::Stalled, NodeState::Slow, detail);
                }
            }),
            RackError::Full => self.demote(node, NodeState::Full, error),
            _ => self.demote(node, NodeState::ReadOnly, error),
        }
    }

    fn demote(&self, node: NodeId, state: NodeState, error: &RackError) {
        self.update_member(node, |member, _| {
            if member.is_readable() && member.state != state {
                member.backoff.fail(self.terms.options.settle);
                self.set_state(member, state, error.to_string());
            }
        });
    }

    pub fn update_roster(&self, update: impl FnOnce(&mut Roster)) {
        update(Arc::make_mut(&mut self.roster.write()));
    }

    pub fn update_members(&self, update: impl FnMut(&mut Member)) {
        self.update_roster(|roster| roster.members.iter_mut().for_each(update));
    }

    /// Changes a member, in view of the roster as it is at that moment.
    pub fn update_member(&self, node: NodeId, update: impl FnOnce(&mut Member, &Roster)) {
        let mut roster = self.roster.write();
        let before = Arc::clone(&roster);
        if let Some(member) =
            Arc::make_mut(&mut roster).members.iter_mut().find(|one| one.id() == node)
        {
            update(member, &before);
        }
    }

    pub fn set_state(&self, member: &mut Member, state: NodeState, detail: String) {
        let is_first_survey = member.generation == 0;
        let node = format_args!("{} at {:?}", member.id(), self.location(member));
        match state {
            _ if state == member.state && !is_first_survey => {}
            NodeState::Online if is_first_survey => {}
            NodeState::Online => log::info!("{node} is online"),
            _ => log::warn!("{node} is {state}: {detail}"),
        }
        member.out_since =
            (state != NodeState::Online).then(|| member.out_since.unwrap_or_else(Instant::now));
        (member.state, member.detail) = (state, detail);
    }

    pub fn set_lag(&self, member: &mut Member, lag: Lag, state: NodeState, detail: &str) {
        member.backoff.fail(2 * self.terms.options.settle);
        (member.lag, member.held_up, member.unsettled) = (Some(lag), None, None);
        self.set_state(member, state, detail.into());
    }
}
