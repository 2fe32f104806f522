//! A real server on loopback, and clients that it must refuse without coming to harm.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use tonic::client::Grpc;
use tonic::codegen::tokio_stream;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, IntoRequest, Status};
use tonic_prost::ProstCodec;

use super::proto::request::Operation;
use super::proto::{Empty, Reply, Request};
use super::server::{MAX_CALLS, MAX_CALLS_PER_CONNECTION};
use super::*;
use crate::code::{Family, NodeSet, Shape};
use crate::rack::pending::RUNTIME;
use crate::rack::repair::{Goal, RepairJob};
use crate::rack::{
    Address, ChunkWrite, Epoch, Label, NodeId, PoolId, Promise, Rack, RackError, Salt, SegmentId,
    Slot, Stripe,
};

const METHOD: &str = "/rackfs.Rack/Call";
const PATIENCE: Duration = Duration::from_secs(60);
const AT: Address = Address {
    pool: PoolId(7),
    node: NodeId { rack: 0, position: 0 },
    slot: Slot { rack: 0, position: 0 },
};
const STRIPE: Stripe = Stripe {
    segment: SegmentId { epoch: Epoch(1), number: 0 },
    salt: Salt(1),
    index: 0,
    file_offset: 0,
    rows: 16,
    width: 64,
};

/// A server with one labelled node, whose label names no peers.
struct Fixture {
    directory: TempDir,
    address: HostPort,
    rack: RemoteRack,
}

impl Fixture {
    fn new() -> Self {
        Self::with_keys(|keys| Keys::create(keys).unwrap())
    }

    fn with_keys(make_keys: fn(&Path)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        make_keys(&directory.path().join("keys"));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string().parse().unwrap();
        let service = service(directory.path()).unwrap();
        let rack = RemoteRack::new(0, &address, &service.keys, PATIENCE).unwrap();
        std::thread::spawn(|| serve(listener, service));
        let (config, own_disks) = Default::default();
        let label = Label {
            format_version: 2,
            pool: AT.pool,
            node: AT.node,
            revision: 0,
            config,
            own_disks,
        };
        rack.label(0, label).wait().unwrap();
        Self { directory, address, rack }
    }

    /// A channel that trusts the server, and shows the certificate in `keys` if there is one.
    fn channel(&self, keys: Option<&str>) -> Channel {
        let read = |keys, name| fs::read(self.directory.path().join(keys).join(name)).unwrap();
        let authority = Certificate::from_pem(read("keys", "ca.pem"));
        let mut tls = ClientTlsConfig::new().ca_certificate(authority).domain_name("rackfs");
        if let Some(keys) = keys {
            tls = tls.identity(Identity::from_pem(read(keys, "cert.pem"), read(keys, "key.pem")));
        }
        let endpoint = Endpoint::from_shared(format!("https://{}", self.address)).unwrap();
        let _runtime = RUNTIME.enter();
        endpoint.tls_config(tls).unwrap().timeout(PATIENCE).connect_lazy()
    }

    fn assert_alive(&self) {
        assert_eq!(self.rack.describe().wait().unwrap().paths.len(), 1);
    }
}

fn service(directory: &Path) -> anyhow::Result<Service> {
    Service::new(vec![directory.join("node")], vec![], Keys::load(&directory.join("keys"))?, |_| {
        None
    })
}

fn request(operation: Operation) -> Request {
    let operation = Some(operation);
    Request { version: PROTOCOL_VERSION, rack: 0, node_timeout_ms: 60_000, operation }
}

fn describe() -> Request {
    request(Operation::Describe(Empty {}))
}

fn send<T: Message + 'static>(channel: &Channel, message: T) -> Result<Reply, Status> {
    let mut client = Grpc::new(channel.clone());
    RUNTIME.block_on(async {
        client.ready().await.unwrap();
        let codec = ProstCodec::<T, Reply>::default();
        Ok(client.unary(message.into_request(), METHOD.parse().unwrap(), codec).await?.into_inner())
    })
}

fn write_journal(epoch: u32, serial: u64, bytes: Bytes) -> Request {
    let at = Some(AT.into());
    let write = proto::WriteJournal {
        at,
        epoch,
        serial,
        counter: 1,
        staged: true,
        offset: 0,
        bytes,
        finish: true,
    };
    request(Operation::WriteJournal(write))
}

#[test]
fn only_the_pools_own_certificate_is_let_in() {
    let server = Fixture::new();
    let other = server.directory.path().join("other");
    Keys::create(&other).unwrap();
    assert!(send(&server.channel(None), describe()).is_err());
    assert!(send(&server.channel(Some("other")), describe()).is_err());
    assert!(send(&server.channel(Some("keys")), describe()).is_ok());

    let stranger = RemoteRack::new(0, &server.address, &Keys::load(&other).unwrap(), PATIENCE);
    let error = stranger.unwrap().describe().wait().err().unwrap().to_string();
    assert!(error.contains("the same pool's keys"), "{error}");
}

#[test]
fn another_pkis_certificate_must_name_the_host() {
    let server = Fixture::with_keys(|keys| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "an authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        fs::create_dir(keys).unwrap();
        fs::write(keys.join("ca.pem"), issuer.pem()).unwrap();
        fs::write(keys.join("cert.pem"), params.signed_by(&key, &issuer).unwrap().pem()).unwrap();
        fs::write(keys.join("key.pem"), key.serialize_pem()).unwrap();
    });
    server.assert_alive();
    let keys = Keys::load(&server.directory.path().join("keys")).unwrap();
    let alias = HostPort { host: "localhost".into(), ..server.address };
    let error = RemoteRack::new(0, &alias, &keys, PATIENCE).unwrap().describe().wait().err();
    assert!(error.unwrap().to_string().contains("not valid for name"));
}

#[test]
fn bad_requests_get_errors_and_the_server_goes_on() {
    let server = Fixture::new();
    let channel = server.channel(Some("keys"));
    let code = |request: Request| send(&channel, request).unwrap_err().code();
    assert_eq!(code(write_journal(1, 0, vec![0; MAX_REQUEST_BYTES].into())), Code::OutOfRange);
    assert_eq!(
        code(Request { version: PROTOCOL_VERSION + 1, ..describe() }),
        Code::FailedPrecondition
    );
    assert_eq!(code(Request { operation: None, ..describe() }), Code::InvalidArgument);
    let read = |at: Address, stripe: Stripe, range: std::ops::Range<usize>| {
        let (at, chunk) = (Some(at.into()), Some(stripe.chunk(0).into()));
        request(Operation::Read(proto::Read { at, chunk, ranges: vec![range.into()] }))
    };
    for bad in [
        read(Address { slot: Slot { rack: 0, position: 1 }, ..AT }, STRIPE, 0..64),
        read(AT, Stripe { width: 0, ..STRIPE }, 0..64),
        read(AT, Stripe { width: 1 << 30, ..STRIPE }, 0..4096),
        read(AT, STRIPE, 0..1 << 30),
    ] {
        assert_eq!(code(bad), Code::InvalidArgument);
    }
    // A string, where a request has its version.
    let error = send(&channel, String::from("not a request")).unwrap_err();
    assert!(error.message().contains("failed to decode"), "{error}");
    server.assert_alive();
}

#[test]
fn no_mangled_request_crashes_a_call() {
    let server = Fixture::new();
    let channel = server.channel(Some("keys"));
    let job = proto::Job::from(&RepairJob {
        tags: Vec::new(),
        shape: Shape::new(Family::LowAccess, &[3; 4], None, None).unwrap(),
        stripe: STRIPE,
        addresses: vec![AT; 12],
        read_digests: Vec::new(),
        vouched_for: NodeSet::default(),
        targets: NodeSet::single(4),
        unavailable: NodeSet::single(4),
        columns: 0..64,
        goal: Goal::Deliver(0..64),
    });
    let (at, chunk) = (Some(AT.into()), Some(STRIPE.chunk(0).into()));
    let contents = STRIPE.chunk(0).protect(AT.pool, vec![1; STRIPE.payload_bytes()].into());
    let write = ChunkWrite {
        chunk: STRIPE.chunk(0),
        contents,
        reserve_floor: None,
        durability: crate::rack::Durability::Now,
    };
    server.rack.write(AT, Epoch(1), write).wait().unwrap();
    let sound = [
        request(Operation::Sums(proto::Sums { job: Some(job), helper: 0 })),
        request(Operation::Read(proto::Read { at, chunk, ranges: vec![(0..64).into()] })),
        request(Operation::Verify(proto::Verify { at, chunk })),
        request(Operation::ReadJournal(proto::ReadJournal { at, offset: u64::MAX, length: 9 })),
        write_journal(1, 0, "journal".into()),
    ];
    let (mut random, mut answered, mut refused) = (fastrand::Rng::with_seed(6), 0, 0);
    for request in sound.iter().cycle().take(3000) {
        let mut bytes = request.encode_to_vec();
        let place = random.usize(..bytes.len());
        bytes[place] = random.u8(..);
        let Ok(mangled) = Request::decode(&bytes[..]) else { continue };
        match send(&channel, mangled.clone()).map_err(|status| status.code()) {
            Ok(_) => answered += 1,
            Err(Code::InvalidArgument | Code::FailedPrecondition) => refused += 1,
            Err(code) => panic!("{code} for {mangled:?}"),
        }
    }
    assert!(answered > 100 && refused > 100, "{answered} answered, {refused} refused");
}

#[test]
fn calls_beyond_the_limit_are_refused_until_others_end() {
    let server = Fixture::new();
    let per_connection = MAX_CALLS_PER_CONNECTION as usize;
    let channels: Vec<_> =
        (0..=MAX_CALLS / per_connection).map(|_| server.channel(Some("keys"))).collect();
    let stall = |channel: &Channel| {
        let mut client = Grpc::new(channel.clone());
        RUNTIME.spawn(async move {
            client.ready().await.unwrap();
            let (never, codec) = (tokio_stream::pending(), ProstCodec::<Request, Reply>::default());
            client.client_streaming(never.into_request(), METHOD.parse().unwrap(), codec).await
        })
    };
    let stalled: Vec<_> = channels.iter().cycle().take(MAX_CALLS + 1).map(stall).collect();
    let eventually = |holds: &dyn Fn() -> bool| {
        let started = Instant::now();
        while !holds() {
            assert!(started.elapsed() < PATIENCE);
            std::thread::sleep(Duration::from_millis(10));
        }
    };
    eventually(&|| stalled.iter().any(|call| call.is_finished()));
    assert_eq!(send(&channels[0], describe()).unwrap_err().code(), Code::ResourceExhausted);
    // A mount waits for its turn, rather than take the server for dead.
    let mut call = server.rack.describe();
    assert!(!call.is_done_by(Duration::from_millis(300)));
    stalled.iter().for_each(|call| call.abort());
    assert!(call.wait().is_ok());
    eventually(&|| send(&channels[0], describe()).is_ok());
}

#[test]
fn a_journal_write_that_comes_late_or_twice_changes_nothing() {
    let server = Fixture::new();
    let channel = server.channel(Some("keys"));
    server.rack.promise(AT, Promise { epoch: Epoch(2), claimant: 1 }).wait().unwrap();
    send(&channel, write_journal(2, 5, "newest".into())).unwrap();
    let fenced = send(&channel, write_journal(1, 9, "an earlier mount's".into())).unwrap();
    let error = RackError::Fenced(Epoch(2)).into();
    assert_eq!(fenced.answer, Some(proto::reply::Answer::Error(error)));
    for serial in [4, 5] {
        assert!(send(&channel, write_journal(2, serial, "late".into())).is_err());
    }
    assert_eq!(server.rack.read_journal(AT, 0, 100).wait().unwrap().bytes, "newest");
}

#[test]
fn asking_about_another_pool_does_not_release_a_node() {
    let server = Fixture::new();
    server.rack.probe(0, PoolId(8), false).wait().unwrap();
    let error = service(server.directory.path()).err().unwrap().to_string();
    assert!(error.contains("another rackfs process"), "{error}");
}
