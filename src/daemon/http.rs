//! An HTTP server that cannot harm the mount: whatever its clients do, they get a bounded share
//! of its memory, descriptors and threads. What the pages say is the caller's business.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

const MAX_CONNECTIONS: usize = 64;
/// For a request's line and headers. Its body is never read.
const MAX_REQUEST_BYTES: usize = 32 << 10;
const MAX_PAGES_AT_ONCE: usize = 2;
const REQUEST_TIME: Duration = Duration::from_secs(5);
const PAGE_TIME: Duration = Duration::from_secs(45);
/// From accepting a connection until the last byte of its one answer has been taken.
const CONNECTION_TIME: Duration = Duration::from_secs(60);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);

pub(super) struct Page {
    pub status: StatusCode,
    pub content_type: &'static str,
    pub body: Bytes,
}

impl Page {
    /// One line for a person to read.
    pub fn message(status: StatusCode, line: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n").into() }
    }
}

struct Site {
    render: Box<dyn Fn(&Parts) -> Page + Send + Sync>,
    turns: Arc<Semaphore>,
}

/// Serves on a thread of its own until the process ends. `render` may block.
pub(super) fn serve(
    listener: TcpListener,
    render: impl Fn(&Parts) -> Page + Send + Sync + 'static,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let turns = Arc::new(Semaphore::new(MAX_PAGES_AT_ONCE));
    let site = Arc::new(Site { render: Box::new(render), turns });
    thread::Builder::new()
        .name("http".into())
        .spawn(move || runtime.block_on(site.run(listener)))?;
    Ok(())
}

impl Site {
    async fn run(self: Arc<Self>, listener: tokio::net::TcpListener) {
        let mut connections = VecDeque::<JoinHandle<_>>::new();
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                continue;
            };
            connections.retain(|connection| !connection.is_finished());
            // The oldest gives way, so that clients which only linger cannot shut others out.
            if connections.len() >= MAX_CONNECTIONS
                && let Some(oldest) = connections.pop_front()
            {
                oldest.abort();
                oldest.await.ok();
            }
            let conversation = timeout(CONNECTION_TIME, Arc::clone(&self).converse(stream));
            connections.push_back(tokio::spawn(conversation));
        }
    }

    async fn converse(self: Arc<Self>, stream: TcpStream) -> hyper::Result<()> {
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIME)
            .max_buf_size(MAX_REQUEST_BYTES)
            .keep_alive(false)
            .half_close(true)
            .serve_connection(
                TokioIo::new(stream),
                service_fn(move |request| Arc::clone(&self).answer(request)),
            )
            .await
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let page = timeout(PAGE_TIME, self.page(request.into_parts().0)).await.ok().flatten();
        let page = page.unwrap_or_else(|| {
            Page::message(StatusCode::SERVICE_UNAVAILABLE, "the pool did not answer in time")
        });
        let mut response = Response::new(Full::new(page.body));
        *response.status_mut() = page.status;
        for (name, value) in [
            (CONTENT_TYPE, page.content_type),
            (CACHE_CONTROL, "no-store"),
            (CONTENT_SECURITY_POLICY, "default-src 'self'"),
        ] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        Ok(response)
    }

    async fn page(self: Arc<Self>, request: Parts) -> Option<Page> {
        // The turn goes with the work, which outlasts a client that gives up.
        let turn = Arc::clone(&self.turns).acquire_owned().await.ok()?;
        let render = move || {
            let _turn = turn;
            (self.render)(&request)
        };
        spawn_blocking(render).await.ok()
    }
}
