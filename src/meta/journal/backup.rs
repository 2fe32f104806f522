//! Checking the copies that a database's backup has left on the nodes, and repairing them.
//!
//! A copy is repaired with the very bytes of a sound one, under that one's own epoch. So no promise
//! is asked and nobody is fenced, while a node that a later backup or restore has reached refuses.

use super::copy::{self, Checker, Reach};
use super::election::{self, Votes};
use super::frame::{Head, Unreadable};
use super::keepers::Keepers;
use crate::meta::{Map, MetaResult};
use crate::pool::{Member, Pool};
use crate::rack::{JournalWrite, MAX_JOURNAL_TRANSFER, NodeId, RackError, RackResult};

/// One node's copy.
#[derive(Clone, Copy)]
enum State {
    Sound {
        head: Head,
        length: u64,
    },
    /// With the commit that it seems to end in.
    Damaged(Option<Head>),
    Absent,
    /// The node does not answer, or a later release wrote it.
    Unknown,
}

/// Returns the nodes in reach that lack a sound copy of the backup, if there has been one. It
/// repairs them if `may_spread` passes the backup's records.
pub(in crate::meta) fn check_backup(
    pool: &Pool,
    may_spread: &dyn Fn(&dyn Map) -> MetaResult<bool>,
) -> Vec<NodeId> {
    let (roster, mut checker) = (pool.roster(), Checker::default());
    let elected = || Some(election::elect(pool, &roster).ok()?.keepers);
    let keepers = Keepers::of_first_nodes(pool).or_else(elected);
    let keeps = |one: &&Member| match &keepers {
        Some(keepers) => keepers.has(one.id()),
        None => one.rack.read_journal(one.at, 0, 0).wait().is_ok_and(|copy| copy.file_length > 0),
    };
    let copies: Vec<_> = roster
        .readable()
        .filter(keeps)
        .map(|member| (member, look_at(member, &mut checker)))
        .collect();
    if copies.iter().all(|(_, state)| matches!(state, State::Absent | State::Unknown)) {
        return Vec::new();
    }
    let sound = copies.iter().filter_map(|&(member, state)| match state {
        State::Sound { head, length } => Some((member, Reach { head, clean_length: Some(length) })),
        _ => None,
    });
    let mut sound: Votes<'_> = sound.collect();
    sound.sort_by_key(|(_, reach)| reach.head);
    let source = (sound.get(election::winner(pool.quorum(), &sound)))
        .and_then(|&(member, reach)| Some((reach.head, reach.clean_length?, member)));
    let current = source.map(|(head, ..)| head);
    let is_bad = |(_, state): &&(&Member, State)| match *state {
        State::Sound { head, .. } => Some(head) < current,
        State::Damaged(_) | State::Absent => true,
        State::Unknown => false,
    };
    let bad: Vec<_> = copies.iter().filter(is_bad).collect();
    let is_fit = |&(head, _, member): &(Head, u64, &Member)| {
        let loaded = copy::load(member).ok().filter(|(_, reach)| reach.head == head);
        loaded.is_some_and(|(records, _)| may_spread(&records).unwrap_or(false))
    };
    let source = source.filter(|_| !bad.is_empty()).filter(is_fit);
    for (member, state) in &bad {
        log::warn!("the backup on {} is damaged, old or gone", member.id());
        let may_be_newer = matches!(state, State::Damaged(head) if *head > current);
        if let Some(source) = source.filter(|_| member.takes_changes() && !may_be_newer)
            && let Err(error) = replace(member, source)
        {
            log::warn!("cannot repair it: {error}; run `rackfs metadata backup`");
        }
    }
    bad.iter().map(|(member, _)| member.id()).collect()
}

fn look_at(member: &Member, checker: &mut Checker) -> State {
    match member.rack.read_journal(member.at, 0, 0).wait() {
        Err(RackError::Missing) => return State::Absent,
        Err(error) if error.is_silence() => return State::Unknown,
        _ => {}
    }
    match copy::reach(member) {
        Ok(Reach { head, clean_length: Some(length) }) if checker.passes(member, head, length) => {
            State::Sound { head, length }
        }
        Err(Unreadable::NewerFormat(_)) => State::Unknown,
        reach => State::Damaged(reach.ok().map(|reach| reach.head)),
    }
}

fn replace(member: &Member, (head, length, source): (Head, u64, &Member)) -> RackResult<()> {
    for offset in (0..length).step_by(MAX_JOURNAL_TRANSFER) {
        let slice = source.rack.read_journal(source.at, offset, MAX_JOURNAL_TRANSFER).wait()?;
        let finish = offset + slice.bytes.len() as u64 == length;
        // A new backup may have replaced the source since it was checked.
        if finish && copy::reach(source) != Ok(Reach { head, clean_length: Some(length) }) {
            return Err(RackError::Missing);
        }
        let write = JournalWrite { staged: true, offset, bytes: slice.bytes, finish };
        member.rack.write_journal(member.at, head.epoch, write).wait()?;
    }
    Ok(())
}
