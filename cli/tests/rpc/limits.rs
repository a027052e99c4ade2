//! Each limit gives a clear refusal, and the node goes on serving.

use std::io::Write;

use fhs_consensus::Transaction;
use fhs_testkit::{Builder, Cluster, Value, base64, json, wait_for, wait_until};

use crate::wire::{Response, WebSocket, http, send_head};
use crate::{assert_error, commit_all, pages, request, single};

fn capped() -> Builder {
    single().memory_capped()
}

fn status_request() -> Value {
    request(1, "fhs_status", json!([]))
}

fn wait_gauge(cluster: &Cluster, name: &str, value: f64) {
    wait_until(&format!("{name} to be {value}"), || cluster.node(0).metrics().get(name) == value);
}

#[test]
fn requests_batches_and_answers_are_bounded_in_size() {
    const LIMIT: usize = 400_000;
    let builder = capped()
        .app("log")
        .configure("rpc.max_request_bytes", LIMIT)
        .configure("rpc.max_batch_calls", 5);
    let cluster = builder
        .configure("rpc.max_response_bytes", 100_000)
        .configure("rpc.slow_client_ms", 2000)
        .start();
    let rpc = cluster.rpc(0);
    let too_large =
        |answer: Value| assert_error(&answer["error"], 1302, "request_too_large", false);

    let padded = |size| {
        format!("{}{}", " ".repeat(size - status_request().to_string().len()), status_request())
    };
    assert_eq!(http(rpc, "POST", &[], padded(LIMIT)).status, 200);
    let response = http(rpc, "POST", &[], padded(LIMIT + 1));
    assert_eq!(response.status, 413);
    too_large(response.json());
    too_large(Response::read(&mut send_head(rpc, "POST", &["Content-Length: 99999999999"])).json());
    let mut chunked = send_head(rpc, "POST", &["Transfer-Encoding: chunked"]);
    write!(chunked, "{:x}\r\n{}\r\n0\r\n\r\n", LIMIT + 1, padded(LIMIT + 1)).unwrap();
    too_large(Response::read(&mut chunked).json());

    let mut socket = WebSocket::open(rpc);
    socket.send(padded(LIMIT));
    assert_eq!(socket.receive()["id"], 1);
    socket.send(padded(LIMIT + 1));
    too_large(socket.receive());
    let mut socket = WebSocket::open(rpc);
    socket.send_frame(0x81, 1 << 40, b"");
    too_large(socket.receive());
    let mut socket = WebSocket::open(rpc);
    for first_byte in [0x01, 0x80] {
        socket.send_frame(first_byte, LIMIT, padded(LIMIT).as_bytes());
    }
    too_large(socket.receive());

    let batch =
        |calls| http(rpc, "POST", &[], json!(vec![status_request(); calls]).to_string()).json();
    assert_eq!(batch(5).as_array().unwrap().len(), 5);
    too_large(batch(6));
    assert_error(
        &rpc.refusal("fhs_sendTransactions", json!([vec![""; 65_537]])),
        1302,
        "request_too_large",
        false,
    );

    let height = rpc.commit(&Transaction::new(vec![1; 100_000]));
    assert_error(
        &rpc.refusal("fhs_getBlock", json!([height, "full"])),
        1303,
        "response_too_large",
        false,
    );
    let heights: Vec<_> =
        (2..6).map(|byte| rpc.commit(&Transaction::new(vec![byte; 30_000]))).collect();
    let (blocks, count) = pages(
        rpc,
        "fhs_getBlocks",
        json!({ "from": heights[0], "to": heights[3], "detail": "full" }),
    );
    assert!(
        count >= 4 && blocks.len() as u64 == heights[3] - heights[0] + 1,
        "large blocks make short pages"
    );
    let calls = json!(vec![request(1, "fhs_getBlock", json!([heights[0], "full"])); 3]);
    let answers = http(rpc, "POST", &[], calls.to_string()).json();
    let refused = answers.as_array().unwrap().iter().filter(|it| it["error"]["code"] == 1303);
    assert_eq!(refused.count(), 1, "the limit is on a batch's whole answer");
}

#[test]
fn a_request_that_trickles_in_is_cut_off() {
    let cluster = capped().configure("rpc.slow_client_ms", 300).start();
    let response = Response::read(&mut send_head(cluster.rpc(0), "POST", &["Content-Length: 10"]));
    assert_eq!(response.status, 408);
    assert_error(&response.json()["error"], 1307, "request_too_slow", true);
    let mut socket = WebSocket::open(cluster.rpc(0));
    socket.send_frame(0x81, 100_000, b"[");
    assert_error(&socket.receive()["error"], 1307, "request_too_slow", true);
}

#[test]
fn unfinished_requests_cannot_take_all_memory() {
    const LIMIT: usize = 1 << 20;
    let builder = capped()
        .app("log")
        .configure("rpc.max_request_bytes", LIMIT)
        .configure("rpc.max_response_bytes", LIMIT);
    let cluster = builder
        .configure("rpc.max_buffered_bytes", 8 * LIMIT)
        .configure("rpc.slow_client_ms", 600_000)
        .start();
    let rpc = cluster.rpc(0);
    let hoard = |_| {
        let mut socket = WebSocket::open(rpc);
        socket.send_frame(0x81, LIMIT, b"");
        socket
    };
    let hoarders: Vec<_> = (0..20).map(hoard).collect();
    wait_gauge(&cluster, "fhs_rpc_connections", 3.0);

    let large = format!("{}{}", " ".repeat(LIMIT - 100), status_request());
    let response = http(rpc, "POST", &[], &large);
    assert_eq!((response.status, response.header("retry-after")), (503, Some("1")));
    assert_error(&response.json()["error"], 1305, "busy", true);
    commit_all(rpc, &[cluster.transaction()]);

    drop(hoarders);
    wait_until("the memory to come back", || http(rpc, "POST", &[], &large).status == 200);
}

#[test]
fn connections_and_subscriptions_are_counted_and_given_back() {
    let cluster =
        capped().configure("rpc.max_connections", 3).configure("rpc.max_subscriptions", 2).start();
    let rpc = cluster.rpc(0);
    wait_gauge(&cluster, "fhs_rpc_connections", 0.0);
    let mut sockets: Vec<_> = (0..3).map(|_| WebSocket::open(rpc)).collect();
    let response = http(rpc, "POST", &[], status_request().to_string());
    assert_eq!(response.status, 503);
    assert!(response.json()["error"]["message"].as_str().unwrap().contains("rpc.max_connections"));

    let mut subscribe = |index: usize| sockets[index].call("fhs_subscribeBlocks", json!([]));
    assert_eq!([0, 1].map(|index| subscribe(index)["result"].take()), [1, 1]);
    assert_error(&subscribe(2)["error"], 1305, "busy", true);
    assert_eq!(sockets[2].call("fhs_unsubscribe", json!([1]))["result"], false, "it is another's");
    assert_eq!(sockets[0].call("fhs_unsubscribe", json!([1]))["result"], true);
    wait_gauge(&cluster, "fhs_rpc_subscriptions", 1.0);
    assert_eq!(sockets[2].call("fhs_subscribeBlacklist", json!([]))["result"], 1);

    drop(sockets);
    wait_gauge(&cluster, "fhs_rpc_subscriptions", 0.0);
    wait_gauge(&cluster, "fhs_rpc_connections", 0.0);
    rpc.status();
}

#[test]
fn calls_are_paced_and_each_of_a_batch_counts() {
    let cluster = capped().configure("rpc.max_client_calls_per_second", 5).start();
    let rpc = cluster.rpc(0);
    let batch = json!(vec![status_request(); 1000]).to_string();
    assert!(
        (0..3).all(|_| http(rpc, "POST", &[], &batch).status == 200),
        "loopback is exempt by default"
    );

    cluster.node(0).stop();
    cluster.node(0).configure("rpc.limit_loopback", true);
    cluster.node(0).start();
    let mut socket = wait_for("a WebSocket", || WebSocket::try_open(rpc, &[]).ok());
    wait_until("a batch to pass", || http(rpc, "POST", &[], &batch).status == 200);
    let response = http(rpc, "POST", &[], status_request().to_string());
    assert_eq!(response.status, 429);
    assert_error(&response.json()["error"], 1304, "rate_limited", true);
    let refusal =
        socket.call("fhs_sendTransaction", json!([base64(cluster.transaction().bytes())]));
    assert_error(&refusal["error"], 1304, "rate_limited", true);
}
