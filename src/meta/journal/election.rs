//! Choosing the copy to load, and taking an epoch.
//!
//! A commit is on a write quorum, and a mount hears from a read quorum, which meets every write
//! quorum. So the newest copy has every commit that was acknowledged. But a copy is passed over
//! if the other nodes show that it cannot be this history's: a disk may come from anywhere.

use std::thread;

use super::copy::{self, Reach};
use super::frame::{Head, Unreadable};
use super::table::Table;
use crate::meta::{Map, MetaError, MetaResult};
use crate::pool::{Kinship, Member, Pool, Roster};
use crate::rack::{Epoch, NewerFormat, NodeId, Promise, unique_number};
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
            Err(Unreadable::Damaged | Unreadable::Failed) => {}
        }
    }
    // No commit is made under an epoch that most nodes have never heard of.
    let heard = votes.iter().map(|(member, reach)| member.promised.max(reach.head.epoch));
    let last_epoch = pool.quorum.agreed(heard).unwrap_or_default();
    votes.retain(|(_, reach)| reach.head.epoch <= last_epoch);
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

/// Which vote wins: the newest, except that a commit that a whole write quorum lacks was never
/// acknowledged. It was cut short by a crash, or the other nodes have been restored.
pub(super) fn winner(pool: &Pool, votes: &Votes<'_>) -> usize {
    let quorum = pool.quorum.lowest_write;
    let newest = votes.len().min(quorum).saturating_sub(1);
    let stands =
        |&index: &usize| votes.get(index).is_some_and(|vote| !is_lacked(vote, votes, quorum));
    (0..=newest).rfind(stands).unwrap_or(newest)
}

/// Whether `quorum` copies lack a vote's last commit. A newer copy need not have it: the vote may
/// be another history's, and lie between the commits of this one that did and did not finish.
fn is_lacked(
    (voter, Reach { head, .. }): &(&Member, Reach),
    votes: &Votes<'_>,
    quorum: usize,
) -> bool {
    let may_follow = |other: Head| {
        if other.epoch == head.epoch {
            other.claimant == head.claimant && other.sequence >= head.sequence
        } else {
            // A journal that replaces another counts from one again.
            other.epoch > head.epoch && (other.sequence > head.sequence || other.sequence == 1)
        }
    };
    let (followers, lacking): (Votes<'_>, Votes<'_>) =
        votes.iter().partition(|(_, reach)| may_follow(reach.head));
    let later: Votes<'_> =
        followers.into_iter().filter(|(_, reach)| reach.head.epoch > head.epoch).collect();
    let is_stranger = |(member, _): &&(&Member, Reach)| {
        let knows = |stamp| (&copy::load(member).ok()?.0 as &dyn Map).knows(stamp).ok();
        voter.stamp.and_then(knows) == Some(false)
    };
    // Loading a copy is dear, so that is done only where it could decide.
    lacking.len() + later.len() >= quorum
        && lacking.len() + later.iter().filter(is_stranger).count() >= quorum
}

pub(super) struct Elected {
    pub table: Table,
    pub head: Head,
    /// The node that it was read from.
    node: NodeId,
}

/// Loads the copy that wins among the nodes of the history that most of them share.
pub(super) fn elect(pool: &Pool, roster: &Roster) -> MetaResult<Elected> {
    let votes = votes(pool, roster)?;
    let first = load_winner(pool, roster, votes.clone())?;
    let (kin, strangers) = first.divide(&votes)?;
    if strangers.len() < kin.len() {
        return check_votes(pool, roster, &kin).map(|()| first);
    }
    // A journal that is older than the node that holds it, as a backup is, has no kin to count.
    let is_own_stranger = |elected: &Elected, strangers: &Votes<'_>| {
        strangers.iter().any(|(member, _)| member.id() == elected.node)
    };
    if is_own_stranger(&first, &strangers) {
        return Ok(first);
    }
    let second = load_winner(pool, roster, strangers.clone())?;
    let (kin, others) = second.divide(&votes)?;
    if is_own_stranger(&second, &others) {
        return Ok(first);
    }
    if kin.len() > others.len() {
        return Ok(second);
    }
    let names: Vec<_> = strangers.iter().map(|(member, _)| member.id()).collect();
    Err(MetaError::Divided(roster.name_all_but(|one| !names.contains(&one.id()))))
}

impl Elected {
    /// The voters whose stamps it knows, and the others.
    fn divide<'a>(&self, votes: &Votes<'a>) -> MetaResult<(Votes<'a>, Votes<'a>)> {
        let (map, mut kin, mut strangers): (&dyn Map, _, _) = (&self.table, vec![], vec![]);
        for vote in votes {
            let is_kin = vote.0.stamp.map_or(Ok(true), |stamp| map.knows(stamp))?;
            if is_kin { kin.push(*vote) } else { strangers.push(*vote) }
        }
        Ok((kin, strangers))
    }
}

/// A copy that turns out to be damaged loses its vote.
fn load_winner(pool: &Pool, roster: &Roster, mut votes: Votes<'_>) -> MetaResult<Elected> {
    loop {
        check_votes(pool, roster, &votes)?;
        let (member, claimed) = votes.remove(winner(pool, &votes));
        match copy::load(member) {
            Ok((table, reach)) if reach.head >= claimed.head => {
                return Ok(Elected { table, head: reach.head, node: member.id() });
            }
            _ => log::warn!("the journal on {} is damaged; trying another copy", member.id()),
        }
    }
}

/// Fails if a commit after `head` may have been acknowledged, which only another mount can have
/// made; or if the nodes now in sight show that `head` is another history's.
pub(super) fn check_newest(pool: &Pool, head: Head) -> MetaResult<()> {
    let roster = pool.roster();
    let votes = votes(pool, &roster)?;
    let not_ahead = votes.iter().filter(|(_, reach)| reach.head <= head).count();
    let is_foreign =
        votes.iter().all(|(member, reach)| member.promised.max(reach.head.epoch) < head.epoch);
    if not_ahead < pool.quorum.read || is_foreign { Err(MetaError::Superseded) } else { Ok(()) }
}

/// Has a write quorum promise an epoch after all that are known. Returns who did.
pub(super) fn take_epoch(pool: &Pool, known: Epoch) -> MetaResult<(Promise, Vec<NodeId>)> {
    let roster = pool.roster();
    check_quorum(pool, &roster, Member::takes_changes)?;
    let kin = roster
        .members
        .iter()
        .filter(|member| member.kinship == Kinship::Known || member.takes_changes());
    let latest = kin.map(|member| member.promised).fold(known, Epoch::max);
    let epoch = latest
        .0
        .checked_add(1)
        .ok_or_else(|| MetaError::Inconsistent("no epochs are left".into()))?;
    let promise = Promise { epoch: Epoch(epoch), claimant: unique_number() };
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
    pool.gather_writes(members.map(|one| (one, one.rack.promise(one.at, promise))).collect())
}
