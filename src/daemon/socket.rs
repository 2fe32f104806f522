//! Where a mount's daemon listens: in the pool's directory or, if that is full or read-only, under
//! an abstract name, which needs no disk.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::sys::socket::{
    AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket, sockopt,
};
use nix::unistd::geteuid;

const PREFIX: &str = "control-";

pub(super) struct Socket {
    pub listener: UnixListener,
    /// Its file, or why it could not have one.
    file: io::Result<PathBuf>,
}

impl Socket {
    pub fn bind(directory: &Path) -> anyhow::Result<Self> {
        let socket = bind_file(directory).or_else(|error| {
            let name = format!("{}{:08x}", abstract_prefix(directory)?, fastrand::u32(..));
            let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
            io::Result::Ok(Self { listener, file: Err(error) })
        });
        socket.with_context(|| format!("cannot make a control socket for {directory:?}"))
    }

    /// Why the pool's directory takes no files, if it takes none.
    pub fn directory_error(&self) -> Option<&io::Error> {
        self.file.as_ref().err()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Ok(file) = &self.file {
            fs::remove_file(file).ok();
        }
    }
}

/// Dials each socket that a daemon of the pool in `directory` may be listening on.
pub(super) fn dial_all(directory: &Path) -> impl Iterator<Item = io::Result<UnixStream>> {
    let in_directory =
        move |name: String| UnixStream::connect(short_path(&File::open(directory)?, &name));
    let nameless = abstract_names(directory).unwrap_or_default().into_iter();
    let files = file_names(directory).into_iter();
    files.map(in_directory).chain(nameless.filter_map(move |name| dial_abstract(directory, &name)))
}

fn bind_file(directory: &Path) -> io::Result<Socket> {
    let handle = File::open(directory)?;
    for name in file_names(directory) {
        if UnixStream::connect(short_path(&handle, &name))
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        {
            fs::remove_file(directory.join(name)).ok();
        }
    }
    let name = format!("{PREFIX}{:08x}.sock", fastrand::u32(..));
    let (listener, file) = (UnixListener::bind(short_path(&handle, &name))?, directory.join(name));
    let socket = Socket { listener, file: Ok(file.clone()) };
    fs::set_permissions(file, Permissions::from_mode(0o600)).map(|()| socket)
}

/// A socket's path may be only 108 bytes long, so it is reached through its open directory.
fn short_path(directory: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", directory.as_raw_fd()).into()
}

fn file_names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| name.starts_with(PREFIX))
        .collect()
}

/// The path alone would mix up pools in different mount namespaces.
fn abstract_prefix(directory: &Path) -> io::Result<String> {
    let (metadata, path) = (fs::metadata(directory)?, directory.as_os_str().as_bytes());
    let identity = [&metadata.dev().to_le_bytes(), &metadata.ino().to_le_bytes(), path].concat();
    Ok(format!("rackfs-{:016x}-", crc_fast::crc64_nvme(&identity)))
}

fn abstract_names(directory: &Path) -> io::Result<Vec<String>> {
    let (prefix, table) = (abstract_prefix(directory)?, fs::read("/proc/net/unix")?);
    let table = String::from_utf8_lossy(&table);
    let names = table.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1));
    let mut names: Vec<String> =
        names.filter(|name| name.starts_with(&prefix)).map(Into::into).collect();
    // Each connection is listed under its listener's name.
    names.sort();
    names.dedup();
    Ok(names)
}

/// Anyone can take an abstract name, so this neither waits for its listener nor believes one who
/// could not have put a socket in the directory.
fn dial_abstract(directory: &Path, name: &str) -> Option<io::Result<UnixStream>> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let stream = socket(AddressFamily::Unix, SockType::Stream, flags, None).ok()?;
    connect(stream.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes()).ok()?).ok()?;
    let (stream, own) = (UnixStream::from(stream), geteuid().as_raw());
    let peer = getsockopt(&stream, sockopt::PeerCredentials).ok()?.uid();
    if ![0, own, fs::metadata(directory).ok()?.uid()].contains(&peer) {
        return None;
    }
    if ![0, peer].contains(&own) {
        return Some(Err(ErrorKind::PermissionDenied.into()));
    }
    Some(stream.set_nonblocking(false).map(|()| stream))
}
