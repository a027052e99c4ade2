//! The OpenRPC document is valid, and true of a real node's answers.

use std::collections::BTreeSet;

use fhs_testkit::{Value, base64, json, schema_faults};

use crate::wire::WebSocket;
use crate::{cluster, single};

/// The two vendored schemas as one. They are of draft 7, under another name.
fn meta_schema() -> Value {
    let read = |text: &str| {
        let text = text.replace("json-schema.tools\"", "json-schema.tools/\"");
        let mut schema: Value = serde_json::from_str(&text).unwrap();
        schema.as_object_mut().unwrap().remove("$schema");
        schema
    };
    let mut schema = read(include_str!("open-rpc/meta-schema.json"));
    schema["definitions"]["vendored"] = read(include_str!("open-rpc/json-schema.json"));
    schema
}

#[test]
fn the_document_fits_the_meta_schema_and_the_manual() {
    let cluster = single().start();
    let mut document = cluster.rpc(0).call("rpc.discover", json!([]));
    assert_eq!(schema_faults(&meta_schema(), &document), [""; 0]);

    let manual = include_str!("../../../docs/rpc.md");
    let examples = include_str!("../../../docs/rpc-examples.md");
    for method in document["methods"].as_array().unwrap() {
        let params = method["params"].as_array().unwrap();
        assert!(params.iter().is_sorted_by_key(|param| param["required"] == false), "{method}");
        let marked = |it: &Value| {
            format!(
                "`{}`{}",
                it["name"].as_str().unwrap(),
                if it["required"] == true { "" } else { "?" }
            )
        };
        let params: Vec<_> = params.iter().map(marked).collect();
        let row = format!("| `{}` | {} |", method["name"].as_str().unwrap(), params.join(", "))
            .replace("  ", " ");
        assert!(manual.contains(&row), "docs/rpc.md lacks the row {row}");
        let heading = format!("### {}\n", method["name"].as_str().unwrap());
        assert!(examples.contains(&heading), "docs/rpc-examples.md lacks {heading}");
    }
    for (name, error) in document["components"]["errors"].as_object().unwrap() {
        let retry = if error["data"]["retryable"] == true { "yes" } else { "no" };
        let row = format!("| {} | `{name}` | {retry} |", error["code"]);
        assert!(manual.contains(&row), "docs/rpc.md lacks the row {row}");
    }

    document["methods"][0]["result"]["schema"] = json!({ "type": "whole number" });
    assert!(!schema_faults(&meta_schema(), &document).is_empty(), "the check can fail");
}

#[test]
fn every_methods_parameters_and_answers_fit_the_document() {
    let cluster = cluster().validators(2).start();
    let (rpc, wallet) = (cluster.rpc(0), cluster.wallet(0));
    let (put, address, key) = (wallet.put(b"key", b"value"), wallet.address(), base64(b"key"));
    let (height, hash, bytes) = (rpc.commit(&put), put.hash(), base64(put.bytes()));
    let gapped = base64(wallet.transfer_at(9, address, 1).bytes());
    let calls = [
        ("fhs_status", json!({})),
        ("fhs_getGenesis", json!({ "limit": 1 })),
        ("fhs_getPeers", json!({})),
        ("fhs_sendTransaction", json!({ "transaction": gapped, "wait": true, "timeout_ms": 1 })),
        ("fhs_sendTransactions", json!({ "transactions": [bytes, gapped, "AA=="] })),
        ("fhs_getMempool", json!({})),
        ("fhs_dryRun", json!({ "transaction": bytes })),
        ("fhs_getTransaction", json!({ "hash": hash })),
        ("fhs_getRawTransaction", json!({ "hash": hash })),
        ("fhs_getBlock", json!({ "block": "latest", "detail": "header" })),
        ("fhs_getBlock", json!({ "block": hash })),
        ("fhs_getBlocks", json!({ "from": 0, "to": height, "detail": "full" })),
        ("fhs_getReceipts", json!({ "block": height })),
        ("fhs_getBlockTree", json!({})),
        ("fhs_getAccount", json!({ "address": address, "height": height })),
        ("fhs_getAccountHistory", json!({ "address": address })),
        ("fhs_getRecord", json!({ "address": address, "key": key })),
        ("fhs_getRecords", json!({ "address": address, "prefix": "" })),
        ("fhs_getState", json!({ "key": key })),
        ("fhs_getStateEntries", json!({ "limit": 2 })),
        ("fhs_getValidators", json!({ "epoch": 0 })),
        ("fhs_getBlacklist", json!({})),
        ("fhs_getPrimaries", json!({ "limit": 3 })),
        ("fhs_getBlockProof", json!({ "block": height })),
        ("fhs_getTransactionProof", json!({ "hash": hash })),
        ("fhs_getAccountProof", json!({ "address": address })),
        ("fhs_getRecordProof", json!({ "address": address, "key": key })),
        ("fhs_getStateProof", json!({ "key": key })),
        ("fhs_getChainProof", json!({})),
        ("fhs_getEpochProofs", json!({ "from": 1 })),
        ("fhs_subscribeBlocks", json!({ "from": height })),
        ("fhs_subscribeTransaction", json!({ "hash": hash })),
        ("fhs_subscribeAccount", json!({ "address": address, "from": 0 })),
        ("fhs_subscribeBlacklist", json!({})),
        ("fhs_unsubscribe", json!({ "subscription": 1 })),
        ("rpc.discover", json!({})),
    ];

    let mut document = rpc.call("rpc.discover", json!([]));
    // Clients should allow for new fields, but today's answers must have none that is undescribed.
    for schema in document["components"]["schemas"].as_object_mut().unwrap().values_mut() {
        if schema.get("properties").is_some() {
            schema["additionalProperties"] = false.into();
        }
    }
    let check = |schema: &Value, value: &Value| {
        schema_faults(&json!({ "allOf": [schema], "components": document["components"] }), value)
    };
    let methods = document["methods"].as_array().unwrap();
    let names: BTreeSet<_> =
        methods.iter().map(|method| method["name"].as_str().unwrap()).collect();
    assert_eq!(names, calls.iter().map(|(name, _)| *name).collect());

    for (name, params) in calls {
        let method = methods.iter().find(|method| method["name"] == name).unwrap();
        let described = method["params"].as_array().unwrap();
        let given = |param: &Value| params[param["name"].as_str().unwrap()].clone();
        for param in described {
            assert_eq!(check(&param["schema"], &given(param)), [""; 0], "{name}");
        }
        for params in [params.clone(), described.iter().map(given).collect()] {
            let mut socket = WebSocket::open(rpc);
            let answer = socket.call(name, params);
            let result = answer.get("result").unwrap_or_else(|| panic!("{name}: {answer}"));
            assert_eq!(check(&method["result"]["schema"], result), [""; 0], "{name}");
            if let Some(schema) = method.get("x-notification") {
                assert_eq!(check(schema, &socket.item()), [""; 0], "{name}");
            }
        }
    }
    let error = json!({ "$ref": "#/components/schemas/Error" });
    assert_eq!(check(&error, &rpc.refusal("fhs_getBlock", json!([]))), [""; 0]);
    assert!(!check(&error, &rpc.status()).is_empty(), "the check can fail");
}
