//! A client for a mount's page and metrics, which needs no program and heeds no proxy.

use std::io::{Write, read_to_string};
use std::net::{SocketAddr, TcpStream};

/// The body of an answer that must be a success.
#[track_caller]
pub fn fetch(address: SocketAddr, path: &str, accepted: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let request = format!("GET {path} HTTP/1.0\r\nAccept: {accepted}\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let answer = read_to_string(stream).unwrap();
    assert_eq!(answer.split(' ').nth(1), Some("200"), "{answer}");
    answer.split_once("\r\n\r\n").unwrap().1.into()
}
