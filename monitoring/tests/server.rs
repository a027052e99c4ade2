//! The monitoring port, as a probe or a careless client sees it.
#![allow(clippy::unwrap_used)]

use std::io::ErrorKind;
use std::sync::Arc;

use fhs_monitoring::{Health, Metrics, Server, serve};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

async fn start() -> (Server, Arc<Health>) {
    let health = Health::new(Metrics::new());
    (serve("127.0.0.1:0".parse().unwrap(), health.clone()).await.unwrap(), health)
}

async fn ask(server: &Server, line: &str) -> String {
    let mut stream = TcpStream::connect(server.local_addr()).await.unwrap();
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: node\r\n\r\n").as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

#[tokio::test]
async fn each_request_gets_its_answer() {
    let (server, _) = start().await;
    let cases = [
        ("GET /metrics", "200", "\nfhs_height 0\n"),
        ("GET /health", "503", r#""code":"starting""#),
        ("GET /health/live?probe=1", "200", r#""live":true,"ready":false"#),
        ("HEAD /health/live", "200", "application/json"),
        ("GET /", "404", "try /metrics"),
        ("POST /metrics", "405", "allow: GET, HEAD"),
        ("not http at all", "400", ""),
    ];
    for (request, status, part) in cases {
        let answer = ask(&server, request).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{request}: {answer}");
        assert!(answer.contains(part), "{request}: {answer}");
    }
}

#[tokio::test]
async fn a_stopped_task_fails_the_liveness_probe() {
    let (server, health) = start().await;
    drop(health.pulse("consensus"));
    let answer = ask(&server, "GET /health/live").await;
    assert!(answer.starts_with("HTTP/1.1 503"), "{answer}");
    assert!(answer.contains("the consensus task has stopped"), "{answer}");
}

#[tokio::test]
async fn a_port_in_use_is_an_error() {
    let (server, health) = start().await;
    let error = serve(server.local_addr(), health).await.unwrap_err();
    assert_eq!(error.source.kind(), ErrorKind::AddrInUse);
    assert!(error.to_string().contains(&server.local_addr().to_string()));
}

#[tokio::test]
async fn idle_connections_give_way_to_a_probe() {
    let (server, _) = start().await;
    let mut idle = Vec::new();
    for _ in 0..100 {
        idle.push(TcpStream::connect(server.local_addr()).await.unwrap());
    }
    assert!(ask(&server, "GET /health/live").await.starts_with("HTTP/1.1 200"));
    idle[0].write_all(b"GET /health/live HTTP/1.1\r\n\r\n").await.ok();
    assert_eq!(idle[0].read(&mut [0]).await.unwrap_or(0), 0, "the oldest was closed");
}
