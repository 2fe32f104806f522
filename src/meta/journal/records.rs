//! An ordered map of bytes for millions of small records. They lie in pages, since an allocation
//! and a place in a tree for each would take more memory than the records do.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::fence::Fence;
use super::page::{PAGE_BYTES, Page, Record};

/// A page that shrinks below this looks for a neighbour to join.
const SPARSE_BYTES: usize = PAGE_BYTES / 4;
/// Pages join only up to this, so that the next insertion does not part them again.
const JOINED_BYTES: usize = PAGE_BYTES * 3 / 4;
const FIRST_PAGE: &str = "the page with the empty fence is never removed";

pub(super) struct Records {
    /// Each lies under its *fence*, and has the keys from that up to the next fence.
    pages: BTreeMap<Fence, Page>,
    /// About the size of a snapshot.
    live_bytes: u64,
}

impl Default for Records {
    fn default() -> Self {
        Self { pages: [Default::default()].into(), live_bytes: 0 }
    }
}

impl Records {
    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.page_of(key).1.find(key).1
    }

    /// The records from the first whose key is not less than `key`.
    pub fn starting_at(&self, key: &[u8]) -> impl Iterator<Item = Record<'_>> {
        // Most scans end within their first page, and are spared the search for the second.
        let later = std::iter::once_with(move || self.pages_after(&Fence::at(key))).flatten();
        self.page_of(key).1.records_from(key).chain(later.flat_map(|(_, page)| page.records()))
    }

    /// Stores a value or, with none, removes the key. Returns the value that it had.
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Option<Vec<u8>> {
        let mut up_to_key = self.pages.range_mut(..=Fence::at(key));
        let (fence, page) = up_to_key.next_back().expect(FIRST_PAGE);
        let (place, old) = page.find(key);
        let (old, old_end) = (old.map(<[u8]>::to_vec), place.end);
        self.live_bytes += value.map_or(0, |value| snapshot_bytes((key, value)));
        self.live_bytes -= old.as_ref().map_or(0, |old| snapshot_bytes((key, old)));
        let end = page.replace(place, value.map(|value| (key, value)));
        if end < old_end && page.bytes() < SPARSE_BYTES {
            let fence = fence.clone();
            self.join_neighbours(&fence);
        } else if page.bytes() > PAGE_BYTES {
            // Most keys come in ascending order, so splitting after this one leaves full pages.
            let mut parts = Vec::new();
            split(page, end, &mut parts);
            let last = parts.into_iter().map(|part| self.insert(part)).max();
            // Keys that come in descending order would otherwise get a page each.
            last.inspect(|fence| self.join_next(fence));
        }
        old
    }

    fn page_of(&self, key: &[u8]) -> (&Fence, &Page) {
        self.pages.range(..=Fence::at(key)).next_back().expect(FIRST_PAGE)
    }

    fn pages_after(&self, fence: &Fence) -> impl Iterator<Item = (&Fence, &Page)> + use<'_> {
        self.pages.range((Excluded(fence), Unbounded))
    }

    /// Adds a page under its first key, which it returns.
    fn insert(&mut self, page: Page) -> Fence {
        let (first, _) = page.records().next().expect("a new page has a record");
        let fence = Fence::at(first);
        self.pages.insert(fence.clone(), page);
        fence
    }

    fn join_neighbours(&mut self, fence: &Fence) {
        self.join_next(fence);
        let before = self.pages.range(..fence).next_back();
        if let Some(before) = before.map(|(fence, _)| fence.clone()) {
            self.join_next(&before);
        }
    }

    /// Makes one page of that at `fence` and the next, if they are short enough or one is empty.
    fn join_next(&mut self, fence: &Fence) {
        let bytes = self.pages[fence].bytes();
        let fits = |next: &Page| bytes + next.bytes() <= JOINED_BYTES.max(bytes).max(next.bytes());
        let next = self.pages_after(fence).next().filter(|(_, next)| fits(next));
        if let Some(next) = next.map(|(fence, _)| fence.clone())
            && let Some(next) = self.pages.remove(&next)
        {
            self.pages.get_mut(fence).expect("it was just measured").join(next);
        }
    }
}

/// Takes `parts` off a page until none is too long, which leaves a large record by itself.
fn split(page: &mut Page, mut keep: usize, parts: &mut Vec<Page>) {
    while let Some(mut rest) = page.split(std::mem::take(&mut keep)) {
        split(&mut rest, 0, parts);
        parts.push(rest);
    }
}

fn snapshot_bytes((key, value): Record<'_>) -> u64 {
    (key.len() + value.len()) as u64 + 3
}

/// Fills page after page with records that come sorted, with no search for each.
#[derive(Default)]
pub(super) struct Loader {
    records: Records,
    /// Its keys are greater than all in `records`.
    open: Page,
    greatest: Vec<u8>,
}

impl Loader {
    /// Damaged input may be out of order or repeat a key, and the last value then counts.
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        if key <= &self.greatest[..] {
            self.close_page();
            self.records.set(key, Some(value));
            return;
        }
        if !self.open.has_room_for((key, value)) {
            self.close_page();
        }
        self.open.push((key, value));
        self.records.live_bytes += snapshot_bytes((key, value));
        key.clone_into(&mut self.greatest);
    }

    pub fn finish(mut self) -> Records {
        self.close_page();
        self.records
    }

    fn close_page(&mut self) {
        if self.open.bytes() > 0 {
            self.open.trim();
            self.records.insert(std::mem::take(&mut self.open));
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    type Model = BTreeMap<Vec<u8>, Vec<u8>>;

    /// Few enough to collide. Some are empty, prefixes of others, or longer than a page.
    fn key(rng: &mut Rng) -> Vec<u8> {
        let mut key: Vec<u8> = (0..rng.usize(..6)).map(|_| rng.u8(..4) * 85).collect();
        if rng.u8(..32) == 0 {
            key.resize([254, 255, 256, 2 * PAGE_BYTES][rng.usize(..4)], 7);
        }
        key
    }

    fn value(rng: &mut Rng) -> Vec<u8> {
        let mut value = match rng.u8(..64) {
            0 => vec![0; rng.usize(..70_000)],
            1..3 => vec![0; rng.usize(PAGE_BYTES / 2..PAGE_BYTES + 9)],
            3..6 => vec![0; rng.usize(253..258)],
            _ => vec![0; rng.usize(..60)],
        };
        rng.fill(&mut value);
        value
    }

    fn pairs(model: &Model) -> impl Iterator<Item = Record<'_>> {
        model.iter().map(|(key, value)| (&key[..], &value[..]))
    }

    fn assert_matches(records: &Records, model: &Model) {
        assert!(records.starting_at(&[]).eq(pairs(model)));
        assert_eq!(records.live_bytes(), pairs(model).map(snapshot_bytes).sum::<u64>());
        for (fence, page) in &records.pages {
            assert!(page.bytes() <= PAGE_BYTES || page.records().count() == 1);
            assert!(page.bytes() > 0 || *fence == Fence::default());
            assert!(page.has_exact_fit());
            assert!(page.records().all(|(key, _)| records.page_of(key).0 == fence));
        }
    }

    #[test]
    fn records_match_a_plain_map_whatever_was_loaded_and_changed() {
        for seed in 0..24 {
            println!("seed {seed}");
            let rng = &mut Rng::with_seed(seed);
            let mut input: Vec<_> = (0..rng.usize(..600)).map(|_| (key(rng), value(rng))).collect();
            let sorted = [0, input.len() / 2, input.len()][seed as usize % 3];
            input[..sorted].sort_by(|a, b| a.0.cmp(&b.0));
            let mut loader = Loader::default();
            input.iter().for_each(|(key, value)| loader.add(key, value));
            let (mut records, mut model) = (loader.finish(), Model::new());
            model.extend(input);
            for deletions_in_16 in [2, 8, 15, 4] {
                assert_matches(&records, &model);
                for _ in 0..1000 {
                    let (changed, probe) = (key(rng), key(rng));
                    let value = (rng.u8(..16) >= deletions_in_16).then(|| value(rng));
                    let old = records.set(&changed, value.as_deref());
                    match value {
                        Some(value) => assert_eq!(old, model.insert(changed, value)),
                        None => assert_eq!(old, model.remove(&changed)),
                    }
                    assert_eq!(records.get(&probe), model.get(&probe).map(|value| &value[..]));
                    let expected = model.range(probe.clone()..).take(40);
                    let expected = expected.map(|(key, value)| (&key[..], &value[..]));
                    assert!(records.starting_at(&probe).take(40).eq(expected));
                }
            }
            assert_matches(&records, &model);
            let mut keys: Vec<_> = model.into_keys().collect();
            rng.shuffle(&mut keys);
            assert!(keys.iter().all(|key| records.set(key, None).is_some()));
            assert_matches(&records, &Model::new());
        }
    }

    #[test]
    fn pages_stay_well_filled_in_any_order_of_insertion_and_deletion() {
        let ascending: Vec<u32> = (0..20_000).collect();
        let descending = ascending.iter().rev().copied().collect();
        let after_a_full_page = (0..39).chain((39..20_000).rev()).collect();
        let mut shuffled = ascending.clone();
        Rng::with_seed(1).shuffle(&mut shuffled);
        let percent_full = |records: &Records| {
            let bytes: usize = records.pages.values().map(Page::bytes).sum();
            100 * bytes / (records.pages.len() * PAGE_BYTES)
        };
        for (order, least) in
            [(ascending, 90), (descending, 45), (after_a_full_page, 45), (shuffled, 55)]
        {
            let mut records = Records::default();
            records.set(b"the next table", Some(b""));
            for number in &order {
                records.set(&number.to_be_bytes(), Some(&[0; 20]));
            }
            assert!(percent_full(&records) >= least, "{} < {least}", percent_full(&records));
            for number in order.iter().filter(|&number| number % 50 != 0) {
                records.set(&number.to_be_bytes(), None);
            }
            assert!(percent_full(&records) >= 25, "{} after deleting", percent_full(&records));
        }
    }
}
