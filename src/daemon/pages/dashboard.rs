//! The page: the state first, then the figures, then the detail.

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, html};

use super::{charts, racks};
use crate::daemon::Overview;

pub(super) fn page(overview: &Overview) -> Markup {
    let ((title, sentence), (class, sign)) = (overview.headline(), racks::look(overview.state));
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · rackfs" }
                link rel="stylesheet" href="page.css";
                script type="module" src="page.js" {}
            }
            body {
                p #silence role="alert" hidden {}
                main {
                    header .(class) {
                        span .sign aria-hidden="true" { (sign) }
                        div { h1 { (title) } p { (sentence) } }
                        p .about { b { "rackfs" } br; (overview.shape) }
                    }
                    section .figures { (figures(overview)) }
                    section .jobs {
                        @for (name, done, text) in overview.job_lines() {
                            label .card { b { (name) } progress value=(done) {} span { (text) } }
                        }
                    }
                    section .card.wide { h2 { "Racks" } (racks::all(overview)) }
                    section .card #flows { h2 { "Repair traffic now" } (charts::flows(&overview.flows)) }
                    section .card #history {
                        h2 { "Sent across racks since the mount" }
                        (charts::history(&overview.timeline))
                    }
                }
            }
        }
    }
}

fn figures(overview: &Overview) -> Markup {
    let ((margin, remark), repairs) = (overview.margin(), &overview.repairs);
    let size = |id, bytes: u64| html! { data #(id) value=(bytes) { (ByteSize(bytes)) } };
    let ratio = |id, bytes: u64| {
        html! { data #(id) value=(bytes) { (format!("{:.2}", repairs.per_repaired_byte(bytes))) } }
    };
    html! {
        div .card { h2 { "Safe to lose" } p .large #margin { (margin) } p { (remark) } }
        div .card {
            h2 { "Stored" }
            p .large { (size("live_bytes", overview.live_bytes)) }
            p { (size("free_bytes", overview.free_bytes)) " free" }
        }
        div .card {
            h2 { "Repaired" }
            p .large { (size("repaired_bytes", repairs.repaired_bytes)) }
            p { "over the pool’s life" }
        }
        div .card {
            h2 { "Traffic per byte repaired" }
            @if repairs.repaired_bytes > 0 {
                p .large { (ratio("inter_rack_bytes", repairs.traffic.inter_rack_bytes)) " bytes" }
                p {
                    "bound " (ratio("bound_bytes", repairs.bound_bytes))
                    ", Reed\u{2011}Solomon " (ratio("reed_solomon_bytes", repairs.reed_solomon_bytes))
                }
            } @else {
                p .large { "–" }
                p { "nothing has needed repair" }
            }
        }
    }
}
