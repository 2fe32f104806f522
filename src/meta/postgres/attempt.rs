//! One run of a transaction's work.
//!
//! Reads are answered from whatever is at hand, a cache or even a guess, and writes are kept back.
//! Nothing comes of the run until the server has confirmed every read at one moment.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, Range};

use lru::LruCache;
use parking_lot::Mutex;

use super::query::{Answer, Query, Read, Writes};
use crate::meta::keys::{Table, successor};
use crate::meta::{Map, MetaError, MetaResult, Pair};

/// Up to this many earlier reads go along with a new one, which spares confirming them at the end.
const MAX_REPEATED_READS: usize = 16;
const MAX_CACHED_BYTES: usize = 512;
/// Who reads one of a file's extents mostly wants the next.
const EXTENTS_AHEAD: usize = 32;

/// Single keys as they were last seen.
pub(super) type Cache = Mutex<LruCache<Vec<u8>, Answer>>;
pub(super) type Fetch<'a> = &'a mut dyn FnMut(&[Query]) -> MetaResult<Vec<Read>>;

/// What the server has answered since the operation began, and in which of its replies.
#[derive(Default)]
pub(super) struct Heard {
    answers: HashMap<Query, (Answer, u32)>,
    replies: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    /// Also presumes ranges empty. A wrong guess costs a commit, which brings the right answers.
    Guesses,
    Cache,
    /// Fetches come from one snapshot, and nothing else is used.
    Snapshot,
}

pub(super) struct Attempt<'a> {
    reader: RefCell<Reader<'a>>,
    writes: Writes,
}

struct Reader<'a> {
    fetch: Fetch<'a>,
    cache: &'a Cache,
    heard: &'a mut Heard,
    trust: Trust,
    reads: Vec<Read>,
    /// The records that `reads` found, and the ranges that hold no others, by their starts.
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    covered: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Why the run cannot count, even if the work overlooked it.
    error: Option<MetaError>,
}

pub(super) fn remember(cache: &Cache, key: &[u8], answer: &Answer) {
    if answer.0.len() <= MAX_CACHED_BYTES {
        cache.lock().put(key.into(), answer.clone());
    } else {
        cache.lock().pop(key);
    }
}

impl Heard {
    pub fn add(&mut self, cache: &Cache, reply: impl IntoIterator<Item = Read>) {
        self.replies += 1;
        for (query, answer) in reply {
            if query.is_key() {
                remember(cache, &query.start, &answer);
            }
            self.answers.insert(query, (answer, self.replies));
        }
    }

    /// Whether the last reply had all these answers.
    fn confirms(&self, reads: &[Read]) -> bool {
        reads.iter().all(|(query, used)| {
            self.answers
                .get(query)
                .is_some_and(|(answer, reply)| answer == used && *reply == self.replies)
        })
    }
}

impl<'a> Attempt<'a> {
    pub fn new(fetch: Fetch<'a>, cache: &'a Cache, heard: &'a mut Heard, trust: Trust) -> Self {
        let (reads, records, covered) = Default::default();
        let reader = Reader { fetch, cache, heard, trust, reads, records, covered, error: None };
        Self { reader: reader.into(), writes: Writes::new() }
    }

    /// Returns what there is to commit if the writes are to be kept. If there is nothing, it
    /// confirms the reads, and fails with [`MetaError::Conflict`] if one is stale.
    pub fn finish(self, keep: bool) -> MetaResult<Option<(Vec<Read>, Writes)>> {
        let mut reader = self.reader.into_inner();
        reader.error.take().map_or(Ok(()), Err)?;
        if keep && !self.writes.is_empty() {
            return Ok(Some((reader.reads, self.writes)));
        }
        if reader.trust != Trust::Snapshot && !reader.heard.confirms(&reader.reads) {
            reader.ask(Vec::new(), true)?;
        }
        Ok(None)
    }

    fn with_reader<T>(&self, read: impl FnOnce(&mut Reader<'a>) -> MetaResult<T>) -> MetaResult<T> {
        let reader = &mut *self.reader.borrow_mut();
        reader.error.clone().map_or(Ok(()), Err)?;
        read(reader).inspect_err(|error| reader.error = Some(error.clone()))
    }
}

impl Reader<'_> {
    /// How far the records from `start` on are known, if they are.
    fn known_until(&self, start: &[u8]) -> Option<&Vec<u8>> {
        let mut earlier = self.covered.range::<[u8], _>((Bound::Unbounded, Bound::Included(start)));
        earlier.next_back().map(|(_, end)| end).filter(|end| start < &end[..])
    }

    fn at_hand(&self, query: &Query) -> Option<Answer> {
        let heard = self.heard.answers.get(query).map(|(answer, _)| answer.clone());
        heard.or_else(|| match self.trust {
            Trust::Snapshot => None,
            _ if query.is_key() => self.cache.lock().get(&query.start).cloned(),
            trust => (trust == Trust::Guesses).then(Answer::default),
        })
    }

    /// Sends `queries`, and with `repeat` all earlier ones, whose answers must not have changed.
    fn ask(&mut self, mut queries: Vec<Query>, repeat: bool) -> MetaResult<()> {
        let repeat = repeat && self.trust != Trust::Snapshot;
        queries.extend(self.reads.iter().filter(|_| repeat).map(|(query, _)| query.clone()));
        self.heard.add(self.cache, (self.fetch)(&queries)?);
        if repeat && !self.heard.confirms(&self.reads) { Err(MetaError::Conflict) } else { Ok(()) }
    }

    fn read(&mut self, query: Query) -> MetaResult<()> {
        let answer = self.at_hand(&query).map_or_else(
            || {
                self.ask(vec![query.clone()], self.reads.len() <= MAX_REPEATED_READS)?;
                MetaResult::Ok(self.at_hand(&query).unwrap_or_default())
            },
            Ok,
        )?;
        let in_range = |(key, _): &(&[u8], _)| (&query.start[..]..&query.end[..]).contains(key);
        let records = answer.records().filter(|records| records.iter().all(in_range));
        let records = records
            .ok_or_else(|| MetaError::Inconsistent("the database's answer is malformed".into()))?;
        let last = records.get(query.limit - 1);
        let mut end = last.map_or_else(|| query.end.clone(), |(key, _)| successor(key));
        self.records.extend(records.iter().map(|&(key, value)| (key.into(), value.into())));
        let overlapped = self.covered.extract_if(query.start.clone()..end.clone(), |_, _| true);
        end = overlapped.map(|(_, end)| end).fold(end, Ord::max);
        self.covered.insert(query.start.clone(), end);
        self.reads.push((query, answer));
        Ok(())
    }
}

impl Map for Attempt<'_> {
    fn get(&self, key: &[u8]) -> MetaResult<Option<Vec<u8>>> {
        if let Some(written) = self.writes.get(key) {
            return Ok(written.clone());
        }
        self.with_reader(|reader| {
            if reader.known_until(key).is_none() {
                reader.read(Query::key(key))?;
            }
            Ok(reader.records.get(key).cloned())
        })
    }

    fn scan(&self, range: Range<&[u8]>, limit: usize) -> MetaResult<Vec<Pair>> {
        let ahead =
            if range.start.first() == Some(&(Table::Extents as u8)) { EXTENTS_AHEAD } else { 1 };
        self.with_reader(|reader| {
            let (mut pairs, mut start) = (Vec::new(), range.start.to_vec());
            while pairs.len() < limit && &start[..] < range.end {
                let wanted = limit - pairs.len();
                let Some(until) = reader.known_until(&start) else {
                    reader.read(Query {
                        start: start.clone(),
                        end: range.end.into(),
                        limit: wanted.max(ahead),
                    })?;
                    continue;
                };
                let part = start..range.end.min(until).to_vec();
                let stored = reader
                    .records
                    .range(part.clone())
                    .filter(|(key, _)| !self.writes.contains_key(*key));
                let written = self
                    .writes
                    .range(part.clone())
                    .filter_map(|(key, value)| Some((key, value.as_ref()?)));
                let merged: BTreeMap<_, _> =
                    stored.take(wanted).chain(written.take(wanted)).collect();
                pairs.extend(
                    merged
                        .into_iter()
                        .take(wanted)
                        .map(|(key, value)| (key.clone(), value.clone())),
                );
                start = part.end;
            }
            Ok(pairs)
        })
    }

    fn prefetch(&self, keys: &mut dyn Iterator<Item = Vec<u8>>) -> MetaResult<()> {
        self.with_reader(|reader| {
            let queries: Vec<_> = keys.map(|key| Query::key(&key)).collect();
            if queries.iter().all(|query| reader.heard.answers.contains_key(query)) {
                return Ok(());
            }
            reader.ask(queries, reader.reads.len() <= MAX_REPEATED_READS)
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.writes.insert(key.into(), Some(value.into()));
    }

    fn delete(&mut self, key: &[u8]) {
        self.writes.insert(key.into(), None);
    }
}
