//! Moving a pool's metadata between the journal and a database, and backing it up into the nodes.
//!
//! Only one of the two is ever live: a journal that is a mere copy says so, and is not mounted.
//! Each step can be repeated, so after a crash the same command finishes the work.

use std::sync::Arc;

use super::journal::{Builder, Journal};
use super::postgres::custody::Custody;
use super::{Engine, Map, MetaError, MetaResult};
use crate::pool::DatabaseUrl;
use crate::rack::Epoch;
use crate::store::{Flush, Store};

/// The note that makes a journal a copy. It holds the time at which it was current.
const COPY_NOTE: &str = "copy";

/// When the journal was current, if it is only a copy.
pub(super) fn copied_at(journal: &Journal) -> MetaResult<Option<String>> {
    let mut note = Ok(None);
    journal.view(&mut |map| note = map.note(COPY_NOTE))?;
    note
}

fn mark_as_copy(map: &mut dyn Map) {
    map.put_note(COPY_NOTE, &format!("{:.0}", jiff::Timestamp::now()));
}

fn change(journal: &Journal, change: impl Fn(&mut dyn Map)) -> MetaResult<()> {
    journal.transact(&mut |map| (change(map), true).1)?;
    journal.commit(Flush::Quick)
}

/// No segment's id may be used again, though the nodes were never told of the database's epochs.
fn latest_epoch(store: &Store) -> Epoch {
    store.stored_segments().iter().map(|id| id.epoch).max().unwrap_or_default()
}

/// Makes the database live. The caller then enters it in the config.
pub(crate) fn move_to_database(store: &Arc<Store>, url: &DatabaseUrl) -> MetaResult<()> {
    let custody = Custody::new(&store.pool, url, true)?;
    let journal = Journal::open(Arc::clone(store))?;
    match copied_at(&journal)? {
        Some(time) if custody.is_active()?.is_none() => return Err(MetaError::OnlyACopy(time)),
        Some(_) => {}
        None => {
            journal.check_writable()?;
            let mut imported = Ok(());
            journal.view(&mut |map| imported = custody.import(&store.pool, Some(map)))?;
            imported.and_then(|()| change(&journal, mark_as_copy))?;
        }
    }
    custody.activate()
}

/// Makes the journal live, and deletes the pool from the database once `switch` has changed the config.
pub(crate) fn move_to_journal<E: From<MetaError>>(
    store: &Arc<Store>,
    url: &DatabaseUrl,
    switch: impl FnOnce() -> Result<(), E>,
) -> Result<(), E> {
    let custody = Custody::new(&store.pool, url, false)?;
    let was_active = custody.is_active()? == Some(true);
    let is_live = || {
        Journal::open(Arc::clone(store))
            .and_then(|journal| copied_at(&journal))
            .is_ok_and(|time| time.is_none())
    };
    if was_active || !is_live() {
        store.check_quorum().map_err(MetaError::from)?;
        custody.deactivate()?;
        Journal::replace(
            Arc::clone(store),
            custody.export(Builder::add)?,
            latest_epoch(store),
            |_| (),
        )?;
    }
    switch()?;
    Ok(custody.forget()?)
}

/// Writes the database's present state to the nodes, in place of the last backup.
pub(crate) fn back_up(store: &Arc<Store>, url: &DatabaseUrl) -> MetaResult<()> {
    let custody = Custody::new(&store.pool, url, false)?;
    let records = custody.export(Builder::add)?;
    if custody.is_active()? != Some(true) {
        return Err(MetaError::NotInDatabase(url.clone()));
    }
    Journal::replace(Arc::clone(store), records, Epoch::default(), mark_as_copy).map(drop)
}

/// Makes the copy on the nodes live, unless the database at `url` is still to be had.
/// Returns when the copy was current; `None` if it was live already.
pub(crate) fn restore(store: &Arc<Store>, url: Option<&DatabaseUrl>) -> MetaResult<Option<String>> {
    if let Some(url) = url
        && Custody::new(&store.pool, url, false)
            .and_then(|custody| custody.is_active())
            .is_ok_and(|state| state == Some(true))
    {
        let cause =
            "it still holds the pool; `rackfs metadata move POOL journal` loses nothing".into();
        return Err(MetaError::Database { url: url.clone(), cause });
    }
    let journal = Journal::open(Arc::clone(store))?;
    let time = copied_at(&journal)?;
    let (mut records, mut listed) = (Builder::default(), Ok(Vec::new()));
    journal.view(&mut |map| listed = map.scan(&[]..&[u8::MAX], usize::MAX))?;
    drop(journal);
    listed?.iter().for_each(|(key, value)| records.add(key, value));
    store.pool.refresh_now();
    Journal::replace(Arc::clone(store), records, latest_epoch(store), |map| {
        map.delete_note(COPY_NOTE)
    })?;
    Ok(time)
}
