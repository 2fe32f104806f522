//! Taking a place in systemd's boot and shutdown.

mod fstab;
mod generator;
mod names;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

pub(crate) use fstab::Fstab;
pub(crate) use generator::generate;

/// Lets the units that wait for this process start, if it runs as a service.
pub(crate) fn announce_readiness() -> io::Result<()> {
    let Some(socket) = env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(&socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
