//! HTTP headers and WebSocket frames that arrive in pieces, or not as they should.

use std::io::{Read, Write};

use fhs_testkit::json;

use crate::wire::{Response, WebSocket, connect};
use crate::{assert_error, request, single};

const TEXT: u8 = 0x01;
const FINAL: u8 = 0x80;
const CLOSE: u8 = 0x88;
const PING: u8 = 0x89;
const PONG: u8 = 0x8a;

#[test]
fn headers_that_trickle_in_are_cut_off_and_an_idle_connection_is_not() {
    let cluster = single().configure("rpc.slow_client_ms", 1000).start();
    let (mut idle, body) =
        (connect(cluster.rpc(0)), request(1, "fhs_status", json!([])).to_string());
    let whole = format!(
        "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut socket = WebSocket::open(cluster.rpc(0));
    // Each round outlasts the limit: first before any request on the others, and then after one.
    for _ in 0..2 {
        let mut slow = connect(cluster.rpc(0));
        slow.write_all(&whole.as_bytes()[..30]).unwrap();
        let response = Response::read(&mut slow);
        assert_eq!(response.status, 408);
        assert_error(&response.json()["error"], 1307, "request_too_slow", true);
        assert_eq!(slow.read(&mut [0]).unwrap(), 0, "it is closed");

        idle.write_all(whole.as_bytes()).unwrap();
        assert_eq!(Response::read(&mut idle).status, 200);
        assert!(socket.call("fhs_status", json!([]))["result"].is_object());
    }
    idle.write_all(&whole.as_bytes()[..30]).unwrap();
    assert_eq!(Response::read(&mut idle).status, 408, "a later request has the same limit");
}

#[test]
fn pings_and_pongs_may_come_between_fragments() {
    let cluster = single().start();
    let mut socket = WebSocket::open(cluster.rpc(0));
    let text = request(7, "fhs_getBlacklist", json!([])).to_string();
    let (start, rest) = text.as_bytes().split_at(9);
    for (first_byte, payload) in [(TEXT, start), (PONG, b"a"), (PING, b"b"), (FINAL, rest)] {
        socket.send_frame(first_byte, payload.len(), payload);
    }
    assert_eq!(socket.receive_frame(), (PONG, b"b".to_vec()));
    assert_eq!(socket.receive()["id"], 7);
}

#[test]
fn the_close_code_names_the_cause() {
    let cluster = single().configure("rpc.max_request_bytes", 1000).start();
    let cases: [(&[(u8, usize)], u16); 6] = [
        (&[(FINAL | TEXT, 1001)], 1009),
        (&[(TEXT, 600), (FINAL, 600)], 1009),
        (&[(FINAL, 1)], 1002),
        (&[(TEXT, 1), (FINAL | TEXT, 1)], 1002),
        (&[(FINAL | 0x03, 1)], 1002),
        (&[(CLOSE, 0)], 1000),
    ];
    for (frames, code) in cases {
        let mut socket = WebSocket::open(cluster.rpc(0));
        for &(first_byte, length) in frames {
            socket.send_frame(first_byte, length, &vec![b' '; length]);
        }
        if code == 1009 {
            assert_error(&socket.receive()["error"], 1302, "request_too_large", false);
        }
        assert_eq!(socket.receive_frame(), (CLOSE, code.to_be_bytes().to_vec()), "{frames:?}");
    }
}
