//! Choosing the newest copy, and taking an epoch.
//!
//! A commit is on a write quorum, and a mount hears from a read quorum, which meets every write
//! quorum. A mount writes only under an epoch that a write quorum has promised to it alone, so
//! no two histories ever have the same head.

use std::thread;

use super::copy::{self, Reach};
use super::frame::{Head, Unreadable};
use super::table::Table;
use crate::meta::{MetaError, MetaResult};
use crate::pool::{Member, Pool, Roster};
use crate::rack::{Epoch, NewerFormat, NodeId, Promise};
use crate::store::check_quorum;

pub(super) type Votes<'a> = Vec<(&'a Member, Reach)>;

/// Runs `read` on each of `members` at once.
pub(super) fn on_each<'a, T: Send>(
    members: impl Iterator<Item = &'a Member>,
    read: impl Fn(&Member) -> T + Sync,
) -> Vec<(&'a Member, T)> {
    thread::scope(|scope| {
        let readers: Vec<_> =
            members.map(|member| (member, scope.spawn(|| read(member)))).collect();
        readers
            .into_iter()
            .filter_map(|(member, reader)| Some((member, reader.join().ok()?)))
            .collect()
    })
}

/// How far each copy in reach goes, the newest last. A node without a copy has no vote.
pub(super) fn votes<'a>(pool: &Pool, roster: &'a Roster) -> MetaResult<Votes<'a>> {
    let mut votes = Vec::new();
    for (member, reach) in on_each(roster.readable(), copy::reach) {
        match reach {
            Ok(reach) => votes.push((member, reach)),
            Err(Unreadable::NewerFormat(version)) => {
                return Err(NewerFormat::of("the journal", version.into()).into());
            }
            Err(Unreadable::Damaged) => {}
        }
    }
    votes.sort_by_key(|(_, reach)| reach.head);
    check_votes(pool, roster, &votes)?;
    Ok(votes)
}

fn check_votes(pool: &Pool, roster: &Roster, votes: &Votes<'_>) -> MetaResult<()> {
    if votes.len() >= pool.quorum.read {
        return Ok(());
    }
    let nodes =
        roster.name_all_but(|member| votes.iter().any(|(voter, _)| voter.id() == member.id()));
    Err(MetaError::TooFewCopies { found: votes.len(), needed: pool.quorum.read, nodes })
}

/// Loads the newest copy. One that turns out to be damaged loses its vote.
pub(super) fn load_newest<'a>(
    pool: &Pool,
    roster: &'a Roster,
) -> MetaResult<(Table, Head, Votes<'a>)> {
    let mut votes = votes(pool, roster)?;
    loop {
        check_votes(pool, roster, &votes)?;
        let (member, claimed) = votes[votes.len() - 1];
        match copy::load(member) {
            Ok((table, reach)) if reach.head >= claimed.head => {
                return Ok((table, reach.head, votes));
            }
            _ => log::warn!("the journal on {} is damaged; trying another copy", member.id()),
        }
        votes.pop();
    }
}

/// Fails if a commit after `head` may have been acknowledged, which only another mount can have made.
pub(super) fn check_newest(pool: &Pool, head: Head) -> MetaResult<()> {
    let roster = pool.roster();
    let not_ahead = votes(pool, &roster)?.iter().filter(|(_, reach)| reach.head <= head).count();
    if not_ahead < pool.quorum.read { Err(MetaError::Superseded) } else { Ok(()) }
}

/// Has a write quorum promise an epoch after all that are known. Returns who did.
pub(super) fn take_epoch(pool: &Pool, known: Epoch) -> MetaResult<(Promise, Vec<NodeId>)> {
    let roster = pool.roster();
    check_quorum(pool, &roster, Member::takes_changes)?;
    let latest = roster.members.iter().map(|member| member.promised).fold(known, Epoch::max);
    let epoch = latest
        .0
        .checked_add(1)
        .ok_or_else(|| MetaError::Inconsistent("no epochs are left".into()))?;
    let promise = Promise { epoch: Epoch(epoch), claimant: fastrand::u64(..) };
    let promised =
        ask_promise(pool, roster.members.iter().filter(|member| member.takes_changes()), promise);
    check_quorum(pool, &pool.roster(), |member| promised.contains(&member.id()))?;
    Ok((promise, promised))
}

/// Returns the nodes that have made the promise.
pub(super) fn ask_promise<'a>(
    pool: &Pool,
    members: impl Iterator<Item = &'a Member>,
    promise: Promise,
) -> Vec<NodeId> {
    let calls: Vec<_> =
        members.map(|member| (member.id(), member.rack.promise(member.at, promise))).collect();
    let answers = calls.into_iter().map(|(node, call)| {
        call.wait().map(|()| node).map_err(|error| pool.report_write(node, &error))
    });
    answers.flatten().collect()
}
