//! The host check, CORS, the bearer token and the port.

use std::net::TcpListener;

use fhs_testkit::{Rpc, json, wait_until};

use crate::wire::{Response, WebSocket, http};
use crate::{assert_error, request, single};

/// Calls with these headers, and requires a WebSocket to be judged the same way.
#[track_caller]
fn call(rpc: Rpc, headers: &[&str]) -> Response {
    let response = http(rpc, "POST", headers, request(1, "fhs_status", json!([])).to_string());
    let upgrade = WebSocket::try_open(rpc, headers).map_or_else(|refusal| refusal.status, |_| 200);
    assert_eq!(upgrade, response.status, "{headers:?}");
    response
}

#[test]
fn only_listed_names_and_origins_are_answered() {
    let builder = single().configure("rpc.allowed_hosts", ["rpc.example.org"]);
    let cluster = builder.configure("rpc.allowed_origins", ["https://app.example.org/"]).start();
    let rpc = cluster.rpc(0);
    for host in ["localhost", "LocalHost:1", "[::1]:7601", "192.0.2.1", "RPC.example.org:443"] {
        assert_eq!(call(rpc, &[&format!("Host: {host}")]).status, 200, "{host}");
    }
    let strangers = [
        "Host: other.example.org",
        "Host: localhost.example.org",
        "Host: 127.0.0.1.example.org",
        "Origin: https://other.example.org",
        "Origin: http://app.example.org",
        "Origin: http://127.0.0.1:1",
        "Origin: null",
    ];
    for header in strangers {
        let response = call(rpc, &[header]);
        assert_eq!(
            (response.status, response.header("access-control-allow-origin")),
            (403, None),
            "{header}"
        );
        assert_error(&response.json()["error"], 1301, "forbidden", false);
    }
    assert_eq!(http(rpc, "GET", &["Host: other.example.org"], "").status, 403);
    assert_eq!(call(rpc, &[&format!("Origin: {}", rpc.url())]).status, 200);

    let origin = ["Origin: https://app.example.org"];
    let (preflight, response) = (http(rpc, "OPTIONS", &origin, ""), call(rpc, &origin));
    assert_eq!((preflight.status, response.status), (204, 200));
    assert!(preflight.header("access-control-allow-headers").unwrap().contains("authorization"));
    for response in [preflight, response] {
        assert_eq!(response.header("access-control-allow-origin"), Some("https://app.example.org"));
    }
    let refused =
        cluster.node(0).metrics().labelled("fhs_rpc_refused_total", &[("reason", "unauthorized")]);
    assert_eq!(refused, 2.0 * strangers.len() as f64 + 1.0);
}

#[test]
fn a_token_guards_every_call_but_not_the_explorer_page() {
    const TOKEN: &str = "0123456789abcdef-token";
    let cluster = single().configure("rpc.token_file", "token").init();
    let (node, rpc) = (cluster.node(0), cluster.rpc(0));
    std::fs::write(node.home().join("token"), format!("\u{feff}{TOKEN}\r\n")).unwrap();
    node.spawn();
    wait_until("the port to open", || rpc.post("").is_ok());

    let wrong = [
        format!("Bearer {TOKEN}x"),
        format!("Bearer {}", &TOKEN[1..]),
        format!("Basic {TOKEN}"),
        TOKEN.into(),
    ];
    for header in wrong
        .map(|value| format!("Authorization: {value}"))
        .into_iter()
        .chain(["Accept: */*".into()])
    {
        let response = call(rpc, &[&header]);
        assert_eq!(
            (response.status, response.header("www-authenticate")),
            (401, Some("Bearer")),
            "{header}"
        );
        assert_error(&response.json()["error"], 1300, "unauthorized", false);
    }
    assert_eq!(call(rpc, &[&format!("Authorization: bearer {TOKEN}")]).status, 200);
    assert_eq!(http(rpc, "GET", &[], "").status, 200);

    assert_eq!(cluster.run_at(0, &["query", "status"]).fails_with("bearer token"), 3);
    let bench = ["bench", "--rate", "10", "--seconds", "1", "--accounts", "2", "--token", TOKEN];
    node.wait_ready();
    cluster.run_at(0, &bench).ok();
    assert!(!node.log().contains(TOKEN));
}

#[test]
fn a_bad_setting_or_a_taken_port_stops_the_node_with_the_cause() {
    let cluster = single().init();
    let (node, run) = (cluster.node(0), || cluster.run(&["run", "--home", "node0"]));
    let taken = TcpListener::bind(cluster.rpc(0).address()).unwrap();
    run().fails_with(&format!("cannot listen for JSON-RPC on {}", cluster.rpc(0).address()));
    drop(taken);

    node.configure("rpc.token_file", "token");
    run().fails_with("rpc.token_file");
    std::fs::write(node.home().join("token"), "\n").unwrap();
    run().fails_with("must hold 16 to 1024");
    node.configure("rpc.allowed_origins", ["app.example.org"]);
    run().fails_with("is not an origin");
    node.configure("rpc.allowed_hosts", ["https://rpc.example.org"]);
    run().fails_with("is not a host name");
    node.configure("rpc.max_buffered_bytes", 1000);
    run().fails_with("rpc.max_buffered_bytes: must be at least");
}
