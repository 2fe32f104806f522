//! Moving a pool's metadata between the journal and a database, backing it up into the nodes, and
//! going back to one of the two.
//!
//! Only one of them is ever live: each move gives the metadata a new home, which the nodes are
//! stamped with. Each step can be repeated, so after a crash the same command finishes the work.
//! Whatever can refuse is asked first.

use std::sync::Arc;

use super::admission::{Comparison, check_root};
use super::ancestry::{FIRST_DATABASE, FIRST_JOURNAL, Past, Relation};
use super::engine::write;
use super::history::History;
use super::journal::{Builder, Journal};
use super::open::admit_database;
use super::postgres::Postgres;
use super::postgres::custody::Custody;
use super::snapshots::Reach;
use super::{Engine, Hold, Map, Meta, MetaError, MetaResult, Since, Snapshot, SnapshotId};
use crate::pool::{DatabaseUrl, Pool};
use crate::rack::{Epoch, Home};
use crate::store::{Flush, Store};

/// Changes where the config says that the metadata is.
type Switch<'a, E> = &'a dyn Fn() -> Result<(), E>;

/// Makes the database live.
pub(crate) fn move_to_database<E: From<MetaError>>(
    store: &Arc<Store>,
    url: &DatabaseUrl,
    switch: Switch<'_, E>,
) -> Result<(), E> {
    let (pool, custody) = (&store.pool, Custody::new(&store.pool, url, true)?);
    match (&Journal::read(pool)? as &dyn Map).copied_at()? {
        Some(time) if custody.is_active()?.is_none() => Err(MetaError::OnlyACopy(time))?,
        Some(_) => drop(admit_database(&custody, pool)?),
        None => {
            custody.check_vacant()?;
            let journal = Meta::open_journal(store)?;
            let change = |change: &dyn Fn(&mut dyn Map) -> MetaResult<()>| {
                journal.write(change).and_then(|()| journal.commit(Flush::Quick))
            };
            change(&|map| move_home(map, pool, FIRST_JOURNAL, None))?;
            journal.read(|map| custody.import(pool, map))?;
            change(&|map| {
                map.mark_as_copy();
                Ok(())
            })?;
        }
    }
    custody.activate()?;
    switch()?;
    Ok(Meta::open_database(store, url)?.stamp()?)
}

/// Makes the journal live, and then deletes the pool from the database.
pub(crate) fn move_to_journal<E: From<MetaError>>(
    store: &Arc<Store>,
    url: &DatabaseUrl,
    switch: Switch<'_, E>,
) -> Result<(), E> {
    let (pool, custody) = (&store.pool, Custody::new(&store.pool, url, false)?);
    let was_active = custody.is_active()? == Some(true);
    if was_active || !Journal::read(pool).is_ok_and(|journal| journal.is_live()) {
        let comparison = check_replaceable(&custody, pool)?;
        store.writer.check_quorum().map_err(MetaError::from)?;
        custody.deactivate()?;
        let mut records = custody.export(Builder::add)?.build();
        records.amend(|map| {
            map.delete_backups(SnapshotId(u32::MAX))?;
            move_home(map, pool, FIRST_DATABASE, None)
        })?;
        History::new(pool, FIRST_DATABASE).accept(comparison, false);
        let after = last_epoch(&records)?;
        Journal::replace(Arc::clone(store), records, after)?;
    }
    switch()?;
    open_journal(store)?;
    Ok(custody.forget()?)
}

/// Writes the database's present state to the nodes, in place of the last backup, and keeps the
/// data that it names. Returns the snapshot that stands for that.
pub(crate) fn back_up(store: &Arc<Store>, url: &DatabaseUrl) -> MetaResult<Snapshot> {
    let (pool, custody) = (&store.pool, Custody::new(&store.pool, url, false)?);
    custody.check_active()?;
    check_replaceable(&custody, pool)?;
    custody.prepare_for_writing(pool)?;
    let database = Postgres::open(Arc::clone(store), url)?;
    let snapshot = write(&database, |map| map.begin_backup())?;
    let written = write_backup(store, &custody, &database);
    write(&database, |map| match &written {
        Ok(reach) => map.finish_backup(&snapshot, reach),
        // Some nodes may have it all the same, and a restore could choose those.
        Err(MetaError::Store(_)) => Ok(()),
        Err(_) => map.delete_snapshot(&snapshot),
    })?;
    written.map(|_| snapshot)
}

fn write_backup(store: &Arc<Store>, custody: &Custody, database: &Postgres) -> MetaResult<Reach> {
    let pool = &store.pool;
    let mut records = custody.export(Builder::add)?.build();
    check_root(&records)?;
    // After the export, which may take long enough for a restore to have begun.
    pool.survey();
    let (comparison, running) = (check_replaceable(custody, pool)?, database.other_writers()?);
    History::new(pool, FIRST_DATABASE).accept(comparison, false);
    let reach = records.amend(|map| map.make_backup(&running))?;
    Journal::replace(Arc::clone(store), records, Epoch::default()).map(|_| reach)
}

/// Makes the copy on the nodes live, unless a database with the pool's history is still to be had.
/// Returns when the copy was current; `None` if it was live already.
pub(crate) fn restore<E: From<MetaError>>(
    store: &Arc<Store>,
    switch: Switch<'_, E>,
) -> Result<Option<String>, E> {
    let pool = &store.pool;
    let mut urls = pool.labelled_databases();
    urls.extend(pool.config().metadata.clone().filter(|url| !urls.contains(url)));
    if let Some(url) = urls.into_iter().find(|url| holds_the_pool(pool, url)) {
        let cause = "it still holds the pool; `rackfs metadata move POOL journal` loses nothing";
        return Err(MetaError::Database { url, cause: cause.into() }.into());
    }
    let mut records = Journal::read(pool)?;
    check_root(&records)?;
    let time = (&records as &dyn Map).copied_at()?;
    if time.is_some() || Comparison::new(&records, pool, FIRST_JOURNAL)?.check_home().is_err() {
        let after = last_epoch(&records)?;
        let hold = Hold { since: Since::now(), before: Epoch(after.0.saturating_add(1)) };
        records.amend(|map| {
            map.mark_as_live();
            move_home(map, pool, FIRST_JOURNAL, Some(hold))
        })?;
        History::new(pool, FIRST_JOURNAL)
            .accept(Comparison::new(&records, pool, FIRST_JOURNAL)?, false);
        pool.refresh_now();
        Journal::replace(Arc::clone(store), records, after)?;
    }
    switch()?;
    open_journal(store)?;
    Ok(time)
}

/// Gives these nodes to the database, whatever history they or it come from.
pub(crate) fn restore_from_database(store: &Arc<Store>, url: &DatabaseUrl) -> MetaResult<()> {
    let (pool, custody) = (&store.pool, Custody::new(&store.pool, url, false)?);
    custody.check_active()?;
    custody.view(check_root)?;
    custody.check_unused()?;
    store.writer.check_quorum()?;
    custody.prepare_for_writing(pool)?;
    let database = Postgres::open(Arc::clone(store), url)?;
    let hold = pool.epoch().map(|before| Hold { since: Since::now(), before });
    write(&database, |map| move_home(map, pool, FIRST_DATABASE, hold))?;
    drop(database);
    Meta::open_database(store, url)?.stamp()
}

/// Gives the metadata a home that comes after any that the nodes know.
fn move_home(map: &mut dyn Map, pool: &Pool, first: Home, hold: Option<Hold>) -> MetaResult<()> {
    let (past, roster) = (map.past(first)?, pool.roster());
    let past = past.moved(roster.members.iter().filter_map(|member| Some(member.stamp?.home)));
    map.put_past(&Past { on_nodes: 0, hold: hold.or(past.hold), ..past });
    Ok(())
}

/// Stamps the nodes with the journal's home, which fences any other.
fn open_journal(store: &Arc<Store>) -> MetaResult<()> {
    store.pool.survey();
    Meta::open_journal(store)?.stamp()
}

/// Fails unless the database is the pool's, and the journal on the nodes holds nothing that the
/// database lacks and someone may still want.
fn check_replaceable(custody: &Custody, pool: &Pool) -> MetaResult<Comparison> {
    let comparison = admit_database(custody, pool)?;
    match Journal::read(pool) {
        Err(MetaError::TooFewCopies { .. }) => {}
        Err(error) => return Err(error),
        Ok(journal) => {
            let journal: &dyn Map = &journal;
            let latest = journal.past(FIRST_JOURNAL)?.latest;
            if comparison.is_in_doubt(pool)
                && !custody.view(|map| map.is_related(latest, Relation::Ancestor))?
            {
                return Err(MetaError::WouldOverwrite);
            }
        }
    }
    Ok(comparison)
}

/// Whether a database is in reach, and either has all that the nodes know of or is mounted.
fn holds_the_pool(pool: &Pool, url: &DatabaseUrl) -> bool {
    let check = || -> MetaResult<bool> {
        let custody = Custody::new(pool, url, false)?;
        custody.check_active()?;
        Ok(!admit_database(&custody, pool)?.is_in_doubt(pool) || custody.check_unused().is_err())
    };
    check().unwrap_or(false)
}

/// No segment's id may be used again, though the nodes were never told of a database's epochs.
fn last_epoch(map: &dyn Map) -> MetaResult<Epoch> {
    let mut last = None;
    map.for_each_segment(|segment| last = Some(segment.id))?;
    let dropped = map.tombstones(None, usize::MAX)?.pop().map(|(shard, _)| shard.segment);
    Ok(last
        .max(dropped)
        .max(map.last_forwarded()?)
        .map(|segment| segment.epoch)
        .unwrap_or_default())
}
