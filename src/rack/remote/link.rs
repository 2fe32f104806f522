//! The connection to one server, which notices silence and comes back by itself.
//!
//! Pings tell a server that is out of reach from one that is only busy, and do so within one node
//! timeout however long a call may take. From then on calls fail at once, so that a lost rack is
//! waited for only once, while a task of its own keeps dialling.

use std::error::Error;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::Context;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tower::ServiceExt;

use super::proto::rack_client::RackClient;
use super::proto::reply::Answer;
use super::proto::request::Operation;
use super::proto::{Empty, Request};
use super::socket::Socket;
use super::wire::required;
use super::{
    CONNECTION_WINDOW_BYTES, FRAME_BYTES, HostPort, Keys, MAX_STRIPE_BYTES, STREAM_WINDOW_BYTES,
};
use crate::rack::pending::RUNTIME;
use crate::rack::{RackError, RackResult};
use crate::rarely::Rarely;

/// A failure this quick, such as a refused connection, is cheap enough for every call to find.
const PROMPT_FAILURE: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_mins(1);
const REDIAL_INTERVAL: Duration = Duration::from_millis(100);
/// Between the attempts at a server that sheds load.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub(super) struct Link {
    pub address: HostPort,
    version: u32,
    rack: u16,
    node_timeout: Duration,
    endpoint: Endpoint,
    /// The channel, or why the server counts as lost.
    state: watch::Sender<RackResult<Channel>>,
    warning: Rarely,
}

impl Link {
    /// Dials nothing until the first call.
    pub fn new(
        version: u32,
        address: &HostPort,
        keys: &Keys,
        rack: u16,
        node_timeout: Duration,
    ) -> anyhow::Result<Arc<Self>> {
        let endpoint = Endpoint::from_shared(format!("https://{address}"))
            .and_then(|to| to.tls_config(keys.for_client(&address.host).timeout(node_timeout / 2)))
            .with_context(|| format!("cannot dial {address}"))?
            .connect_timeout(node_timeout / 2)
            .http2_keep_alive_interval(node_timeout / 8)
            .keep_alive_timeout(node_timeout * 3 / 4)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        let _runtime = RUNTIME.enter();
        let state = watch::Sender::new(Ok(dial(&endpoint)));
        let (address, warning) = (address.clone(), Rarely::new(WARNING_INTERVAL));
        Ok(Arc::new(Self { address, version, rack, node_timeout, endpoint, state, warning }))
    }

    pub async fn call(self: &Arc<Self>, operation: Operation) -> RackResult<Answer> {
        let (started, mut state) = (Instant::now(), self.state.subscribe());
        let channel = state.borrow_and_update().clone()?;
        let answer = tokio::select! {
            answer = self.exchange(channel, operation) => answer,
            _ = state.changed() => Err(self.no_answer("the connection was lost")),
        };
        match answer {
            Ok(Answer::Error(error)) => Err(error.into()),
            Err(error @ RackError::NoAnswer(_)) if started.elapsed() > PROMPT_FAILURE => {
                self.give_up(&error);
                Err(error)
            }
            answer => answer,
        }
    }

    async fn exchange(&self, channel: Channel, operation: Operation) -> RackResult<Answer> {
        // Each deadline outlasts those of the calls that the server makes for it, so that a hung
        // disk or a lost helper is blamed rather than the rack that was waiting for it.
        let deadline = match operation {
            Operation::Repair(_) => self.node_timeout * 5,
            Operation::Sums(_) => self.node_timeout * 3,
            _ => self.node_timeout * 2,
        };
        let request = Request {
            version: self.version,
            rack: self.rack.into(),
            node_timeout_ms: self.node_timeout.as_millis() as u32,
            operation: Some(operation),
        };
        let mut client = RackClient::new(channel).max_decoding_message_size(MAX_STRIPE_BYTES);
        let until_taken = async {
            let mut pause = SHORTEST_PAUSE;
            loop {
                match client.call(request.clone()).await {
                    // It has refused the call unread, so asking again is safe.
                    Err(status) if status.code() == Code::ResourceExhausted => {
                        self.warn_rarely("it has too many calls, so some must wait");
                    }
                    reply => return reply,
                }
                sleep(pause.mul_f32(0.5 + fastrand::f32())).await;
                pause = LONGEST_PAUSE.min(2 * pause);
            }
        };
        match timeout(deadline, until_taken).await {
            Ok(Ok(reply)) => required(reply.into_inner().answer),
            Ok(Err(status)) => Err(self.explain(&status)),
            // The pings would have ended the call by now if the server were gone.
            Err(_) => Err(RackError::Overdue(format!(
                "the server at {} is too busy to answer within {deadline:?}",
                self.address
            ))),
        }
    }

    /// Logs a trouble of the server's that every stripe would otherwise repeat.
    pub fn warn_rarely(&self, trouble: &str) {
        if self.warning.is_due() {
            log::warn!("the server at {}: {trouble}", self.address);
        }
    }

    /// Ends the calls in flight, and fails later ones until the server answers again.
    fn give_up(self: &Arc<Self>, error: &RackError) {
        let lose = |state: &mut RackResult<Channel>| {
            state.is_ok() && std::mem::replace(state, Err(error.clone())).is_ok()
        };
        if self.state.send_if_modified(lose) {
            RUNTIME.spawn(redial(Arc::downgrade(self)));
        }
    }

    fn explain(&self, status: &Status) -> RackError {
        let causes = std::iter::successors(status.source(), |&cause| cause.source());
        let cause = causes.last().map_or_else(|| status.message().into(), ToString::to_string);
        match status.code() {
            Code::InvalidArgument | Code::OutOfRange => RackError::Invalid(cause),
            _ if cause.contains("certificate") || cause.contains("fatal alert") => {
                self.no_answer(&format!("{cause}; give both machines the same pool's keys"))
            }
            _ => self.no_answer(&cause),
        }
    }

    fn no_answer(&self, cause: &str) -> RackError {
        RackError::NoAnswer(format!("cannot reach {}: {cause}", self.address))
    }
}

/// A channel that connects when it is used.
fn dial(endpoint: &Endpoint) -> Channel {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    let buffer = |stream: TokioIo<TcpStream>| TokioIo::new(Socket::from(stream.into_inner()));
    endpoint.connect_with_connector_lazy(connector.map_response(buffer))
}

async fn redial(link: Weak<Link>) {
    while let Some(link) = link.upgrade() {
        let channel = dial(&link.endpoint);
        if link.exchange(channel.clone(), Operation::Describe(Empty {})).await.is_ok() {
            return drop(link.state.send_replace(Ok(channel)));
        }
        drop(link);
        sleep(REDIAL_INTERVAL).await;
    }
}
