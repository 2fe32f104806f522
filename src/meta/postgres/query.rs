//! The two calls that the map makes: reading ranges, and committing.

use std::collections::BTreeMap;

use tokio_postgres::types::ToSql;

use super::database::Session;
use super::failure::Failure;
use crate::meta::keys::{self, successor};
use crate::rack::crc32c;

/// The server's table of locks is small. A transaction with more locks the pool instead.
const MAX_LOCKS: usize = 256;

/// The first `limit` records from `start` to before `end`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Query {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    pub limit: usize,
}

/// Records as the server packs them: each key and value after its length in four bytes.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Answer(pub Vec<u8>);

pub(super) type Read = (Query, Answer);
pub(super) type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Names a commit, so that the server knows it when it comes again.
pub(super) struct Ticket {
    pub epoch: i64,
    pub lane: i32,
    pub serial: i64,
    /// The last serial that was applied on the lane. Without it, the database has gone back.
    pub after: i64,
    pub is_repeat: bool,
}

pub(super) enum Outcome {
    Applied,
    /// With what the reads would find now.
    Conflict(Vec<Answer>),
    NoLease,
}

impl Query {
    pub fn key(key: &[u8]) -> Self {
        Self { start: key.into(), end: successor(key), limit: 1 }
    }

    pub fn is_key(&self) -> bool {
        self.limit == 1 && self.end.split_last() == Some((&0, &self.start))
    }
}

impl Answer {
    pub fn of(key: &[u8], value: Option<&[u8]>) -> Self {
        let length = |bytes: &[u8]| (bytes.len() as u32).to_be_bytes();
        Self(
            value
                .map_or_else(Vec::new, |value| [&length(key), key, &length(value), value].concat()),
        )
    }

    /// Returns `None` if the answer is cut short.
    pub fn records(&self) -> Option<Vec<(&[u8], &[u8])>> {
        fn field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
            let length = u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
            rest.split_off(..length as usize)
        }
        let (mut records, mut rest) = (Vec::new(), &self.0[..]);
        while !rest.is_empty() {
            records.push((field(&mut rest)?, field(&mut rest)?));
        }
        Some(records)
    }
}

type Columns<'a> = (Vec<&'a [u8]>, Vec<&'a [u8]>, Vec<i64>);

fn columns<'a>(queries: impl Iterator<Item = &'a Query>) -> Columns<'a> {
    let limit = |query: &Query| query.limit.try_into().unwrap_or(i64::MAX);
    queries.map(|query| (&*query.start, &*query.end, limit(query))).collect()
}

/// Answers `queries` from one snapshot, along with the inodes that any names among them lead to.
pub(super) fn read(
    session: &mut Session<'_>,
    pool: i64,
    queries: &[Query],
) -> Result<Vec<Read>, Failure> {
    let (starts, ends, limits) = columns(queries.iter());
    let rows = session
        .query("SELECT * FROM rackfs.read($1, $2, $3, $4)", &[&pool, &starts, &ends, &limits])?;
    let (mut reads, mut asked) = (Vec::new(), queries.iter().cloned());
    for row in rows {
        let query = row.try_get::<_, Option<&[u8]>>(0)?.map(Query::key).or_else(|| asked.next());
        reads.extend(query.zip(Some(Answer(row.try_get(1)?))));
    }
    asked.next().map_or(Ok(reads), |_| Err(Failure::lasting("it left a read unanswered")))
}

pub(super) fn commit(
    session: &mut Session<'_>,
    pool: i64,
    ticket: &Ticket,
    reads: &[Read],
    writes: &Writes,
) -> Result<Outcome, Failure> {
    let (locks, exclusive) = locks(ticket, reads, writes).unzip();
    let (starts, ends, limits) = columns(reads.iter().map(|(query, _)| query));
    let expected: Vec<&[u8]> = reads.iter().map(|(_, answer)| &*answer.0).collect();
    let (keys, values): (Vec<_>, Vec<_>) = writes.iter().unzip();
    let Ticket { epoch, lane, serial, after, is_repeat } = ticket;
    let parameters: [&(dyn ToSql + Sync); _] = [
        &pool, epoch, lane, serial, is_repeat, &locks, &exclusive, &starts, &ends, &limits,
        &expected, &keys, &values, after,
    ];
    let sql = "SELECT * FROM rackfs.commit($1::bigint, CASE WHEN $14::bigint <= coalesce((\
               SELECT serial FROM rackfs.receipts WHERE pool = $1 AND epoch = $2 AND lane = $3), 0) \
               THEN $2::bigint END, $3::integer, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)";
    let row = session.row(sql, &parameters)?;
    Ok(match row.try_get(0)? {
        "applied" if *is_repeat => {
            // It may have found the first one's receipt and written nothing, and then it has not
            // waited for a synchronous standby. This does, for all that came before it.
            let sql = "UPDATE rackfs.receipts SET serial = serial \
                       WHERE pool = $1 AND epoch = $2 AND lane = $3 RETURNING lane";
            match session.query(sql, &[&pool, epoch, lane])?.is_empty() {
                true => Outcome::NoLease,
                false => Outcome::Applied,
            }
        }
        "applied" => Outcome::Applied,
        "conflict" => {
            Outcome::Conflict(row.try_get::<_, Vec<_>>(1)?.into_iter().map(Answer).collect())
        }
        _ => Outcome::NoLease,
    })
}

/// One lock for each family of keys, in order, and whether it is exclusive. A lock on the family
/// also covers keys that do not exist yet. `None` if only a lock on the whole pool will do.
fn locks(ticket: &Ticket, reads: &[Read], writes: &Writes) -> Option<(Vec<i32>, Vec<bool>)> {
    let lock = |name: &[u8]| crc32c(name).cast_signed();
    let mut locks = BTreeMap::new();
    for (query, _) in reads {
        let family = keys::family(&query.start);
        if !query.is_key() && (family.len() < 2 || *query.end > *family.after_all()) {
            return None;
        }
        locks.insert(lock(&family), false);
    }
    locks.extend(writes.keys().map(|key| (lock(&keys::family(key)), true)));
    // Copies of one commit take turns.
    locks.insert(lock(format!("{}/{}", ticket.epoch, ticket.lane).as_bytes()), true);
    (locks.len() <= MAX_LOCKS).then(|| locks.into_iter().unzip())
}
