//! The repairs since the pool was opened, in bounded memory, for drawing.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Figures, Kind};

const MOST_POINTS: usize = 240;
/// Rates are means over so long.
const WINDOW: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(250);

/// Bytes by the racks that they went from and to.
type Sent = BTreeMap<(u16, u16), u64>;

pub(super) struct Timeline {
    /// When each began and ended, and the totals by its end.
    points: Vec<(Instant, Instant, Figures)>,
    /// What one point spans. It doubles whenever there are too many.
    step: Duration,
    recent: VecDeque<(Instant, Sent)>,
}

/// The totals as they were some time ago.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Point {
    pub seconds_ago: f64,
    pub figures: Figures,
}

/// Repair traffic between two racks.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Flow {
    pub from: u16,
    pub to: u16,
    pub bytes_per_second: u64,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { points: Vec::new(), step: TICK, recent: VecDeque::new() }
    }
}

impl Timeline {
    pub fn add(&mut self, kind: &Kind, figures: Figures, now: Instant) {
        if self.points.last().is_none_or(|(began, ..)| now - *began >= self.step) {
            self.points.push((now, now, self.points.last().map(|last| last.2).unwrap_or_default()));
        }
        if let Some((_, ended, totals)) = self.points.last_mut() {
            *ended = now;
            *totals += figures;
        }
        if self.points.len() > MOST_POINTS {
            let joined = |pair: &[(Instant, Instant, Figures)]| {
                let (_, ended, totals) = pair[pair.len() - 1];
                (pair[0].0, ended, totals)
            };
            (self.points, self.step) = (self.points.chunks(2).map(joined).collect(), 2 * self.step);
        }

        self.recent.retain(|(began, _)| now - *began < WINDOW);
        if self.recent.back().is_none_or(|(began, _)| now - *began >= TICK) {
            self.recent.push_back((now, Sent::new()));
        }
        let Some((_, sent)) = self.recent.back_mut() else { return };
        // The host counts what arrives as one figure. In a repair at the bound the parts are equal.
        for &helper in &kind.helper_racks {
            let part = figures.traffic.inter_rack_bytes / kind.helper_racks.len() as u64;
            *sent.entry((helper, kind.host_rack)).or_default() += part;
        }
    }

    /// The oldest first. Joined by straight lines, they are level where nothing was repaired.
    pub fn points(&self, now: Instant) -> Vec<Point> {
        let point =
            |when: Instant, figures| Point { seconds_ago: (now - when).as_secs_f64(), figures };
        let (mut before, mut points) = (Figures::default(), Vec::new());
        for &(began, ended, totals) in &self.points {
            points.extend([point(began, before), point(ended, totals)]);
            before = totals;
        }
        points
    }

    pub fn flows(&self, now: Instant) -> Vec<Flow> {
        let mut all = Sent::new();
        for (_, sent) in self.recent.iter().filter(|(began, _)| now - *began < WINDOW) {
            sent.iter().for_each(|(racks, bytes)| *all.entry(*racks).or_default() += bytes);
        }
        let flow =
            |((from, to), bytes)| Flow { from, to, bytes_per_second: bytes / WINDOW.as_secs() };
        all.into_iter().map(flow).collect()
    }
}

#[test]
fn a_day_of_repairs_keeps_its_totals_in_few_points_and_flows_end_with_it() {
    let (node, helper_racks) = (String::new(), vec![0, 2]);
    let kind = Kind { node, cause: super::Cause::Missing, scheme: "", helper_racks, host_rack: 1 };
    let (mut timeline, mut figures, start) =
        (Timeline::default(), Figures::default(), Instant::now());
    figures.traffic.inter_rack_bytes = 600;
    let at = |second| start + Duration::from_secs(second);
    (0..86_400).for_each(|second| timeline.add(&kind, figures, at(second)));
    let points = timeline.points(at(86_399));
    assert!(points.len() <= 2 * MOST_POINTS && points[0].seconds_ago == 86_399.0);
    assert_eq!(points[points.len() - 1].figures.traffic.inter_rack_bytes, 600 * 86_400);
    let flows = [0, 2].map(|from| Flow { from, to: 1, bytes_per_second: 300 });
    assert_eq!([86_399, 86_402].map(|second| timeline.flows(at(second))), [&flows[..], &[]]);
}
