//! That the summaries fit the layouts, and the lists and totals the summaries.

use super::{Source, or_malformed};
use crate::meta::keys::Table;
use crate::meta::summaries::{Size, Totals, parse};
use crate::meta::totals::parse_entry;
use crate::meta::{Map, Meta, MetaResult};
use crate::rack::SegmentId;

type Finding = MetaResult<Option<String>>;

pub(super) fn check(meta: &Meta) -> MetaResult<Vec<String>> {
    let mut errors = Vec::new();
    if !meta.read(|map| map.are_all_summarised())? {
        return Ok(errors);
    }
    meta.walk_segments(None, |page| -> MetaResult<bool> {
        let ids: Vec<_> = page.iter().map(|segment| segment.id).collect();
        errors.extend(meta.read(|map| check_page(map, &ids))?);
        Ok(true)
    })?;
    let mut entries = Vec::new();
    Source::Changing(meta).for_each(Table::Lists, [], |(key, _)| entries.push(key.clone()))?;
    for key in entries {
        errors.extend(meta.read(|map| or_malformed(check_entry(map, &key)))?);
    }
    errors.extend(meta.read(|map| or_malformed(check_totals(map)))?);
    errors.extend(meta.read(|map| or_malformed(check_holdings(map)))?);
    Ok(errors)
}

fn check_page(map: &dyn Map, ids: &[SegmentId]) -> MetaResult<Vec<String>> {
    let keys = |id: &SegmentId| {
        [Table::Segments, Table::Summaries].map(|one| one.key([id.to_bits()]).to_vec())
    };
    map.prefetch(&mut ids.iter().flat_map(keys))?;
    ids.iter().filter_map(|&id| or_malformed(check_segment(map, id)).transpose()).collect()
}

fn check_segment(map: &dyn Map, id: SegmentId) -> Finding {
    let Some(layout) = map.layout(id)? else { return Ok(None) };
    let (summary, is_counted) = map.summary_as_counted(id)?;
    if !is_counted || summary.size != Size::of(&layout) {
        return Ok(Some(format!("the summary of segment {id} does not fit its layout")));
    }
    for list in summary.lists() {
        if map.get(&list.key(id))?.is_none() {
            return Ok(Some(format!("segment {id} is missing from the list {list:?}")));
        }
    }
    Ok(None)
}

fn check_entry(map: &dyn Map, key: &[u8]) -> Finding {
    let id = parse_entry(key)?;
    let (summary, is_counted) = map.summary_as_counted(id)?;
    let belongs = is_counted && summary.lists().iter().any(|list| *list.key(id) == *key);
    Ok((!belongs && map.get(key)?.is_some()).then(|| format!("segment {id} is on a wrong list")))
}

fn check_totals(map: &dyn Map) -> Finding {
    let mut sum = Totals::default();
    Source::Still(map).for_each(Table::Summaries, [], |(key, value)| {
        if let Ok(Ok(summary)) = parse(key, value) {
            sum = sum.plus(summary.totals());
        }
    })?;
    Ok((sum != map.stored_totals()?).then(|| "the totals are not those of the segments".into()))
}

fn check_holdings(map: &dyn Map) -> Finding {
    let is_right = map.stored_holdings()? == map.add_up_layouts(|layout| layout.closed)?;
    Ok((!is_right).then(|| "the nodes' holdings are not those of the segments".into()))
}
