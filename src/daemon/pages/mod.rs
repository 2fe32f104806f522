//! What a mount shows at its `metrics` address. The page is drawn here, and its script only
//! fetches it again.

mod charts;
mod dashboard;
mod racks;

use hyper::StatusCode;
use hyper::header::ACCEPT;
use hyper::http::request::Parts;

use super::http::Page;
use super::{Daemon, Overview, metrics};

pub(super) fn render(daemon: &Daemon, request: &Parts) -> Page {
    let found = |content_type, body: String| Page {
        status: StatusCode::OK,
        content_type,
        body: body.into(),
    };
    let accepted = request.headers.get(ACCEPT).and_then(|value| value.to_str().ok());
    let page = match request.uri.path() {
        // All others get the metrics here, as scrapers that were set up for 0.1 expect.
        "/" if accepted.is_some_and(|types| types.contains("text/html")) => Overview::of(daemon)
            .map(|overview| found("text/html; charset=utf-8", dashboard::page(&overview).into()))
            .map_err(Into::into),
        "/" | "/metrics" => metrics::render(daemon).map(|text| found(metrics::CONTENT_TYPE, text)),
        "/page.css" => Ok(found("text/css; charset=utf-8", include_str!("page.css").into())),
        "/page.js" => Ok(found("text/javascript; charset=utf-8", include_str!("page.js").into())),
        _ => Ok(Page::message(
            StatusCode::NOT_FOUND,
            "the page is at /, and the metrics at /metrics",
        )),
    };
    // The error itself could name a path or a database.
    page.unwrap_or_else(|_| {
        let line = "the pool cannot be read; `rackfs status` says why";
        Page::message(StatusCode::INTERNAL_SERVER_ERROR, line)
    })
}
