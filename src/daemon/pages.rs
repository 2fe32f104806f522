//! What a mount shows at its `metrics` address.

use hyper::{StatusCode, Uri};

use super::http::Page;
use super::{Daemon, metrics};

pub(super) fn render(daemon: &Daemon, uri: &Uri) -> Page {
    let page = match uri.path() {
        "/" | "/metrics" => metrics::render(daemon).map(|text| Page {
            status: StatusCode::OK,
            content_type: metrics::CONTENT_TYPE,
            body: text.into(),
        }),
        _ => Ok(Page::message(StatusCode::NOT_FOUND, "the metrics are at /metrics")),
    };
    page.unwrap_or_else(|error| {
        Page::message(StatusCode::INTERNAL_SERVER_ERROR, &format!("{error:#}"))
    })
}
