//! When snapshots are taken, and how many are kept: `"24h 7d 4w"`.

use std::collections::BTreeSet;
use std::fmt;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

const UNITS: [(char, Period); 5] = [
    ('h', Period::Hour),
    ('d', Period::Day),
    ('w', Period::Week),
    ('m', Period::Month),
    ('y', Period::Year),
];
const MAX_KEPT: u16 = 1000;

/// For each period, of how many the first snapshot is kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Schedule(Vec<(u16, char, Period)>);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Period {
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Period {
    fn adjective(self) -> &'static str {
        match self {
            Self::Hour => "hourly",
            Self::Day => "daily",
            Self::Week => "weekly",
            Self::Month => "monthly",
            Self::Year => "yearly",
        }
    }

    /// The number of the one that holds a time. They go by UTC, and weeks start on Monday.
    fn around(self, time: Timestamp) -> i64 {
        let (date, days) = (TimeZone::UTC.to_datetime(time), time.as_second().div_euclid(86_400));
        match self {
            Self::Hour => time.as_second().div_euclid(3600),
            Self::Day => days,
            Self::Week => (days + 3).div_euclid(7),
            Self::Month => 12 * i64::from(date.year()) + i64::from(date.month()),
            Self::Year => date.year().into(),
        }
    }
}

impl Schedule {
    /// Whether a period has begun that has none of the `taken` snapshots.
    pub fn is_due(&self, taken: &[Timestamp], now: Timestamp) -> bool {
        let lacks =
            |period: Period| taken.iter().all(|&one| period.around(one) != period.around(now));
        self.0.iter().any(|&(.., period)| lacks(period))
    }

    /// Periods without a snapshot are not counted, so neither a long pause nor a clock that jumps
    /// ahead costs more than one. Those from the future stay, and push out none.
    pub fn kept(&self, taken: &[Timestamp], now: Timestamp) -> BTreeSet<Timestamp> {
        let (past, mut kept): (BTreeSet<_>, _) = taken.iter().partition(|&&one| one <= now);
        let past = Vec::from_iter(past);
        for &(count, _, period) in &self.0 {
            let periods = past.chunk_by(|&one, &next| period.around(one) == period.around(next));
            kept.extend(periods.rev().take(count.into()).map(|all| all[0]));
        }
        kept
    }
}

impl TryFrom<String> for Schedule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mut rules = Vec::<(u16, char, Period)>::new();
        for word in text.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
            let rule = |&(unit, period): &(char, Period)| {
                let count = word.to_ascii_lowercase().strip_suffix(unit)?.parse().ok()?;
                (1..=MAX_KEPT).contains(&count).then_some((count, unit, period))
            };
            let is_new = |new: &(u16, char, Period)| rules.iter().all(|old| old.2 != new.2);
            let rule = UNITS.iter().find_map(rule).filter(is_new).ok_or_else(|| {
                format!(
                    "{word:?} does not fit a schedule such as \"24h 7d 4w\": say once each, from 1 to \
                     {MAX_KEPT}, how many to keep of hours (h), days (d), weeks (w), months (m) or \
                     years (y)"
                )
            })?;
            rules.push(rule);
        }
        match rules.is_empty() {
            true => {
                Err("the schedule is empty; give one such as \"24h 7d 4w\", or delete the line"
                    .into())
            }
            false => Ok(Self(rules)),
        }
    }
}

/// In words, since `30m` is easily taken for minutes.
impl fmt::Display for Schedule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words =
            self.0.iter().map(|(count, _, period)| format!("{count} {}", period.adjective()));
        formatter.write_str(&Vec::from_iter(words).join(", "))
    }
}

impl From<Schedule> for String {
    fn from(schedule: Schedule) -> Self {
        let words = schedule.0.iter().map(|(count, unit, _)| format!("{count}{unit}"));
        Vec::from_iter(words).join(" ")
    }
}

#[test]
fn a_schedule_keeps_the_first_of_each_period_whatever_the_clock_does() {
    let schedule = Schedule::try_from("2h, 2D 2w".to_owned()).unwrap();
    let at = |text: &str| format!("2027-{text}:00Z").parse::<Timestamp>().unwrap();
    let mut taken = Vec::new();
    let mut run = |now: Timestamp| {
        taken.extend(schedule.is_due(&taken, now).then_some(now));
        taken = Vec::from_iter(schedule.kept(&taken, now));
        taken.clone()
    };
    let start = at("01-01T00:10").as_second();
    let halves = (0..48 * 19 + 20).map(|half| Timestamp::from_second(start + 1800 * half).unwrap());
    let usual =
        ["01-11T00:10", "01-18T00:10", "01-19T00:10", "01-20T00:10", "01-20T08:10", "01-20T09:10"];
    assert_eq!(halves.map(&mut run).last().unwrap(), usual.map(at));
    let ahead = ["01-18T00:10", "01-20T00:10", "01-20T09:10", "12-01T00:00"];
    assert_eq!(run(at("12-01T00:00")), ahead.map(at));
    let back = ["01-18T00:10", "01-20T00:10", "01-20T09:10", "01-20T10:00", "12-01T00:00"];
    assert_eq!(run(at("01-20T10:00")), back.map(at));
    for wrong in ["", "h", "0h", "1001d", "1h 2h", "24", "24 h", "15min", "-1d", "1é"] {
        assert!(Schedule::try_from(wrong.to_owned()).is_err(), "{wrong}");
    }
}
