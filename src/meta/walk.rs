//! Reading whole tables, a page at a time.

use super::keys::{Table, successor};
use super::snapshots::Version;
use super::{Extent, Ino, Map, Meta, MetaResult, Pair, keys};

pub(super) const PAGE: usize = 2048;

/// Where pages come from: each from a moment of its own, or all from one.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Changing(&'a Meta),
    Still(&'a dyn Map),
}

impl Source<'_> {
    /// Visits the records whose keys start with a table's letter and these numbers.
    pub fn for_each<const N: usize>(
        self,
        table: Table,
        numbers: [u64; N],
        visit: impl FnMut(&Pair),
    ) -> MetaResult<()> {
        let all = table.key(numbers);
        self.for_each_between(all.to_vec(), &all.after_all(), visit)
    }

    /// Visits the earlier versions of a table's records.
    pub fn for_each_version(
        self,
        table: Table,
        mut visit: impl FnMut(MetaResult<Version>),
    ) -> MetaResult<()> {
        let capital = (table as u8).to_ascii_uppercase();
        let visit = |(key, value): &Pair| visit(Version::parse(key, value));
        self.for_each_between(vec![capital], &[capital + 1], visit)
    }

    fn for_each_between(
        self,
        mut from: Vec<u8>,
        end: &[u8],
        mut visit: impl FnMut(&Pair),
    ) -> MetaResult<()> {
        loop {
            let scan = |map: &dyn Map| map.scan(&from..end, PAGE);
            let page = match self {
                Self::Changing(meta) => meta.read(scan),
                Self::Still(map) => scan(map),
            }?;
            page.iter().for_each(&mut visit);
            let Some((last, _)) = page.get(PAGE - 1) else { return Ok(()) };
            from = successor(last);
        }
    }
}

impl Meta {
    /// Visits the extents that only snapshots have.
    pub fn for_each_saved_extent(&self, mut visit: impl FnMut(Ino, Extent)) -> MetaResult<()> {
        Source::Changing(self).for_each_version(Table::Extents, |version| {
            if let Ok(version) = version
                && let (Ok(([ino], _)), Ok(Some(extent))) =
                    (keys::parse(&version.key), version.extent())
            {
                visit(Ino(ino), extent);
            }
        })
    }
}
