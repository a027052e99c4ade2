//! Asks a running node for its verdict.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use bytes::Bytes;
use http::header::HOST;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::Verdict;

const MAX_ANSWER_BYTES: usize = 1 << 20;

/// The verdict of the node on this machine whose `metrics.listen` is `listen`. It sets no deadline.
pub async fn ask(mut listen: SocketAddr) -> io::Result<Verdict> {
    match listen.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let stream = TokioIo::new(TcpStream::connect(listen).await?);
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(stream).await.map_err(io::Error::other)?;
    let request = http::Request::get("/health").header(HOST, listen.to_string());
    let request = request.body(Empty::<Bytes>::new()).map_err(io::Error::other)?;
    let exchange = async move {
        let response = sender.send_request(request).await.map_err(io::Error::other)?;
        let body = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
        serde_json::from_slice(&body.map_err(io::Error::other)?.to_bytes())
            .map_err(|_| io::Error::other("what answers there is not a node's monitoring port"))
    };
    // If the connection fails, so does the exchange.
    tokio::join!(exchange, connection).0
}
