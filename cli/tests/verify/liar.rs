//! A JSON-RPC server that passes calls on to a real node, and falsifies one method's results.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fhs_testkit::{Rpc, Value};

/// Runs `client` with the URL of a server that applies `lie` to each result of `method`.
pub(crate) fn with_liar<T>(
    node: Rpc,
    method: &str,
    lie: &(dyn Fn(&mut Value) + Sync),
    client: impl FnOnce(&str) -> T + Send,
) -> T
where
    T: Send,
{
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, is_done) = (listener.local_addr().unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for stream in listener.incoming().take_while(|_| !is_done.load(Ordering::SeqCst)) {
                answer(&stream.unwrap(), node, method, lie).unwrap();
            }
        });
        // On a thread of its own, so that the server is stopped even if it panics.
        let outcome = scope.spawn(|| client(&format!("http://{address}"))).join();
        is_done.store(true, Ordering::SeqCst);
        TcpStream::connect(address).unwrap();
        outcome.unwrap()
    })
}

fn answer(
    mut stream: &TcpStream,
    node: Rpc,
    method: &str,
    lie: &dyn Fn(&mut Value),
) -> io::Result<()> {
    let (mut reader, mut body) = (BufReader::new(stream), Vec::new());
    for line in reader.by_ref().lines() {
        match line?.to_lowercase().split_once(": ") {
            Some(("content-length", length)) => body.resize(length.parse().unwrap(), 0),
            None if !body.is_empty() => break,
            _ => {}
        }
    }
    reader.read_exact(&mut body)?;
    let request: Value = serde_json::from_slice(&body)?;
    let (_, reply) = node.post(&request.to_string())?;
    let mut reply: Value = serde_json::from_str(&reply)?;
    if let Some(result) = reply.get_mut("result").filter(|_| request["method"] == method) {
        lie(result);
    }
    let reply = reply.to_string();
    let head = "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nConnection: close";
    write!(stream, "{head}\r\nContent-Length: {}\r\n\r\n{reply}", reply.len())
}
