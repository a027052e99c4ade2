//! A payment that is reported is made, once, and can be read back.

use std::{fs, thread};

use fhs_testkit::{Cluster, Output, Value, json, wait_until};

use crate::liar::with_liar;
use crate::{fhs, one_validator, transfer};

fn received(cluster: &Cluster) -> u128 {
    cluster.rpc(0).account(cluster.wallet(1).address()).0 - 1_000_000_000_000_000_000
}

/// Pays through a server that, like a node that lags, always gives 0 as the next nonce.
fn pay_with_stale_nonce(cluster: &Cluster, flags: &str) -> Output {
    let to = cluster.wallet(1).address();
    with_liar(cluster.rpc(0), "fhs_getAccount", &|it| it["pending_nonce"] = 0.into(), |url| {
        let line = format!("tx transfer --key accounts/dev0.key --to {to} {flags} --rpc {url}");
        cluster.run(&Vec::from_iter(line.split(' ')))
    })
}

#[test]
fn equal_payments_at_the_same_time_are_each_made_once() {
    let cluster = one_validator().start();
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| transfer(&cluster, "--amount 5").ok().len());
        }
    });
    assert_eq!(received(&cluster), 30);
}

#[test]
fn a_stale_nonce_never_passes_an_old_payment_off_as_a_new_one() {
    let cluster = one_validator().start();
    for flags in ["--amount 5", "--amount 5 --expires 2999-01-01T00:00:00Z"] {
        let before = received(&cluster);
        (0..2).for_each(|_| _ = pay_with_stale_nonce(&cluster, flags).ok());
        assert_eq!(received(&cluster), before + 10);
    }
    let resent = [(); 2].map(|()| transfer(&cluster, "--amount 5 --nonce 4 --json").json());
    assert_eq!((&resent[0], received(&cluster)), (&resent[1], 25));
}

#[test]
fn a_payment_is_read_back_with_its_sender_recipient_amount_and_fee() {
    let cluster = one_validator().param("flat_fee", 7).start();
    let (from, to) = (cluster.wallet(0).address(), cluster.wallet(1).address());
    let sent = transfer(&cluster, "--amount 250 --json").json();
    let (hash, height) = (sent["hash"].as_str().unwrap(), &sent["height"]);
    let expected = json!(["transfer", from, to, "250", "7", 0]);
    for (question, pointer) in [
        (format!("tx {hash}"), ""),
        (format!("tx {hash} --verify --genesis genesis.json"), ""),
        (format!("history {from}"), "/items/0"),
        (format!("history {to}"), "/items/0"),
        (format!("receipts {height}"), "/items/0"),
    ] {
        let answer = fhs(&cluster, &format!("query {question} --json")).json();
        let fields = ["kind", "sender", "recipient", "amount", "fee", "nonce"];
        let found = fields.map(|field| answer.pointer(pointer).unwrap()[field].clone());
        assert_eq!(Value::from_iter(found), expected, "{question}");
        let text = fhs(&cluster, &format!("query {question}"));
        let shown = [from.to_string(), to.to_string(), " 250".into()];
        assert!(shown.iter().all(|part| text.ok().contains(part)), "{text}");
    }
}

#[test]
fn a_history_in_csv_runs_no_formula_and_loses_no_digit() {
    let cluster = one_validator().start();
    let (wallet, to) = (cluster.wallet(0), cluster.wallet(1).address());
    for key in ["=1+1", " @SUM(A1)", "a;-2", "two\nlines, \"é\""] {
        cluster.rpc(0).commit(&wallet.put(key.as_bytes(), b""));
    }
    for amount in [250, 1_234_567_890_123_456] {
        cluster.rpc(0).commit(&wallet.transfer(to, amount));
    }
    let save = format!("query history {} --csv history.csv --json", wallet.address());
    assert_eq!(fhs(&cluster, &save).json()["rows"], 6);
    fhs(&cluster, &save).fails_with("exists");

    let text = fs::read_to_string(cluster.dir().join("history.csv")).unwrap();
    assert_eq!(fhs(&cluster, &format!("query history {} --csv -", wallet.address())).ok(), text);
    let mut reader = csv::Reader::from_reader(text.strip_prefix('\u{feff}').unwrap().as_bytes());
    let titles = reader.headers().unwrap().clone();
    let rows = Vec::from_iter(reader.records().map(Result::unwrap));
    let column = |title| {
        let at = titles.iter().position(|other| other == title).unwrap();
        Vec::from_iter(rows.iter().map(|row| &row[at]))
    };
    assert_eq!(column("amount")[..3], ["'1234567890123456", "250", ""]);
    assert_eq!(column("summary")[2..], ["two\\nlines, \"é\"", "a;'-2", "' @SUM(A1)", "'=1+1"]);
    assert_eq!(column("recipient")[1], to.to_string());
}

#[test]
fn an_answer_that_pruning_has_cut_names_the_oldest_height() {
    let cluster = one_validator().configure("storage.keep_blocks", 4).start();
    let (rpc, to) = (cluster.rpc(0), cluster.wallet(1).address());
    let sent = transfer(&cluster, "--amount 5 --json").json();
    let hash = sent["hash"].as_str().unwrap();
    wait_until("the payment to be pruned", || {
        cluster.commit(0);
        rpc.call("fhs_getTransaction", json!([hash]))["status"] == "unknown"
    });
    for question in [format!("history {to}"), format!("tx {hash}"), "blocks".into()] {
        let answer = fhs(&cluster, &format!("query {question} --json")).json();
        assert!(answer["oldest_height"].as_u64() > sent["height"].as_u64(), "{answer}");
        let text = fhs(&cluster, &format!("query {question}"));
        assert!(text.ok().contains("keeps no block below") && !text.ok().contains("No trans"));
    }
    assert!(
        fhs(&cluster, &format!("query history {to} --csv -")).stderr.contains("keeps no block")
    );
    fhs(&cluster, &format!("query block {hash}")).fails_with("the oldest that this node keeps");
}
