//! A short fault run, and proof that its checker sees each kind of fault.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::time::Duration;
use std::{fs, thread};

use fhs_consensus::Hash;
use fhs_genesis::Home;
use fhs_testkit::faults::{self, Clients, History, Observations, Options, Rule, check};
use fhs_testkit::{Cluster, Node, on_both_protocols, seed, wait_until};

/// Tests share the machine. `fhs-faults run` holds the chain to 10 seconds.
const RECOVERY_LIMIT: Duration = Duration::from_secs(60);

on_both_protocols!(a_short_run_keeps_every_rule_and_planted_faults_break_them);

fn options(protocol: &str) -> Options {
    Options {
        binary: env!("CARGO_BIN_EXE_fhs").into(),
        seed: seed(),
        validators: 4,
        protocol: protocol.into(),
        application: "accounts".into(),
        duration: Duration::from_secs(15),
        rate: 20,
        filter_packets: false,
    }
}

fn broken_rules(seen: &Observations) -> BTreeSet<Rule> {
    check(seen, RECOVERY_LIMIT).iter().map(|violation| violation.rule).collect()
}

type Plant = fn(&mut Observations);

/// Each breaks one rule, by one change to the record of a good run.
const PLANTS: [(Rule, &str, Plant); 13] = [
    (Rule::OneChain, "another block", |seen| seen.databases[1].chain[0].hash = Hash::default()),
    (Rule::OneChain, "a hole", |seen| {
        seen.databases.iter_mut().for_each(|db| drop(db.chain.remove(1)))
    }),
    (Rule::CommitsKept, "a lost commit", |seen| {
        let lost = seen.history.commits[0].hash;
        let entries = seen.databases.iter_mut().flat_map(|database| &mut database.chain);
        entries.for_each(|entry| entry.transactions.retain(|included| included.hash != lost));
    }),
    (Rule::CommitsKept, "a repeated commit", |seen| {
        let index = seen.history.commits[0].height as usize - 1;
        for database in &mut seen.databases {
            database.chain[index].transactions.extend_from_within(..);
        }
    }),
    (Rule::CommitsKept, "a moved commit", |seen| seen.history.commits[0].height += 1),
    (Rule::TrueReads, "a false block", |seen| seen.history.block_reads[0].hash = Hash::default()),
    (Rule::TrueReads, "a false balance", |seen| seen.history.account_reads[0].balance = 1),
    (Rule::Supply, "a fee that was not burned", |seen| seen.databases[2].burned -= 1),
    (Rule::Balances, "money moved with no transfer", |seen| {
        let [from, to] = [0, 1].map(|index| seen.allocations[index].address);
        seen.databases[0].accounts.get_mut(&from).unwrap().balance -= 1;
        seen.databases[0].accounts.get_mut(&to).unwrap().balance += 1;
    }),
    (Rule::SignedOnce, "a logged vote that no certificate agrees with", |seen| {
        // A basic chain that no fault caught in mid-view stores only precommits.
        let mut votes =
            seen.signatures.iter().filter(|s| matches!(s.kind, "prepare" | "precommit"));
        let mut other = votes.find(|vote| vote.source == "database").unwrap().clone();
        (other.subject, other.source) = (Hash::default().to_string(), "log");
        seen.signatures.push(other);
    }),
    (Rule::NoAccusation, "a ban", |seen| seen.databases[3].accusations.push("a ban".into())),
    (Rule::Recovery, "a stall", |seen| seen.history.recoveries[0].took = 2 * RECOVERY_LIMIT),
    (Rule::NodesWork, "a crash", |seen| seen.history.failures.push("node0 ended".into())),
];

fn a_short_run_keeps_every_rule_and_planted_faults_break_them(protocol: &str) {
    let options = options(protocol);
    let cluster = faults::cluster(&options);
    let seen = faults::run(&cluster, &options).unwrap();
    let violations = check(&seen, RECOVERY_LIMIT);
    assert!(violations.is_empty(), "{violations:#?}");

    for (rule, what, plant) in PLANTS {
        let mut altered = seen.clone();
        plant(&mut altered);
        assert!(broken_rules(&altered).contains(&rule), "the checker missed {what}");
    }
}

/// Three of four validators lose their databases and their marks, which no protocol survives.
#[test]
fn the_checker_sees_a_real_fork_and_real_double_signing() {
    let options = options("pipelined");
    let cluster = faults::cluster(&options);
    cluster.start_all();
    let history = watch_commits(&cluster, options.seed);
    cluster.assert_one_chain();
    cluster.nodes().iter().for_each(Node::kill);

    let forgetful = &cluster.nodes()[..3];
    for node in forgetful {
        let home = Home::new(node.home());
        fs::remove_dir_all(home.data_dir()).unwrap();
        fs::remove_file(home.mark_file()).unwrap();
        node.start();
    }
    let old_height = history.commits.iter().map(|commit| commit.height).max().unwrap();
    while cluster.commit(0) <= old_height + 20 {}
    forgetful.iter().for_each(Node::stop);

    let broken = broken_rules(&Observations::gather(&cluster, history).unwrap());
    let expected = [Rule::OneChain, Rule::CommitsKept, Rule::TrueReads, Rule::SignedOnce];
    assert!(broken.is_superset(&expected.into()), "{broken:?}");
}

fn watch_commits(cluster: &Cluster, seed: u64) -> History {
    let clients = Clients::new(cluster, seed, 20);
    thread::scope(|scope| {
        let _running = clients.start(scope);
        wait_until("the clients to see some commits", || clients.commits() >= 8);
    });
    clients.into_history()
}
