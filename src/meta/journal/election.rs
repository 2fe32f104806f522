//! Choosing the copy to load, and taking an epoch.
//!
//! A commit is on a write quorum, and a mount hears from a read quorum, which meets every write
//! quorum. So the newest copy has every commit that was acknowledged. But a copy is passed over
//! if the other nodes show that it cannot be this history's: a disk may come from anywhere.
//!
//! Those quorums are of the keepers that the copy itself names. Any later commit that was
//! acknowledged follows one that a write quorum of them took, so they would show it.

use std::cmp::Reverse;
use std::thread;

use super::copy::{self, Reach};
use super::frame::{Head, Unreadable};
use super::keepers::{KeeperSet, Keepers};
use super::table::Table;
use crate::meta::{Map, MetaError, MetaResult};
use crate::pool::{Kinship, Member, Pool, Quorum, Roster};
use crate::rack::{Epoch, NewerFormat, NodeId, Promise, unique_number};

pub(super) type Votes<'a> = Vec<(&'a Member, Reach)>;

/// Runs `read` on each of `members` at once.
pub(super) fn on_each<'a, T: Send>(
    members: impl Iterator<Item = &'a Member>,
    read: impl Fn(&Member) -> T + Sync,
) -> Vec<(&'a Member, T)> {
    const AT_ONCE: usize = 64;
    let read_some = |members: &[&'a Member]| {
        thread::scope(|scope| {
            let readers: Vec<_> =
                members.iter().map(|&one| (one, scope.spawn(|| read(one)))).collect();
            let answer = |(one, reader): (_, thread::ScopedJoinHandle<'_, T>)| {
                Some((one, reader.join().ok()?))
            };
            readers.into_iter().filter_map(answer).collect::<Vec<_>>()
        })
    };
    Vec::from_iter(members).chunks(AT_ONCE).flat_map(read_some).collect()
}

/// How far each copy on these members goes, the newest last. A node without a copy has no vote.
fn reaches<'a>(members: impl Iterator<Item = &'a Member>) -> MetaResult<Votes<'a>> {
    let mut votes = Vec::new();
    for (member, reach) in on_each(members, copy::reach) {
        match reach {
            Ok(reach) => votes.push((member, reach)),
            Err(Unreadable::NewerFormat(version)) => {
                return Err(NewerFormat::of("the journal", version.into()).into());
            }
            Err(Unreadable::Damaged | Unreadable::Failed) => {}
        }
    }
    votes.sort_by_key(|(_, reach)| reach.head);
    Ok(votes)
}

/// An election among some keepers.
#[derive(Clone, Copy)]
pub(super) struct Ballot<'a> {
    pub pool: &'a Pool,
    pub roster: &'a Roster,
    pub keepers: &'a Keepers,
}

fn among<'a>(set: &KeeperSet, votes: &Votes<'a>) -> Votes<'a> {
    votes.iter().filter(|(member, _)| set.nodes.contains(&member.id())).copied().collect()
}

impl<'a> Ballot<'a> {
    pub fn votes(self) -> MetaResult<Votes<'a>> {
        let mut votes = reaches(self.roster.readable().filter(|one| self.keepers.has(one.id())))?;
        // No commit is made under an epoch that most nodes have never heard of.
        let last_epoch = |set: &KeeperSet| {
            let heard = among(set, &votes)
                .into_iter()
                .map(|(one, reach)| one.promised.max(reach.head.epoch));
            self.pool.quorum_of(&set.shape).agreed(heard)
        };
        let last_epoch = self.keepers.0.iter().filter_map(last_epoch).max().unwrap_or_default();
        votes.retain(|(_, reach)| reach.head.epoch <= last_epoch);
        self.check(&votes).map(|()| votes)
    }

    fn check(self, votes: &Votes<'_>) -> MetaResult<()> {
        self.keepers.0.iter().try_for_each(|set| {
            let (found, needed) = (among(set, votes).len(), self.pool.quorum_of(&set.shape).read);
            let is_spared = |one: &Member| {
                !set.nodes.contains(&one.id())
                    || votes.iter().any(|(voter, _)| voter.id() == one.id())
            };
            let too_few = || MetaError::TooFewCopies {
                found,
                needed,
                nodes: self.roster.name_all_but(is_spared),
            };
            if found >= needed { Ok(()) } else { Err(too_few()) }
        })
    }

    /// The newest that wins in any set.
    pub fn winner(self, votes: &Votes<'_>) -> usize {
        let in_set = |set: &KeeperSet| {
            let own = among(set, votes);
            let (member, _) = own.get(winner(self.pool.quorum_of(&set.shape), &own))?;
            votes.iter().position(|(voter, _)| voter.id() == member.id())
        };
        self.keepers.0.iter().filter_map(in_set).max().unwrap_or(0)
    }

    /// Loads the copy that wins among the nodes of the history that most of them share. It may be
    /// one that has been `loaded` already.
    fn elect(self, loaded: Option<Elected>) -> MetaResult<Elected> {
        let votes = self.votes()?;
        let first = self.load_winner(votes.clone(), loaded)?;
        let (kin, strangers) = first.divide(&votes)?;
        if strangers.len() < kin.len() {
            return self.check(&kin).map(|()| first);
        }
        // A journal that is older than the node that holds it, as a backup is, has no kin to count.
        let is_own_stranger = |elected: &Elected, strangers: &Votes<'_>| {
            strangers.iter().any(|(member, _)| member.id() == elected.node)
        };
        if is_own_stranger(&first, &strangers) {
            return Ok(first);
        }
        let second = self.load_winner(strangers.clone(), None)?;
        let (kin, others) = second.divide(&votes)?;
        if is_own_stranger(&second, &others) {
            return Ok(first);
        }
        if kin.len() > others.len() {
            return Ok(second);
        }
        let names: Vec<_> = strangers.iter().map(|(member, _)| member.id()).collect();
        Err(MetaError::Divided(self.roster.name_all_but(|one| !names.contains(&one.id()))))
    }

    /// A copy that turns out to be damaged loses its vote.
    fn load_winner(self, mut votes: Votes<'_>, mut loaded: Option<Elected>) -> MetaResult<Elected> {
        loop {
            self.check(&votes)?;
            let (member, claimed) = votes.remove(self.winner(&votes));
            if let Some(same) = loaded.take().filter(|loaded| loaded.head == claimed.head) {
                return Ok(Elected { node: member.id(), ..same });
            }
            match Elected::load(self.pool, member)? {
                Some(elected) if elected.head >= claimed.head => return Ok(elected),
                _ => log::warn!("the journal on {} is damaged; trying another copy", member.id()),
            }
        }
    }
}

/// Which vote wins: the newest, except that a commit that a whole write quorum lacks was never
/// acknowledged. It was cut short by a crash, or the other nodes have been restored.
pub(super) fn winner(Quorum { lowest_write: quorum, .. }: Quorum, votes: &Votes<'_>) -> usize {
    let newest = votes.len().min(quorum).saturating_sub(1);
    let stands =
        |&index: &usize| votes.get(index).is_some_and(|vote| !is_lacked(vote, votes, quorum));
    match (0..=newest).rfind(stands) {
        Some(older) if older < newest && may_fall_back(votes, newest, older, quorum) => older,
        _ => newest,
    }
}

/// Whether an older vote may stand in for one whose last commit was never acknowledged. Two crashes
/// can leave two such commits on top of one that was, which is then no copy's last.
fn may_fall_back(votes: &Votes<'_>, newest: usize, older: usize, quorum: usize) -> bool {
    let older = votes[older].1.head;
    let hides_nothing = |(member, reach): &&(&Member, Reach)| {
        reach.head <= older || copy::before(member, reach.head).is_some_and(|base| base <= older)
    };
    votes.iter().filter(hides_nothing).count() >= quorum
        || votes[newest + 1..].iter().any(|(member, _)| disowns(member, votes[newest].0))
}

/// Whether the copy on `member` shows `voter` to be another history's.
fn disowns(member: &Member, voter: &Member) -> bool {
    let knows = |stamp| (&copy::load(member).ok()?.0 as &dyn Map).knows(stamp).ok();
    voter.stamp.and_then(knows) == Some(false)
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
    let is_stranger = |(member, _): &&(&Member, Reach)| disowns(member, voter);
    // Loading a copy is dear, so that is done only where it could decide.
    lacking.len() + later.len() >= quorum
        && lacking.len() + later.iter().filter(is_stranger).count() >= quorum
}

pub(super) struct Elected {
    pub table: Table,
    pub head: Head,
    pub keepers: Keepers,
    /// The node that it was read from.
    node: NodeId,
}

/// Finds the journal's keepers, and loads the copy that wins among them.
pub(super) fn elect(pool: &Pool, roster: &Roster) -> MetaResult<Elected> {
    /// Each costs the loading of a copy.
    const MOST_LEADS: usize = 16;
    if let Some(keepers) = Keepers::of_first_nodes(pool) {
        return follow_lead(pool, roster, keepers, None);
    }
    let (mut seen, mut followed, mut outvoted, mut refusal) = (Vec::new(), Vec::new(), None, None);
    for (member, reach) in leads(pool, roster)? {
        if seen.contains(&reach.head) || seen.len() == MOST_LEADS {
            continue;
        }
        let Some(lead) = Elected::load(pool, member).transpose() else { continue };
        seen.push(lead.as_ref().map_or(reach.head, |lead| lead.head));
        if lead.as_ref().is_ok_and(|lead| followed.contains(&lead.keepers)) {
            continue;
        }
        let elected = lead.and_then(|lead| {
            followed.push(lead.keepers.clone());
            follow_lead(pool, roster, lead.keepers.clone(), Some(lead))
        });
        match elected {
            Ok(elected) if elected.knows_most(roster)? => return Ok(elected),
            Ok(elected) => outvoted = outvoted.or(Some(elected)),
            Err(error) => refusal = refusal.or(Some(error)),
        }
    }
    // A few strangers must not be taken for the pool because its own keepers are away.
    let is_own = |elected: &Elected| {
        let stamp = roster.get(elected.node).and_then(|member| member.stamp);
        refusal.is_none()
            || stamp
                .is_some_and(|stamp| (&elected.table as &dyn Map).knows(stamp).ok() == Some(false))
    };
    let (needed, nodes) = (pool.quorum().read, roster.name_all_but(Member::is_readable));
    outvoted.filter(is_own).ok_or(refusal.unwrap_or(MetaError::TooFewCopies {
        found: 0,
        needed,
        nodes,
    }))
}

/// Any copy is a lead, though it may be stale, unfinished or another history's. The newest come first,
/// after those that more than `parity` nodes share: a few from elsewhere may name keepers of their own,
/// among which this history has too few copies to outvote them.
fn leads<'a>(pool: &Pool, roster: &'a Roster) -> MetaResult<Votes<'a>> {
    let mut leads = reaches(roster.readable())?;
    let mut held: Vec<Head> = leads.iter().map(|(_, reach)| reach.head).collect();
    let is_shared = |held: &[Head], head: Head| {
        held.iter().filter(|&&other| other == head).count() > pool.quorum().parity
    };
    if !held.iter().any(|&head| is_shared(&held, head)) {
        // Those that a crash's last commit reached still share the one before, which is dear to find.
        let base = |member: &Member| copy::before(member, copy::reach(member).ok()?.head);
        let bases = on_each(leads.iter().map(|&(member, _)| member), base);
        held.extend(bases.into_iter().filter_map(|(_, base)| base));
    }
    leads.sort_by_key(|(_, reach)| Reverse((is_shared(&held, reach.head), reach.head)));
    Ok(leads)
}

/// Holds elections until one is won by a copy whose own keepers have had their say.
fn follow_lead(
    pool: &Pool,
    roster: &Roster,
    mut keepers: Keepers,
    mut loaded: Option<Elected>,
) -> MetaResult<Elected> {
    let mut heard = Vec::new();
    loop {
        let elected = Ballot { pool, roster, keepers: &keepers }.elect(loaded)?;
        heard.push(std::mem::replace(&mut keepers, elected.keepers.clone()));
        if heard.contains(&keepers) {
            return Ok(elected);
        }
        loaded = Some(elected);
    }
}

impl Elected {
    /// `None` if the copy is damaged.
    fn load(pool: &Pool, member: &Member) -> MetaResult<Option<Self>> {
        let Ok((table, Reach { head, .. })) = copy::load(member) else { return Ok(None) };
        Ok(Some(Self { keepers: Keepers::recorded(&table, pool)?, table, head, node: member.id() }))
    }

    /// Whether it knows the stamps of most nodes that have one.
    fn knows_most(&self, roster: &Roster) -> MetaResult<bool> {
        let stamps = roster.readable().filter_map(|member| member.stamp);
        let known = stamps
            .map(|stamp| (&self.table as &dyn Map).knows(stamp))
            .collect::<MetaResult<Vec<_>>>()?;
        Ok(2 * known.iter().filter(|is_known| !**is_known).count() < known.len().max(1))
    }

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

/// Fails if a commit after `head` may have been acknowledged, which only another mount can have
/// made; or if the nodes now in sight show that `head` is another history's.
pub(super) fn check_newest(pool: &Pool, keepers: &Keepers, head: Head) -> MetaResult<()> {
    let ballot = Ballot { pool, roster: &pool.roster(), keepers };
    let mut votes = ballot.votes()?;
    let is_foreign =
        votes.iter().all(|(member, reach)| member.promised.max(reach.head.epoch) < head.epoch);
    // Most copies may be newer and yet lose, if they end with different unfinished commits.
    let would_win = votes.get(ballot.winner(&votes)).is_some_and(|(_, reach)| reach.head == head);
    votes.retain(|(_, reach)| reach.head <= head);
    let is_newest = would_win || ballot.check(&votes).is_ok();
    if is_newest && !is_foreign { Ok(()) } else { Err(MetaError::Superseded) }
}

/// Has a write quorum of the keepers, and any other node that will, promise an epoch after all that
/// are known. Returns who did.
pub(super) fn take_epoch(
    pool: &Pool,
    keepers: &Keepers,
    known: Epoch,
) -> MetaResult<(Promise, Vec<NodeId>)> {
    let roster = pool.roster();
    keepers.check_quorum(pool, Member::takes_changes)?;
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
    keepers.check_quorum(pool, |member| promised.contains(&member.id()))?;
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
