//! Opening and creating the metadata. Whatever can refuse is asked before anything is changed.

use std::sync::Arc;

use super::admission::{Comparison, check_root};
use super::ancestry::{FIRST_DATABASE, FIRST_JOURNAL};
use super::history::History;
use super::journal::{Journal, Table};
use super::postgres::Postgres;
use super::postgres::custody::Custody;
use super::veil::KEYRING;
use super::{Ino, Inode, Map, Meta, MetaError, MetaResult};
use crate::pool::{DatabaseUrl, Pool};
use crate::rack::{Epoch, FORMAT_VERSION};
use crate::store::Store;

impl Meta {
    /// Opens the metadata of the store's pool, for writing if the pool is.
    pub fn open(store: &Arc<Store>) -> MetaResult<Self> {
        let earlier_format = store.pool.earlier_format();
        let meta = match &store.pool.config().metadata {
            Some(url) => Self::open_database(store, url)?,
            None => Self::open_journal(store)?,
        };
        meta.follow_topology()?;
        if let Some(notice) = meta.history_notice()? {
            log::warn!("{notice}");
        }
        if let Err(error) = meta.stamp() {
            log::warn!("the pool is read-only for now: {error}");
        }
        if let Some(earlier) = earlier_format.filter(|_| store.pool.earlier_format().is_none()) {
            log::info!(
                "upgraded the pool from format {earlier} to {FORMAT_VERSION}, which earlier \
                 releases cannot open"
            );
        }
        Ok(meta)
    }

    pub(super) fn open_journal(store: &Arc<Store>) -> MetaResult<Self> {
        let (pool, history) = (&store.pool, History::new(&store.pool, FIRST_JOURNAL));
        let journal = Journal::open(Arc::clone(store), &|map| {
            map.copied_at()?.map_or(Ok(()), |time| Err(MetaError::OnlyACopy(time)))?;
            admit(Comparison::new(map, pool, FIRST_JOURNAL)?, map, pool)
                .map(|comparison| history.accept(comparison, true))
        });
        match (journal, pool.labelled_databases().pop()) {
            (
                Err(MetaError::TooFewCopies { found: 0, .. } | MetaError::OnlyACopy(_)),
                Some(url),
            ) => Err(MetaError::ConfigLacksDatabase(url)),
            (journal, _) => Ok(Self::new(Box::new(journal?), history)),
        }
    }

    pub(super) fn open_database(store: &Arc<Store>, url: &DatabaseUrl) -> MetaResult<Self> {
        let (pool, history) = (&store.pool, History::new(&store.pool, FIRST_DATABASE));
        let custody = Custody::new(pool, url, false)?;
        custody.check_active()?;
        let comparison = admit_database(&custody, pool)?;
        if pool.options.write {
            custody.prepare_for_writing(pool)?;
        }
        let postgres = Postgres::open(Arc::clone(store), url)?;
        history.accept(comparison, false);
        pool.refresh_now();
        Ok(Self::new(Box::new(postgres), history))
    }

    /// Starts the metadata of a new pool, with nothing but `root` in it.
    pub fn create(store: &Arc<Store>, root: &Inode) -> MetaResult<Self> {
        let (mut records, keyring) = (Table::default(), store.pool.vault.make_keyring()?);
        records.amend(|map| {
            map.put_inode(Ino::ROOT, root);
            keyring.inspect(|keyring| map.put_note(KEYRING, keyring));
            Ok(())
        })?;
        let pool = &store.pool;
        let meta = match &pool.config().metadata {
            None => {
                let history = History::new(pool, FIRST_JOURNAL);
                history.accept(Comparison::new(&records, pool, FIRST_JOURNAL)?, true);
                let journal = Journal::replace(Arc::clone(store), records, Epoch::default())?;
                Self::new(Box::new(journal), history)
            }
            Some(url) => {
                let custody = Custody::new(pool, url, true)?;
                custody.import(pool, &records)?;
                custody.activate()?;
                Self::open_database(store, url)?
            }
        };
        meta.stamp().map(|()| meta)
    }
}

/// Compares a database with the nodes, and refuses it if it may not be used as the pool is opened.
pub(super) fn admit_database(custody: &Custody, pool: &Pool) -> MetaResult<Comparison> {
    let compare =
        || custody.view(|map| admit(Comparison::new(map, pool, FIRST_DATABASE)?, map, pool));
    let comparison = compare().or_else(|error| match error {
        // Another mount may have stamped them since we looked.
        MetaError::NodesAreOlder => (pool.survey(), compare()).1,
        error => Err(error),
    })?;
    if pool.options.write {
        check_no_rival(&comparison, custody, pool)?;
    }
    Ok(comparison)
}

/// Old metadata is better than none, but must not push aside the right one while that is to be had.
fn check_no_rival(comparison: &Comparison, custody: &Custody, pool: &Pool) -> MetaResult<()> {
    let mut urls = pool.labelled_databases();
    // Nodes without stamps have only their labels and journal to show that a restore has been made.
    if urls.is_empty()
        && comparison.past.latest.home == FIRST_DATABASE
        && pool.roster().members.iter().all(|member| member.stamp.is_none())
        && Journal::read(pool).is_ok_and(|journal| journal.is_live())
    {
        return Err(MetaError::AnotherHome);
    }
    let is_given_up = |url: &DatabaseUrl| -> MetaResult<bool> {
        let rival = Custody::new(pool, url, false)?;
        rival.check_active()?;
        let theirs =
            rival.view(|map| check_root(map).and(Comparison::new(map, pool, FIRST_DATABASE)))?;
        let is_overruled = comparison.past.latest.home > theirs.past.latest.home;
        Ok(is_overruled || !theirs.later.is_empty() || theirs.check_writable().is_err())
    };
    urls.retain(|url| url != custody.url() && !comparison.later.is_empty());
    match urls.into_iter().find(|url| matches!(is_given_up(url), Ok(false))) {
        Some(url) => Err(MetaError::AnotherDatabase(url)),
        None => Ok(()),
    }
}

/// Reading harms no history, and is how the files of one that was given up are fetched.
fn admit(comparison: Comparison, map: &dyn Map, pool: &Pool) -> MetaResult<Comparison> {
    check_root(map)?;
    pool.vault.admit(map.keyring()?.as_ref())?;
    if pool.options.write {
        comparison.check_writable()?;
    }
    Ok(comparison)
}
