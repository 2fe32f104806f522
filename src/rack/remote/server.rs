//! Accepting connections and requests, within limits.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use tokio_stream::StreamExt;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Response, Status};
use tower::limit::GlobalConcurrencyLimitLayer;

use super::proto::rack_server::{self, RackServer};
use super::proto::reply::Answer;
use super::proto::request::Operation;
use super::proto::{Reply, Request};
use super::socket::Socket;
use super::{
    CONNECTION_WINDOW_BYTES, FRAME_BYTES, MAX_REQUEST_BYTES, PROTOCOL_VERSION, STREAM_WINDOW_BYTES,
    Service,
};
use crate::rack::RackError;
use crate::rack::pending::RUNTIME;

/// A client with more than this to ask waits.
pub(super) const MAX_CALLS_PER_CONNECTION: u32 = 64;
/// Beyond this, calls are refused unread. Queueing them could leave servers waiting for each other.
pub(super) const MAX_CALLS: usize = 256;
/// How long a silent client is kept, with whatever it has half sent.
const PATIENCE: Duration = Duration::from_secs(30);

/// Answers requests for as long as the process lives.
pub(crate) fn serve(listener: TcpListener, service: Service) -> anyhow::Result<()> {
    listener.set_nonblocking(true)?;
    RUNTIME.block_on(async {
        let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener)?);
        let tls = service.keys.for_server().timeout(PATIENCE);
        let rack = RackServer::new(Arc::new(service)).max_decoding_message_size(MAX_REQUEST_BYTES);
        let server = Server::builder()
            .tls_config(tls)?
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .load_shed(true)
            .layer(GlobalConcurrencyLimitLayer::new(MAX_CALLS))
            .http2_keepalive_interval(Some(PATIENCE))
            .http2_keepalive_timeout(Some(PATIENCE))
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        let sockets = incoming.with_nodelay(Some(true)).map(|accepted| accepted.map(Socket::from));
        Ok(server.serve_with_incoming(rack, sockets).await?)
    })
}

#[tonic::async_trait]
impl rack_server::Rack for Arc<Service> {
    async fn call(&self, request: tonic::Request<Request>) -> Result<Response<Reply>, Status> {
        let request = request.into_inner();
        if !(1..=PROTOCOL_VERSION).contains(&request.version) {
            return Err(Status::failed_precondition(format!(
                "the server speaks protocol {PROTOCOL_VERSION} and the client {}; \
                 upgrade the server",
                request.version
            )));
        }
        let answer = if let Some(Operation::Losses(_)) = request.operation {
            // Asked before every file is read, and touches no disk.
            self.answer(request)
        } else {
            let service = Self::clone(self);
            let answer = RUNTIME.spawn_blocking(move || service.answer(request)).await;
            answer.map_err(|_| Status::internal("the call crashed"))?
        };
        let answer = match answer {
            Err(RackError::Invalid(reason)) => return Err(Status::invalid_argument(reason)),
            answer => answer.unwrap_or_else(|error| Answer::Error(error.into())),
        };
        Ok(Response::new(Reply { answer: Some(answer) }))
    }
}
