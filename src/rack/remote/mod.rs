//! A rack on another machine: the [`Rack`](super::Rack) trait over gRPC, with mutual TLS.

mod client;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod host_port;
mod keys;
mod link;
mod server;
mod service;
mod slots;
mod socket;
#[cfg(test)]
mod tests;
mod wire;

#[allow(clippy::large_enum_variant, reason = "generated")]
mod proto {
    tonic::include_proto!("rackfs");
}

pub(crate) use client::{Description, RemoteRack};
pub(crate) use host_port::HostPort;
pub(crate) use keys::Keys;
pub(crate) use server::serve;
pub(crate) use service::Service;
pub(crate) use slots::{ListedRack, Listing};

/// Rises when a request means something that earlier servers would misread. Added fields and
/// operations do not need that, and a server goes on answering every earlier version.
const PROTOCOL_VERSION: u32 = 2;

/// Twice the largest chunk or journal write.
const MAX_REQUEST_BYTES: usize = 8 << 20;
/// Twice the largest stripe. It bounds the memory of a repair, and thus any reply.
const MAX_STRIPE_BYTES: usize = 128 << 20;

/// HTTP/2's own sizes would cut a chunk into many frames, and wait for a round trip between them.
const FRAME_BYTES: u32 = 256 << 10;
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
