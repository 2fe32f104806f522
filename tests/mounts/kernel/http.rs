//! No client of the metrics port can harm the mount, or keep others from the metrics.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use crate::support::*;

const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n";

fn pool_with_metrics() -> (Pool, SocketAddr) {
    let pool = Pool::init("");
    let address = pool.mount_with_metrics("");
    (pool, address)
}

fn send(address: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    // The server may hang up on what is too long.
    stream.write_all(request.as_bytes()).ok();
    stream
}

/// All that the server says before it hangs up, which it must.
#[track_caller]
fn answer(mut stream: TcpStream) -> String {
    let mut text = String::new();
    if let Err(error) = stream.read_to_string(&mut text) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    text
}

#[test]
fn odd_requests_get_an_answer_and_the_mount_goes_on() {
    let (pool, address) = pool_with_metrics();
    put(pool.at("file"), 1, 4096);
    let with = |header: &str| format!("GET /metrics HTTP/1.1\r\n{header}\r\n\r\n");
    for (request, status) in [
        (with("Content-Length: 99999999999999"), "200"),
        (with("Content-Length: 2000"), "200"),
        (with("Content-Length: -1"), "400"),
        (with("Transfer-Encoding: chunked") + "ffffffffffff\r\n", "200"),
        (with(&["A: b"; 1000].join("\r\n")), "431"),
        ("GET /?a=b HTTP/1.0\r\n\r\n".into(), "200"),
        ("GET /other HTTP/1.1\r\n\r\n".into(), "404"),
        ("\x16\x03\x01 not HTTP\r\n\r\n".into(), "400"),
    ] {
        let text = answer(send(address, &request));
        assert_eq!(text.split(' ').nth(1), Some(status), "{request:?}: {text}");
    }
    let endless = answer(send(address, &with(&format!("A: {}", "b".repeat(MIB)))));
    assert!(!endless.contains("rackfs_state"));

    let done_sending = send(address, SCRAPE);
    done_sending.shutdown(Shutdown::Write).unwrap();
    assert!(answer(done_sending).contains("\nrackfs_state 0\n"));
    check(pool.at("file"), 1, 4096);
}

#[test]
fn clients_that_linger_are_few_shut_nobody_out_and_are_dropped() {
    let (pool, address) = pool_with_metrics();
    let descriptors = format!("/proc/{}/fd", pool.daemon());
    let count = || fs::read_dir(&descriptors).unwrap().count();
    let before = count();
    let lingering: Vec<_> = (0..300).map(|number| send(address, &SCRAPE[..number % 20])).collect();
    assert!(answer(send(address, SCRAPE)).contains("\nrackfs_state 0\n"));
    assert!(count() < before + 150);
    lingering.into_iter().for_each(|stream| assert!(!answer(stream).contains("rackfs_state")));
}
