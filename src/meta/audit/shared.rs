//! That slices count their holders, and that versions and their index agree.

use std::collections::{BTreeMap, BTreeSet};

use super::{MAX_ERRORS, Source, or_malformed};
use crate::meta::keys::{self, Table};
use crate::meta::snapshots::{SAVED_TABLES, Version};
use crate::meta::{Ino, Map, Meta, MetaError, MetaResult, slices};
use crate::rack::{SegmentId, crc32c};
use crate::store::Span;

pub(super) fn check(meta: &Meta) -> MetaResult<Vec<String>> {
    let mut segments = BTreeSet::new();
    for table in [Table::Slices, Table::Forwarded] {
        Source::Changing(meta).for_each(table, [], |(key, _)| {
            segments.extend(keys::parse(key).map(|([id], _)| SegmentId::from_bits(id)));
        })?;
    }
    let mut errors = Vec::new();
    for id in segments {
        errors.extend(meta.read(|map| or_malformed(check_segment(map, id)))?);
    }
    // Only what seems wrong is added up again within one read.
    if !check_versions(Source::Changing(meta))?.is_empty() {
        errors.extend(meta.read(|map| check_versions(Source::Still(map)))?);
    }
    Ok(errors)
}

/// Whether its live bytes are other than the sum of its extents, and are checked here.
pub(super) fn is_shared(map: &dyn Map, id: SegmentId) -> MetaResult<bool> {
    let slices = Table::Slices.key([id.to_bits()]);
    Ok(map.has_forwards(id)? || !map.scan_under(&slices, &slices, 1)?.is_empty())
}

fn check_segment(map: &dyn Map, id: SegmentId) -> MetaResult<Option<String>> {
    // At each offset, how the count of these changes: extents, slices, their files, forwards.
    let mut steps: BTreeMap<u64, [i128; 4]> = BTreeMap::new();
    let mut add = |offset: u64, end: u64, counts: [i128; 4]| {
        for (at, sign) in [(offset, 1), (end, -1)] {
            let step = steps.entry(at).or_default();
            step.iter_mut().zip(counts).for_each(|(step, count)| *step += sign * count);
        }
    };
    for (_, extent) in map.extents_in(id)? {
        add(extent.span.offset, extent.span.end(), [1, 0, 0, 0]);
    }
    for slice in map.slices(id, 0..u64::MAX, usize::MAX)? {
        add(slice.span.offset, slice.span.end(), [0, 1, slice.holders.files.into(), 0]);
    }
    for forward in map.extents(Ino::forwards_of(id), 0..u64::MAX, usize::MAX)? {
        add(forward.start, forward.end(), [0, 0, 0, 1]);
    }
    let (mut counts, mut live_bytes) = ([0; 4], 0);
    for ((offset, step), end) in steps.iter().zip(steps.keys().skip(1)) {
        counts.iter_mut().zip(step).for_each(|(count, step)| *count += step);
        let [extents, slices, files, forwards] = counts;
        let is_held = extents + slices > 0;
        if extents != if slices > 0 { files } else { extents.min(1) } {
            return Ok(Some(format!("segment {id} miscounts the holders of its byte {offset}")));
        }
        if forwards > 0 && !is_held {
            return Ok(Some(format!("segment {id} forwards its byte {offset} for nobody")));
        }
        live_bytes += if is_held && forwards == 0 { end - offset } else { 0 };
    }
    let count = map.summary(id)?.live_bytes;
    Ok((count != live_bytes)
        .then(|| format!("segment {id} counts {count} live bytes, and has {live_bytes}")))
}

fn check_versions(source: Source<'_>) -> MetaResult<Vec<String>> {
    let (mut errors, mut index, mut snapshot_bytes) = (Vec::new(), 0_u64, 0_u64);
    let mut note = |checked: MetaResult<()>| {
        if let Err(MetaError::Inconsistent(problem)) = checked
            && errors.len() < MAX_ERRORS
        {
            errors.push(problem);
        }
    };
    // Sums of offsets and of their squares, which differ if other bytes are counted.
    let mut balances: BTreeMap<SegmentId, [u64; 2]> = BTreeMap::new();
    let mut weigh = |span: Span, times: u64| {
        let weights = [span.length, span.length.wrapping_mul(span.offset + span.end())];
        let sums = balances.entry(span.segment).or_default().iter_mut().zip(weights);
        sums.for_each(|(sum, weight)| *sum = sum.wrapping_add(weight.wrapping_mul(times)));
    };
    for table in SAVED_TABLES {
        source.for_each_version(table, |version| {
            note(version.and_then(|version: Version| {
                index = index.wrapping_add(crc32c(&version.index_entry()).into());
                version.extent().map(|extent| extent.iter().for_each(|one| weigh(one.span, 1)))
            }));
        })?;
    }
    source
        .for_each(Table::Changes, [], |(key, _)| index = index.wrapping_sub(crc32c(key).into()))?;
    source.for_each(Table::Slices, [], |(key, value)| {
        note(slices::parse(key, value).map(|slice| {
            snapshot_bytes = snapshot_bytes.saturating_add(slice.snapshot_bytes());
            weigh(slice.span, slice.holders.snapshots.wrapping_neg());
        }));
    })?;
    let total = match source {
        Source::Changing(meta) => meta.read(|map| map.snapshot_bytes()),
        Source::Still(map) => map.snapshot_bytes(),
    };
    note(total.as_ref().map(drop).map_err(Clone::clone));
    let unbalanced = balances.iter().filter(|(_, sums)| **sums != [0; 2]).take(MAX_ERRORS);
    errors.extend(unbalanced.map(|(id, _)| format!("segment {id} miscounts what snapshots hold")));
    errors.extend((index != 0).then(|| "the snapshots' index does not fit their records".into()));
    if total.is_ok_and(|total| total != snapshot_bytes) {
        errors.push("the total of what only snapshots hold is not that of the segments".into());
    }
    Ok(errors)
}
