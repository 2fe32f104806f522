//! A passphrase, or what a key file holds. One can stand in for the other.

use std::fs::File;
use std::io::{self, ErrorKind, Write};

use zeroize::Zeroizing;

/// Less than a pipe holds, so that handing it to the daemon cannot block.
const MAX_BYTES: usize = 16 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(PartialEq, Eq)]
pub(crate) struct Secret(pub(super) Zeroizing<Vec<u8>>);

impl Secret {
    /// What editors and `echo` put around a line is no part of it.
    pub fn new(mut bytes: &[u8]) -> io::Result<Self> {
        if bytes.len() > MAX_BYTES {
            return Err(io::Error::other("it is over 16 KiB, so it is no key"));
        }
        while let Some(rest) = bytes.strip_prefix(BYTE_ORDER_MARK) {
            bytes = rest;
        }
        while let [rest @ .., b'\r' | b'\n'] = bytes {
            bytes = rest;
        }
        if bytes.is_empty() {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it is empty"));
        }
        // Keeps keys out of core dumps, and from the user's other processes.
        nix::sys::prctl::set_dumpable(false)?;
        Ok(Self(Zeroizing::new(bytes.into())))
    }

    /// Its buffer never grows, which would leave copies behind.
    pub fn read(file: File) -> io::Result<Self> {
        let (mut bytes, mut length) = (Zeroizing::new(vec![0; MAX_BYTES + 1]), 0);
        loop {
            match io::Read::read(&mut &file, &mut bytes[length..])? {
                0 => return Self::new(&bytes[..length]),
                more => length += more,
            }
        }
    }

    pub fn hand_to(&self, mut pipe: impl Write) -> io::Result<()> {
        pipe.write_all(&self.0)
    }
}

#[test]
fn a_line_is_the_same_secret_from_any_editor() {
    let secret = |bytes: &[u8]| Secret::new(bytes).ok().map(|secret| secret.0.to_vec());
    for typed in [&b" a b "[..], b" a b \n", b" a b \r\n", b"\xef\xbb\xbf a b \r\n\r\n"] {
        assert_eq!(secret(typed).unwrap(), b" a b ");
    }
    assert_eq!([&b""[..], b"\n", &[1; MAX_BYTES + 1]].map(secret), [None, None, None]);
    assert!(Secret::read(File::open("/dev/zero").unwrap()).is_err());
}
