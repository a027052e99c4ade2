//! `fhs query --verify` and `fhs proof check`, against honest and lying nodes.

#![allow(clippy::unwrap_used)]

mod liar;

use std::fs;

use fhs_consensus::{Ballot, Evidence, Hash, Phase, SystemCall, SystemTransaction, View, Vote};
use fhs_genesis::Home;
use fhs_ledger::proof::Proof;
use fhs_testkit::{Builder, Cluster, Output, Value, base64, json, on_both_protocols};

use crate::liar::with_liar;

const UNVERIFIED: i32 = 6;

fn builder(validators: usize) -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).validators(validators)
}

fn fhs(cluster: &Cluster, line: &str) -> Output {
    cluster.run(&Vec::from_iter(line.split(' ')))
}

fn verify_at(cluster: &Cluster, url: &str, question: &str) -> Output {
    fhs(cluster, &format!("query {question} --verify --genesis genesis.json --rpc {url}"))
}

fn verify(cluster: &Cluster, question: &str) -> Output {
    verify_at(cluster, &cluster.rpc(0).url(), question)
}

fn check(cluster: &Cluster, file: &str) -> Output {
    fhs(cluster, &format!("proof check {file} --genesis genesis.json --json"))
}

#[track_caller]
fn assert_unverified(output: &Output, cause: &str) {
    assert_eq!(output.fails_with(cause), UNVERIFIED, "{output}");
}

/// Ends the epoch of a chain with one validator.
fn change_epoch(cluster: &Cluster, timeout_ms: u32) {
    let (rpc, file) = (cluster.rpc(0).url(), format!("change{timeout_ms}.json"));
    let change = format!("--param timeout_ms={timeout_ms} --out {file} --rpc {rpc}");
    fhs(cluster, &format!("validators propose {change}")).ok();
    fhs(cluster, &format!("validators approve {file} --home node0")).ok();
    fhs(cluster, &format!("validators submit {file} --rpc {rpc}")).ok();
}

on_both_protocols!(answers_are_verified_across_epochs_and_their_proofs_hold_offline);

fn answers_are_verified_across_epochs_and_their_proofs_hold_offline(protocol: &str) {
    let cluster = builder(1).protocol(protocol).start();
    let (rpc, wallet) = (cluster.rpc(0), cluster.wallet(0));
    let (owner, nobody) = (wallet.address(), fhs_genesis::Address([9; 32]));
    assert_eq!(verify(&cluster, &format!("account {owner} --json")).json()["nonce"], 0);
    let put = wallet.put(b"colour", b"green");
    let (height, hash) = (rpc.commit(&put), put.hash());
    change_epoch(&cluster, 2000);
    change_epoch(&cluster, 3000);

    let answers = [
        ("status".into(), "/epoch", json!(2)),
        (format!("block {height}"), "/hash", rpc.block(height)["hash"].clone()),
        (format!("tx {hash}"), "/height", json!(height)),
        (format!("account {owner}"), "/nonce", json!(1)),
        (format!("account {nobody}"), "/exists", json!(false)),
        (format!("record {owner} colour"), "/value", json!(base64(b"green"))),
        (format!("record {owner} shape"), "/exists", json!(false)),
        ("supply".into(), "/burned", json!("0")),
        ("validators".into(), "/validators/0/name", json!("node0")),
        ("validators --epoch 1".into(), "/params/timeout_ms", json!(2000)),
    ];
    for (number, (question, pointer, expected)) in answers.iter().enumerate() {
        let answer = verify(&cluster, &format!("{question} --save-proof {number} --json")).json();
        assert_eq!(answer.pointer(pointer), Some(expected), "{question}: {answer}");
        assert_eq!(answer["verified"], true);
    }
    assert_eq!(verify(&cluster, "blacklist --json").json(), json!([]));
    assert_eq!(verify(&cluster, "block 0 --json").json()["hash"], json!(cluster.genesis().hash()));
    assert!(verify(&cluster, &format!("block {height} --bodies")).ok().contains("colourgreen"));
    assert!(verify(&cluster, "status --json").json().get("peers").is_none());
    verify(&cluster, "status --save-proof genesis.json").fails_with("exists");

    let checkpoint = verify(&cluster, "validators --json").json()["checkpoint"].clone();
    let from_checkpoint = format!("--checkpoint {}", checkpoint.as_str().unwrap());
    verify(&cluster, &format!("account {owner} {from_checkpoint} --max-age 1h")).ok();
    let unprovable = [
        (format!("block {height} {from_checkpoint}"), "only epochs 2 to 2"),
        (format!("status --checkpoint {hash}"), "no epoch starts from"),
        (format!("account {owner} --max-age 0s"), " old"),
        ("block latest --max-age 0s".into(), " old"),
        (format!("account {owner} --height 0"), "--height"),
        (format!("history {owner}"), "has no proof"),
        (format!("tx {}", Hash::default()), "nothing of the kind"),
        ("block 999999".into(), "nothing of the kind"),
        ("validators --epoch 3".into(), "only epochs 0 to 2"),
    ];
    for (question, cause) in unprovable {
        assert_unverified(&verify(&cluster, &question), cause);
    }
    let other = Cluster::builder(env!("CARGO_BIN_EXE_fhs")).validators(1).init();
    assert_unverified(&verify_at(&other, &rpc.url(), "status"), "genesis hash");
    assert_unverified(&check(&other, cluster.dir().join("0").to_str().unwrap()), "genesis hash");

    cluster.node(0).stop();
    for (number, (question, pointer, expected)) in answers.iter().enumerate() {
        let answer = check(&cluster, &number.to_string()).json();
        assert_eq!(answer.pointer(pointer), Some(expected), "{question}: {answer}");

        let mut bytes = fs::read(cluster.dir().join(number.to_string())).unwrap();
        let position = bytes.len() * (number + 1) / (answers.len() + 1);
        bytes[position] ^= 1;
        fs::write(cluster.dir().join("altered"), bytes).unwrap();
        assert_unverified(&check(&cluster, "altered"), "not verified");
    }
}

fn edit_proof(result: &mut Value, edit: impl Fn(&mut Proof)) {
    let bytes = base64_simd::STANDARD.decode_to_vec(result.as_str().unwrap()).unwrap();
    let mut proof = Proof::decode(&bytes).unwrap();
    edit(&mut proof);
    *result = base64(&proof.encode()).into();
}

#[test]
fn a_lying_node_gets_nothing_printed() {
    let cluster = builder(1).start();
    let (rpc, wallet) = (cluster.rpc(0), cluster.wallet(0));
    let (owner, other) = (wallet.address(), cluster.wallet(1).address());
    let (first, second) = (wallet.transfer(other, 1), wallet.transfer(other, 2));
    let (height, later) = (rpc.commit(&first), rpc.commit(&second));
    change_epoch(&cluster, 2000);

    let instead = |method: &str, parameters: Value| {
        let other = rpc.call(method, parameters);
        move |result: &mut Value| *result = other.clone()
    };
    let forge = |result: &mut Value| {
        edit_proof(result, |proof| match proof {
            Proof::Block(proof) => proof.headers[0].time_us += 1,
            Proof::Transaction(proof) => proof.receipt = fhs_ledger::Rejection::Duplicate.into(),
            Proof::State(proof) => proof.value.as_mut().unwrap()[0] ^= 1,
            Proof::Chain(proof) => proof.summary.height.0 += 1,
            Proof::Epoch(proof) => proof.config.validators[0].weight += 1,
            _ => unreachable!(),
        });
    };
    let hide = |result: &mut Value| {
        edit_proof(result, |proof| {
            let Proof::State(proof) = proof else { unreachable!() };
            proof.value = None;
        });
    };
    let (account, transaction) = (format!("account {owner}"), format!("tx {}", first.hash()));
    let block = format!("block {height} --bodies");
    type Lie<'a> = &'a (dyn Fn(&mut Value) + Sync);
    let lies: [(&str, &str, Lie<'_>); 15] = [
        (&account, "fhs_getStateProof", &forge),
        (&account, "fhs_getStateProof", &hide),
        (&account, "fhs_getStateProof", &instead("fhs_getAccountProof", json!([other]))),
        (&account, "fhs_getStateProof", &instead("fhs_getChainProof", json!([]))),
        (&account, "fhs_getStateProof", &|result| *result = base64(b"\x1b[2J").into()),
        (&account, "fhs_getEpochProofs", &|page| page["items"] = json!([])),
        (&transaction, "fhs_getTransactionProof", &forge),
        (
            &transaction,
            "fhs_getTransactionProof",
            &instead("fhs_getTransactionProof", json!([second.hash()])),
        ),
        (&block, "fhs_getBlockProof", &forge),
        (&block, "fhs_getBlockProof", &instead("fhs_getBlockProof", json!([later]))),
        (&block, "fhs_getBlock", &|block| block["transactions"] = json!([second.hash()])),
        (&block, "fhs_getBlock", &|block| block["bodies"] = json!([base64(second.bytes())])),
        ("status", "fhs_getChainProof", &forge),
        ("blacklist", "fhs_getChainProof", &forge),
        ("validators", "fhs_getEpochProofs", &|page| forge(&mut page["items"][0])),
    ];
    for (number, (question, method, lie)) in lies.into_iter().enumerate() {
        println!("lie {number}: {question}");
        let ask = |url: &str| verify_at(&cluster, url, question);
        with_liar(rpc, method, &|_| {}, ask).ok();
        let output = with_liar(rpc, method, lie, ask);
        assert_unverified(&output, "not verified");
        assert_eq!(output.stdout, "");
    }

    // What a node says beside a proof is never shown.
    let slander = |block: &mut Value| block["proposer"] = "nobody".into();
    let shown = with_liar(rpc, "fhs_getBlock", &slander, |url| verify_at(&cluster, url, &block));
    assert!(shown.ok().contains("node0") && !shown.ok().contains("nobody"), "{shown}");
}

#[test]
fn evidence_is_checked_offline_and_its_ban_is_proved() {
    let cluster = builder(4).start();
    cluster.commit(0);
    let chain = cluster.genesis().chain_state().unwrap();
    let signers = Home::new(cluster.node(3).home()).keys(None).unwrap().signers().unwrap();
    let save = |file: &str, accused| {
        let vote = |block: &[u8]| {
            let ballot =
                Ballot { epoch: 0, view: View(1), phase: Phase::Prepare, block: Hash::of(block) };
            Vote::sign(chain.epoch(), ballot, accused, &*signers[0])
        };
        let ban =
            SystemTransaction::new(SystemCall::Ban(Evidence::double_vote(vote(b"a"), vote(b"b"))));
        fs::write(cluster.dir().join(file), base64(ban.transaction().bytes())).unwrap();
        ban.hash()
    };
    save("framed", 2);
    assert_unverified(&check(&cluster, "framed"), "signature does not verify");
    let hash = save("evidence", 3);
    let verdict = check(&cluster, "evidence").json();
    assert_eq!([&verdict["validator"], &verdict["offence"]], ["node3", "double_vote"]);

    cluster.run_at(0, &["tx", "send", "evidence"]).ok();
    let listed = verify(&cluster, "blacklist --json").json();
    assert_eq!(listed, cluster.run_at(0, &["query", "blacklist", "--json"]).json());
    assert_eq!(
        (&listed[0]["validator"], &listed[0]["transaction"]),
        (&json!("node3"), &json!(hash))
    );
    assert!(cluster.run_at(0, &["query", "evidence", &hash.to_string()]).ok().contains("node3"));
    verify(&cluster, &format!("evidence {hash} --save-proof saved")).ok();
    assert_eq!(check(&cluster, "saved").json(), verdict);
}

#[test]
fn nothing_is_concluded_from_where_another_application_keeps_no_accounts() {
    let cluster = builder(1).app("evm").start();
    let (cause, address) = ("keeps this in a way of its own", fhs_genesis::Address([9; 32]));
    for question in [&format!("account {address}"), &format!("record {address} key"), "supply"] {
        assert_unverified(&verify(&cluster, question), cause);
    }
    cluster.run_at(0, &["query", "supply"]).fails_with(cause);
}
