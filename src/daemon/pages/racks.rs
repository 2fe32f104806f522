//! The racks and their disks: a row for each disk or, in a large pool, a small gauge.

use bytesize::ByteSize;
use maud::{Markup, html};

use crate::daemon::{Disk, Overview};
use crate::upkeep::Health;
use crate::words::count;

const MOST_ROWS: usize = 48;
const MOST_NAMED: usize = 12;

pub(super) fn all(overview: &Overview) -> Markup {
    let racks = overview.disks.chunk_by(|one, next| one.rack == next.rack);
    let mut troubled = Vec::from_iter(overview.disks.iter().filter(|disk| !is_sound(disk)));
    troubled.sort_by_key(|disk| disk.health != Health::Failed);
    html! {
        @if overview.disks.len() <= MOST_ROWS {
            div .racks { @for disks in racks { (in_rows(overview, disks)) } }
        } @else {
            p .troubled {
                @for disk in troubled.iter().take(MOST_NAMED) {
                    span .chip.(look(disk.health).0) { (disk.name) " " (state(disk)) }
                }
                span { (overview.disks.len() - troubled.len()) " of " (count(overview.disks.len(), "node")) " are fine." }
            }
            div .racks.dense { @for disks in racks { (in_gauges(overview, disks)) } }
            p .hint { "Each bar is a node, filled as far as its disk. ↑ sends repair traffic, ↓ receives it." }
        }
    }
}

/// The class that colours a state, and the sign that says the same without colour.
pub(super) fn look(health: Health) -> (&'static str, &'static str) {
    match health {
        Health::Healthy => ("good", "✓"),
        Health::Degraded => ("warn", "!"),
        Health::Failed => ("bad", "✕"),
    }
}

fn is_sound(disk: &Disk) -> bool {
    disk.health == Health::Healthy
}

fn state(disk: &Disk) -> Markup {
    html! { (look(disk.health).1) "\u{a0}" (disk.word) }
}

fn percent(disk: &Disk) -> u8 {
    (100.0 * disk.fill.unwrap_or(0.0)).round() as u8
}

fn details(disk: &Disk) -> String {
    let lack =
        (disk.missing_bytes > 0).then(|| format!(", lacks {}", ByteSize(disk.missing_bytes)));
    format!("{}: {}, {}% full{}", disk.name, disk.word, percent(disk), lack.unwrap_or_default())
}

fn in_rows(overview: &Overview, disks: &[Disk]) -> Markup {
    let [sent, received] = overview.traffic_of(disks[0].rack);
    html! {
        div .rack {
            h3 {
                "rack" (disks[0].rack)
                @if sent > 0 { span .traffic { "↑ sending" } }
                @if received > 0 { span .traffic { "↓ receiving" } }
            }
            @for disk in disks {
                div .disk.(look(disk.health).0) title=(details(disk)) data-node=(disk.name) {
                    span { (disk.name.rsplit('/').next().unwrap_or_default()) }
                    span .state { (state(disk)) }
                    progress max="100" value=(percent(disk)) aria-label="how full" {}
                    span .fill { @if disk.fill.is_some() { (percent(disk)) "% full" } }
                }
            }
        }
    }
}

fn in_gauges(overview: &Overview, disks: &[Disk]) -> Markup {
    const PITCH: usize = 14;
    let [sent, received] = overview.traffic_of(disks[0].rack);
    html! {
        div .rack.trouble[!disks.iter().all(is_sound)] {
            h3 {
                (disks[0].rack)
                span .traffic { @if sent > 0 { "↑" } @if received > 0 { "↓" } }
            }
            svg viewBox={ "0 0 " (PITCH * disks.len()) " 22" } width=(PITCH * disks.len()) height="22" {
                @for (index, disk) in disks.iter().enumerate() {
                    @let (x, height) = (PITCH * index + 1, 0.22 * f32::from(percent(disk)));
                    g .(look(disk.health).0) data-node=(disk.name) {
                        title { (details(disk)) }
                        rect .empty x=(x) width="12" height="22" rx="2" {}
                        @if is_sound(disk) {
                            rect .used x=(x) y=(22.0 - height) width="12" height=(height) rx="2" {}
                        } @else {
                            text x=(x + 6) y="16" { (look(disk.health).1) }
                        }
                    }
                }
            }
        }
    }
}
