//! JSON-RPC 2.0 itself, on both transports.

use std::io::Write;

use fhs_testkit::{Rpc, Value, base64, json};

use crate::wire::{WebSocket, http, send_head};
use crate::{assert_error, request, single};

/// The answer's text, which must be the same over HTTP and WebSocket.
#[track_caller]
fn answer_text(rpc: Rpc, text: &str) -> String {
    let (response, mut socket) = (http(rpc, "POST", &[], text), WebSocket::open(rpc));
    socket.send(text);
    assert_eq!((response.status, &response.body), (200, &socket.receive_text()), "{text:.200}");
    response.body
}

#[track_caller]
fn answer(rpc: Rpc, text: impl ToString) -> Value {
    serde_json::from_str(&answer_text(rpc, &text.to_string())).unwrap()
}

#[test]
fn malformed_requests_get_the_standard_codes() {
    let cluster = single().start();
    let deep = "[".repeat(100_000);
    let cases = [
        ("", -32700, "null"),
        ("nonsense", -32700, "null"),
        (r#"{"jsonrpc":"2.0","method":"fhs_status","id":1"#, -32700, "null"),
        (r#"{"jsonrpc":"2.0","method":"fhs_status","id":1} x"#, -32700, "null"),
        (r#"[{"jsonrpc":"2.0","method":"fhs_status","id":1},{"jsonrpc"]"#, -32700, "null"),
        (&deep, -32700, "null"),
        ("1", -32600, "null"),
        ("null", -32600, "null"),
        (r#""fhs_status""#, -32600, "null"),
        (" [ ] ", -32600, "null"),
        ("{}", -32600, "null"),
        (r#"{"jsonrpc":"2.0","method":1,"params":"bar"}"#, -32600, "null"),
        (r#"{"method":"fhs_status","id":7}"#, -32600, "7"),
        (r#"{"jsonrpc":"1.0","method":"fhs_status","id":7}"#, -32600, "7"),
        (r#"{"jsonrpc":"2.0","id":7}"#, -32600, "7"),
        (r#"{"jsonrpc":"2.0","method":"fhs_status","params":3,"id":7}"#, -32600, "7"),
        (r#"{"jsonrpc":"2.0","method":"fhs_status","params":1e999,"id":7}"#, -32600, "7"),
        (r#"{"jsonrpc":"2.0","method":"fhs_status","id":true}"#, -32600, "null"),
        (r#"{"jsonrpc":"2.0","method":"fhs_status","id":[1]}"#, -32600, "null"),
        (r#"{"jsonrpc":"2.0","method":"fhs_status","id":1,"id":2}"#, -32600, "null"),
        (r#"{"jsonrpc":"2.0","method":"nothing","id":"a"}"#, -32601, r#""a""#),
        (r#"{"jsonrpc":"2.0","method":"fhs_getBlock","id":7}"#, -32602, "7"),
    ];
    for (text, code, id) in cases {
        let answer = answer(cluster.rpc(0), text);
        assert_eq!(
            (&answer["error"]["code"], answer["id"].to_string()),
            (&json!(code), id.into()),
            "{text:.80}"
        );
        assert!(
            answer["jsonrpc"] == "2.0"
                && answer.get("result").is_none()
                && answer.get("id").is_some()
        );
    }
    assert_eq!(http(cluster.rpc(0), "POST", &[], b"\"\xff\"").json()["error"]["code"], -32700);
    assert_eq!(http(cluster.rpc(0), "PUT", &[], "").status, 405);
}

#[test]
fn any_id_comes_back_as_it_was_written() {
    let cluster = single().start();
    for id in [
        "null",
        "0",
        "-1",
        "1.50",
        "1e3",
        "123456789012345678901234567890",
        r#""""#,
        r#""\u00e9\"""#,
    ] {
        let text = format!(r#" {{"id": {id}, "method":"fhs_getBlacklist", "jsonrpc":"2.0"}}"#);
        assert_eq!(
            answer_text(cluster.rpc(0), &text),
            format!(r#"{{"jsonrpc":"2.0","id":{id},"result":[]}}"#)
        );
    }
}

#[test]
fn a_batch_gets_an_answer_for_all_but_its_notifications() {
    let cluster = single().start();
    let notification = json!({ "jsonrpc": "2.0", "method": "fhs_status" });
    let batch = json!([
        request(1, "fhs_getBlacklist", json!([])),
        notification,
        { "foo": "boo" },
        3,
        [],
        request(2, "nothing", json!({})),
        request(3, "fhs_getBlock", json!({ "block": u64::MAX })),
    ]);
    let answers = answer(cluster.rpc(0), batch);
    let brief = |it: &Value| json!([it["id"], it.get("result").unwrap_or(&it["error"]["code"])]);
    let answers: Value = answers.as_array().unwrap().iter().map(brief).collect();
    assert_eq!(
        answers,
        json!([[1, []], [null, -32600], [null, -32600], [null, -32600], [2, -32601], [3, null]])
    );
}

#[test]
fn notifications_are_run_and_not_answered() {
    let cluster = single().start();
    let (rpc, transactions) = (cluster.rpc(0), [(); 5].map(|()| cluster.transaction()));
    let sends = transactions.each_ref().map(|transaction| {
        json!({ "jsonrpc": "2.0", "method": "fhs_sendTransaction", "params": [base64(transaction.bytes())] })
    });
    let failing = json!({ "jsonrpc": "2.0", "method": "nothing" });
    for body in [sends[0].clone(), json!([sends[1], failing])] {
        let response = http(rpc, "POST", &[], body.to_string());
        assert_eq!((response.status, response.body.as_str()), (204, ""));
    }
    let mut socket = WebSocket::open(rpc);
    socket.send(json!([sends[2], failing]));

    // These two senders hang up at once.
    WebSocket::open(rpc).send(&sends[3]);
    let body = sends[4].to_string();
    send_head(rpc, "POST", &[&format!("Content-Length: {}", body.len())])
        .write_all(body.as_bytes())
        .unwrap();

    rpc.wait_committed(&transactions.map(|transaction| transaction.hash()));
    socket.send(request(9, "fhs_status", json!([])));
    assert_eq!(socket.receive()["id"], 9);
}

#[test]
fn parameters_go_by_position_or_name_and_faults_are_named() {
    let cluster = single().start();
    let (rpc, height) = (cluster.rpc(0), cluster.commit(0));
    let block = rpc.block(height);
    let hash = format!("0x{}", block["hash"].as_str().unwrap().to_uppercase());
    for params in
        [json!([height, null]), json!([hash]), json!({ "detail": "hashes", "block": height })]
    {
        assert_eq!(rpc.call("fhs_getBlock", params), block);
    }
    let address = cluster.wallet(0).address().to_string();
    let mistyped =
        address[..address.len() - 1].to_owned() + if address.ends_with('q') { "p" } else { "q" };
    let cases = [
        ("fhs_getBlock", json!([]), "`block`: it is missing"),
        ("fhs_getBlock", json!([-1]), "`block`"),
        ("fhs_getBlock", json!(["newest"]), "\"latest\""),
        ("fhs_getBlock", json!([1, "all"]), "`detail`"),
        ("fhs_getBlock", json!([1, "full", 2]), "too many"),
        (
            "fhs_getBlock",
            json!({ "height": 1 }),
            "unknown parameter `height`; this method takes block, detail",
        ),
        ("fhs_getBlocks", json!({ "limit": 0 }), "`limit`"),
        ("fhs_getBlocks", json!({ "cursor": "x" }), "`cursor`"),
        ("fhs_getBlocks", json!([2, 1]), "`to`"),
        ("fhs_getTransaction", json!(["abc"]), "64 hex digits"),
        ("fhs_getAccount", json!([mistyped]), "`address`"),
        ("fhs_sendTransaction", json!(["not base64"]), "base64"),
        ("fhs_sendTransaction", json!(["AA==", "y".repeat(100_000)]), "`wait`"),
        ("fhs_sendTransactions", json!(["AA=="]), "`transactions`"),
    ];
    for (method, params, cause) in cases {
        let error = rpc.refusal(method, params);
        assert_error(&error, -32602, "invalid_params", false);
        let message = error["message"].as_str().unwrap();
        assert!(message.contains(cause) && message.len() < 300, "{message:.400}");
    }
    assert_error(&rpc.refusal("fhs_subscribeBlocks", json!([])), 1202, "unsupported", false);
}
