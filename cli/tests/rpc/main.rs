//! The JSON-RPC API of real nodes, as a client sees it on the wire.

#![allow(clippy::unwrap_used)]

mod access;
mod bench;
mod discover;
mod envelope;
mod evm;
mod framing;
mod limits;
mod queries;
mod sending;
mod subscriptions;
mod wire;

use fhs_consensus::Transaction;
use fhs_testkit::{Builder, Cluster, Rpc, Value, base64, json, wait_for};

fn cluster() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs"))
}

/// One validator makes a chain, and most of the API needs no more.
fn single() -> Builder {
    cluster().validators(1)
}

fn request(id: u64, method: &str, params: Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": id, "method": method, "params": params })
}

fn encoded(transactions: &[Transaction]) -> Vec<String> {
    transactions.iter().map(|transaction| base64(transaction.bytes())).collect()
}

/// Commits `transactions`, sent as one batch, and gives their statuses.
#[track_caller]
fn commit_all(rpc: Rpc, transactions: &[Transaction]) -> Vec<Value> {
    let params = json!([encoded(transactions), true]);
    wait_for("a batch to commit", || {
        let statuses = match rpc.try_call("fhs_sendTransactions", params.clone()) {
            Err(error) if error.is_retryable() => return None,
            answer => answer.unwrap().as_array().unwrap().clone(),
        };
        assert!(
            statuses.iter().all(|it| it["error"]["data"]["retryable"] != false),
            "{statuses:?}"
        );
        statuses.iter().all(|it| it["status"] == "committed").then_some(statuses)
    })
}

/// Every item of a paged list, and the number of pages.
#[track_caller]
fn pages(rpc: Rpc, method: &str, mut params: Value) -> (Vec<Value>, usize) {
    let (mut items, mut count) = (Vec::new(), 0);
    loop {
        let mut page = rpc.call(method, params.clone());
        items.append(page["items"].as_array_mut().unwrap());
        count += 1;
        if page["next"].is_null() {
            return (items, count);
        }
        params["cursor"] = page["next"].take();
    }
}

/// Requires an error object of this kind.
#[track_caller]
fn assert_error(error: &Value, code: i64, name: &str, retryable: bool) {
    let found = (&error["code"], &error["data"]["name"], &error["data"]["retryable"]);
    assert_eq!(found, (&json!(code), &json!(name), &json!(retryable)), "{error}");
}
