//! Counts that one record keeps of many others.
//!
//! Adding up whole tables takes many reads, so a count that changes meanwhile seems wrong too.
//! Those that seem wrong each time are added up once more, within one read.

use std::collections::BTreeMap;

use super::{MAX_ERRORS, Source, shared};
use crate::encoding::decode;
use crate::meta::keys::{self, Table};
use crate::meta::summaries::parse_live_bytes;
use crate::meta::{Entry, Ino, Inode, Kind, Map, Meta, MetaResult, Pair, extents};
use crate::rack::SegmentId;

const PASSES: usize = 3;
/// So many counts cost less to confirm than another pass does.
const FEW: usize = 16;

/// The inode or segment that a record counts towards, and by how much. `None` for one that is
/// malformed, which is reported by itself.
type Term = fn(&Pair) -> Option<(u64, u64)>;

struct Sum {
    counts: (Table, Term),
    parts: (Table, Term),
    index: Index,
    unit: &'static str,
}

/// How the parts of one count are found.
#[derive(PartialEq)]
enum Index {
    /// Only by reading them all.
    None,
    Prefix,
    References,
}

const SUMS: [Sum; 4] = [
    Sum {
        counts: (Table::Inodes, |pair| {
            let (ino, Inode { kind, links, .. }) = numbered(pair)?;
            let has_name = links > 0 && ino != Ino::ROOT.0;
            Some((ino, if kind == Kind::Directory { has_name.into() } else { links.into() }))
        }),
        parts: (Table::Names, |pair| numbered(pair).map(|(_, Entry { ino, .. })| (ino.0, 1))),
        index: Index::None,
        unit: "names",
    },
    Sum {
        counts: (Table::Inodes, |pair| {
            let (ino, Inode { kind, links, .. }) = numbered(pair)?;
            (kind == Kind::Directory).then_some((ino, links.saturating_sub(2).into()))
        }),
        parts: (Table::Names, |pair| {
            let (directory, Entry { kind, .. }) = numbered(pair)?;
            (kind == Kind::Directory).then_some((directory, 1))
        }),
        index: Index::Prefix,
        unit: "subdirectories",
    },
    Sum {
        counts: (Table::Inodes, |pair| {
            numbered(pair).map(|(ino, Inode { stored_bytes, .. })| (ino, stored_bytes))
        }),
        parts: (Table::Extents, |(key, value)| {
            Some((keys::parse::<1>(key).ok()?.0[0], extents::parse(key, value).ok()?.span.length))
        }),
        index: Index::Prefix,
        unit: "stored bytes",
    },
    Sum {
        counts: (Table::Summaries, |(key, value)| {
            Some((keys::parse::<1>(key).ok()?.0[0], parse_live_bytes(key, value).ok()?))
        }),
        parts: (Table::Extents, |(key, value)| {
            let span = extents::parse(key, value).ok()?.span;
            Some((span.segment.to_bits(), span.length))
        }),
        index: Index::References,
        unit: "live bytes",
    },
];

fn numbered<T: serde::de::DeserializeOwned>((key, value): &Pair) -> Option<(u64, T)> {
    Some((keys::parse::<1>(key).ok()?.0[0], decode(value)?))
}

pub(super) fn check(meta: &Meta) -> MetaResult<Vec<String>> {
    let mut errors = Vec::new();
    for sum in &SUMS {
        let (few, at_once) = if sum.index == Index::None { (0, usize::MAX) } else { (FEW, 1) };
        let mut suspects = sum.suspects(meta, |_| true)?;
        for _ in 1..PASSES {
            if suspects.len() > few {
                suspects = sum.suspects(meta, |number| suspects.binary_search(&number).is_ok())?;
            }
        }
        for suspects in suspects.chunks(at_once) {
            if errors.len() < MAX_ERRORS {
                errors.extend(meta.read(|map| sum.confirm(map, suspects))?);
            }
        }
    }
    Ok(errors)
}

impl Sum {
    /// Those `among` the counts that do not seem to fit their parts, in order.
    fn suspects(&self, meta: &Meta, among: impl Fn(u64) -> bool) -> MetaResult<Vec<u64>> {
        // It holds only what is not in balance, at two numbers each.
        let mut balances = BTreeMap::<u64, u64>::new();
        for ((table, term), is_part) in [(self.counts, false), (self.parts, true)] {
            Source::Changing(meta).for_each(table, [], |pair| {
                let Some((number, amount)) = term(pair).filter(|term| among(term.0)) else {
                    return;
                };
                let change = if is_part { amount.wrapping_neg() } else { amount };
                let balance = balances.remove(&number).unwrap_or(0).wrapping_add(change);
                balances.extend((balance != 0).then_some((number, balance)));
            })?;
        }
        Ok(balances.into_keys().collect())
    }

    fn confirm(&self, map: &dyn Map, suspects: &[u64]) -> MetaResult<Vec<String>> {
        if let (Index::References, &[segment]) = (&self.index, suspects)
            && shared::is_shared(map, SegmentId::from_bits(segment))?
        {
            return Ok(Vec::new());
        }
        let mut totals: BTreeMap<u64, u64> = suspects.iter().map(|&number| (number, 0)).collect();
        self.for_each_part(map, suspects, |pair| {
            if let Some((number, amount)) = self.parts.1(pair) {
                totals.entry(number).and_modify(|total| *total = total.saturating_add(amount));
            }
        })?;
        let key = |number: u64| self.counts.0.key([number]).to_vec();
        map.prefetch(&mut suspects.iter().copied().map(key))?;
        let mut errors = Vec::new();
        for (number, total) in totals {
            let record = map.get(&key(number))?.map(|value| (key(number), value));
            let count = record.as_ref().and_then(self.counts.1).map(|(_, count)| count);
            let (subject, count) = match (&self.index, count) {
                (Index::References, _) => {
                    (format!("segment {}", SegmentId::from_bits(number)), count.unwrap_or(0))
                }
                (_, Some(count)) => (format!("inode {number}"), count),
                // Whether records may be without their inode is for their own checks to say.
                (_, None) => continue,
            };
            if count != total {
                errors.push(format!("{subject} counts {count} {}, and has {total}", self.unit));
            }
        }
        Ok(errors)
    }

    fn for_each_part(
        &self,
        map: &dyn Map,
        numbers: &[u64],
        mut visit: impl FnMut(&Pair),
    ) -> MetaResult<()> {
        let (source, table) = (Source::Still(map), self.parts.0);
        match self.index {
            Index::None => source.for_each(table, [], visit),
            Index::Prefix => {
                numbers.iter().try_for_each(|&number| source.for_each(table, [number], &mut visit))
            }
            Index::References => numbers.iter().try_for_each(|&segment| {
                let mut extents = Vec::new();
                source.for_each(Table::References, [segment], |(key, _)| {
                    let key = keys::parse(key).map(|([_, ino, end], _)| table.key([ino, end]));
                    extents.extend(key.map(|key| key.to_vec()));
                })?;
                map.prefetch(&mut extents.iter().cloned())?;
                for key in extents {
                    map.get(&key)?.into_iter().for_each(|value| visit(&(key.clone(), value)));
                }
                Ok(())
            }),
        }
    }
}
