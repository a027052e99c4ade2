//! Bare HTTP and WebSocket, so that tests can send what no library would.

use std::io::{Read, Write};
use std::net::TcpStream;

use fhs_testkit::{PATIENCE, Rpc, Value};

use crate::request;

pub(crate) fn connect(rpc: Rpc) -> TcpStream {
    let stream = TcpStream::connect(rpc.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: String,
}

impl Response {
    pub(crate) fn read(stream: &mut TcpStream) -> Self {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(read::<1>(stream)[0].into());
        }
        let mut response = Self { status: head[9..12].parse().unwrap(), head, body: String::new() };
        let length = response.header("content-length").map_or(0, |length| length.parse().unwrap());
        stream.take(length).read_to_string(&mut response.body).unwrap();
        response
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

fn read<const N: usize>(stream: &mut TcpStream) -> [u8; N] {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

/// Sends a request's line and headers, with a `Host` unless they have one.
pub(crate) fn send_head(rpc: Rpc, method: &str, headers: &[&str]) -> TcpStream {
    let mut head = format!("{method} / HTTP/1.1\r\n");
    if !headers.iter().any(|header| header.starts_with("Host:")) {
        head += &format!("Host: {}\r\n", rpc.address());
    }
    let mut stream = connect(rpc);
    let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    stream.write_all((head + &headers + "\r\n").as_bytes()).unwrap();
    stream
}

pub(crate) fn http(rpc: Rpc, method: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Response {
    let length = format!("Content-Length: {}", body.as_ref().len());
    let mut stream = send_head(rpc, method, &[headers, &[&length]].concat());
    stream.write_all(body.as_ref()).unwrap();
    Response::read(&mut stream)
}

#[derive(Debug)]
pub(crate) struct WebSocket(TcpStream);

impl WebSocket {
    pub(crate) fn open(rpc: Rpc) -> Self {
        Self::try_open(rpc, &[]).unwrap()
    }

    pub(crate) fn try_open(rpc: Rpc, headers: &[&str]) -> Result<Self, Response> {
        let handshake = [
            "Connection: Upgrade",
            "Upgrade: websocket",
            "Sec-WebSocket-Version: 13",
            "Sec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==",
        ];
        let mut stream = send_head(rpc, "GET", &[headers, &handshake].concat());
        let response = Response::read(&mut stream);
        if response.status == 101 { Ok(Self(stream)) } else { Err(response) }
    }

    /// Sends a frame that claims `length` bytes. Its mask is zero, which leaves them as they are.
    pub(crate) fn send_frame(&mut self, first_byte: u8, length: usize, bytes: &[u8]) {
        let length = match length {
            0..126 => vec![0x80 | length as u8],
            126..65_536 => [&[0x80 | 126][..], &(length as u16).to_be_bytes()].concat(),
            _ => [&[0x80 | 127][..], &(length as u64).to_be_bytes()].concat(),
        };
        self.0.write_all(&[&[first_byte][..], &length, &[0; 4], bytes].concat()).unwrap();
    }

    pub(crate) fn send(&mut self, message: impl ToString) {
        let text = message.to_string();
        self.send_frame(0x81, text.len(), text.as_bytes());
    }

    /// The next frame's first byte and payload.
    pub(crate) fn receive_frame(&mut self) -> (u8, Vec<u8>) {
        let [first_byte, length] = read(&mut self.0);
        let length = match length {
            126 => u16::from_be_bytes(read(&mut self.0)).into(),
            127 => u64::from_be_bytes(read(&mut self.0)),
            _ => length.into(),
        };
        let mut payload = vec![0; length as usize];
        self.0.read_exact(&mut payload).unwrap();
        (first_byte, payload)
    }

    /// The next text message.
    pub(crate) fn receive_text(&mut self) -> String {
        loop {
            let (first_byte, payload) = self.receive_frame();
            assert_ne!(first_byte, 0x88, "the node closed the connection");
            if first_byte == 0x81 {
                return String::from_utf8(payload).unwrap();
            }
        }
    }

    pub(crate) fn receive(&mut self) -> Value {
        serde_json::from_str(&self.receive_text()).unwrap()
    }

    /// The whole answer to a call. Notifications that come before it are skipped.
    pub(crate) fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(request(1, method, params));
        std::iter::repeat_with(|| self.receive()).find(|message| message["id"] == 1).unwrap()
    }

    /// A connection with one subscription.
    pub(crate) fn subscribed(rpc: Rpc, method: &str, params: Value) -> Self {
        let mut socket = Self::open(rpc);
        socket.send(request(1, method, params));
        let answer = socket.receive();
        assert_eq!(answer["result"], 1, "{answer}");
        socket
    }

    /// The `result` of the next message, which must be a notification.
    pub(crate) fn item(&mut self) -> Value {
        let mut message = self.receive();
        assert_eq!(message["method"], "fhs_subscription", "{message}");
        message["params"]["result"].take()
    }
}
