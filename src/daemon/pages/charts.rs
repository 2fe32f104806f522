//! The two drawings: who is sending to whom, and what that has come to.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use maud::{Markup, html};

use crate::store::{Figures, Flow, Point};
use crate::words::duration;

const WIDTH: f64 = 440.0;
const HEIGHT: f64 = 190.0;
/// On either side. Any more racks share the last box.
const MOST_BOXES: usize = 4;
const BOX_WIDTH: f64 = 112.0;

/// The racks on one side, each with its bytes a second, the busiest first.
struct Side(Vec<(u16, u64)>);

impl Side {
    fn of(flows: &[Flow], end: fn(&Flow) -> u16) -> Self {
        let mut rates = BTreeMap::<u16, u64>::new();
        flows.iter().for_each(|flow| *rates.entry(end(flow)).or_default() += flow.bytes_per_second);
        let mut racks = Vec::from_iter(rates);
        racks.sort_by_key(|&(_, rate)| std::cmp::Reverse(rate));
        Self(racks)
    }

    fn boxes(&self) -> usize {
        self.0.len().min(MOST_BOXES)
    }

    fn box_of(&self, rack: u16) -> usize {
        self.0.iter().position(|one| one.0 == rack).unwrap_or(0).min(MOST_BOXES - 1)
    }

    fn middle(&self, index: usize) -> f64 {
        HEIGHT * (index as f64 + 0.5) / self.boxes() as f64
    }

    fn draw(&self, x: f64, verb: &str) -> Markup {
        html! {
            @for index in 0..self.boxes() {
                @let racks = if index + 1 == MOST_BOXES { &self.0[index..] } else { &self.0[index..=index] };
                @let (y, centre) = (self.middle(index), x + BOX_WIDTH / 2.0);
                rect .box x=(x) y=(y - 20.0) width=(BOX_WIDTH) height="40" rx="6" {}
                text .name x=(centre) y=(y - 3.0) {
                    @if let [(rack, _)] = racks { "rack" (rack) } @else { (racks.len()) " other racks" }
                }
                text .rate x=(centre) y=(y + 13.0) {
                    (verb) " " (ByteSize(racks.iter().map(|one| one.1).sum())) "/s"
                }
            }
        }
    }
}

pub(super) fn flows(flows: &[Flow]) -> Markup {
    if flows.is_empty() {
        return html! { p .quiet { "Nothing is being repaired." } };
    }
    let (senders, receivers) = (Side::of(flows, |flow| flow.from), Side::of(flows, |flow| flow.to));
    let mut links = BTreeMap::<_, u64>::new();
    for flow in flows {
        let ends = (senders.box_of(flow.from), receivers.box_of(flow.to));
        *links.entry(ends).or_default() += flow.bytes_per_second;
    }
    let most = links.values().copied().max().unwrap_or(0).max(1) as f64;
    let (left, middle, right) = (BOX_WIDTH, WIDTH / 2.0, WIDTH - BOX_WIDTH - 12.0);
    html! {
        svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } {
            @for ((from, to), rate) in links {
                @let (start, end) = (senders.middle(from), receivers.middle(to));
                path .flow stroke-width=(format!("{:.1}", 1.5 + 4.5 * rate as f64 / most))
                    d=(format!("M{left} {start:.1} C{middle} {start:.1} {middle} {end:.1} {right} {end:.1}")) {}
            }
            @for end in (0..receivers.boxes()).map(|index| receivers.middle(index)) {
                path .arrow d=(format!("M{right} {end:.1} m-2 -9 l14 9 l-14 9z")) {}
            }
            (senders.draw(1.0, "↑"))
            (receivers.draw(WIDTH - BOX_WIDTH - 1.0, "↓"))
        }
    }
}

pub(super) fn history(points: &[Point]) -> Markup {
    const PLOT: [f64; 2] = [WIDTH - 130.0, HEIGHT - 22.0];
    let (Some(first), Some(last)) = (points.first(), points.last()) else {
        return html! { p .quiet { "There have been no repairs." } };
    };
    let [sent, bound, plain]: [fn(&Figures) -> u64; 3] =
        [|all| all.traffic.inter_rack_bytes, |all| all.bound_bytes, |all| all.reed_solomon_bytes];
    let most = sent(&last.figures).max(plain(&last.figures)).max(1) as f64;
    let y = |bytes: u64| PLOT[1] - (PLOT[1] - 14.0) * bytes as f64 / most;
    let span = first.seconds_ago.max(1.0);
    let line = |figure: fn(&Figures) -> u64| {
        let corner = |Point { seconds_ago, figures }: &Point| {
            format!("{:.1},{:.1} ", PLOT[0] * (1.0 - seconds_ago / span), y(figure(figures)))
        };
        String::from_iter(points.iter().chain([&Point { seconds_ago: 0.0, ..*last }]).map(corner))
    };
    // The labels keep their order, and their distance where lines meet.
    let upper = y(plain(&last.figures)).min(PLOT[1] - 70.0);
    let middle = (y(sent(&last.figures)) - 8.0).clamp(upper + 34.0, PLOT[1] - 34.0);
    let series = [
        ("plain", "Reed-Solomon would", plain, upper),
        ("sent", "rackfs sent", sent, middle),
        ("bound", "the least possible", bound, middle + 34.0),
    ];
    html! {
        svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } {
            path .axis d={ "M0 " (PLOT[1]) "h" (PLOT[0]) } {}
            text .rate.start x="0" y=(HEIGHT - 4.0) { (duration(span)) " ago" }
            text .rate.end x=(PLOT[0]) y=(HEIGHT - 4.0) { "now" }
            @for (class, name, figure, height) in series {
                g .series.(class) {
                    polyline points=(line(figure)) {}
                    text x=(PLOT[0] + 8.0) y=(height) { (name) }
                    text .name x=(PLOT[0] + 8.0) y=(height + 15.0) { (ByteSize(figure(&last.figures))) }
                }
            }
        }
    }
}
