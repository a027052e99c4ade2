//! Validators whose database is wiped, old, cut short or wrong.

use std::fs::{self, File};

use fhs_consensus::{Height, Transaction};
use fhs_genesis::{Address, Genesis, Home};
use fhs_ledger::accounts::Accounts;
use fhs_ledger::{Application, Context, Envelope, Receipt, Rejection, State, Store};
use fhs_testkit::{Cluster, Node, json, on_both_protocols, wait_until};

use crate::{SILENCE, cluster, database_files, db};

/// The view of each signature in part of a log.
fn signed_views(log: &str) -> Vec<u64> {
    let view =
        |line: &str| line.split(' ').find_map(|word| word.strip_prefix("view=")?.parse().ok());
    log.lines().filter(|line| line.contains("fhs::signed")).map(|l| view(l).unwrap()).collect()
}

/// Stops node 3 under load, lets `damage` at its home, and requires that it signs nothing more in
/// any view that it had reached, and that it counts towards a quorum again.
fn survive(cluster: &Cluster, is_silenced: bool, damage: impl FnOnce(&Node)) {
    let (node, load) = (cluster.node(3), cluster.load(&[0], 30));
    (0..3).for_each(|_| _ = cluster.commit(3));
    node.kill();
    let before = node.log();
    let last_view = signed_views(&before).into_iter().max().unwrap();
    damage(node);

    node.start();
    let since = || node.log().split_off(before.len());
    wait_until("node3 to sign again", || {
        signed_views(&since()).iter().any(|view| *view > last_view)
    });
    assert_eq!(since().contains(SILENCE), is_silenced);
    // A NEWVIEW in the surviving record is sent again as it was, which signs nothing new.
    let is_resent = |line: &str| {
        let newview = line.split_once(r#"kind="newview""#).map(|(_, fields)| fields);
        newview.is_some_and(|fields| before.lines().any(|sent| sent.ends_with(fields)))
    };
    let is_later = |line: &str| signed_views(line).iter().all(|view| *view > last_view);
    assert!(!is_silenced || since().lines().all(|line| is_later(line) || is_resent(line)));
    cluster.rpc(3).wait_committed(&load.stop());

    cluster.node(1).stop();
    cluster.commit(3);
    cluster.start_all();
    cluster.assert_one_chain();
    let listed = cluster.rpc(0).call("fhs_getBlacklist", json!([]));
    assert!(listed.as_array().unwrap().iter().all(|it| it["kind"] != "banned"), "{listed}");
}

fn audited_cluster(protocol: &str) -> Cluster {
    cluster(4)
        .protocol(protocol)
        .param("timeout_ms", 500)
        .configure("log.level", "info,fhs::signed=debug")
        .start()
}

on_both_protocols!(
    a_validator_whose_data_is_wiped_or_cut_short_never_signs_twice,
    a_validator_that_is_restored_from_a_backup_never_signs_twice,
);

fn a_validator_whose_data_is_wiped_or_cut_short_never_signs_twice(protocol: &str) {
    let cluster = audited_cluster(protocol);
    survive(&cluster, true, |node| fs::remove_dir_all(node.home().join("data")).unwrap());
    survive(&cluster, true, |node| {
        let log = database_files(node.home(), &["log"]).pop().unwrap();
        let log = File::options().write(true).open(log).unwrap();
        log.set_len(log.metadata().unwrap().len() / 2).unwrap();
    });
}

fn a_validator_that_is_restored_from_a_backup_never_signs_twice(protocol: &str) {
    let cluster = audited_cluster(protocol);
    cluster.commit(3);
    db(&cluster, "backup --home node3 --out backup").json();
    survive(&cluster, false, |_| {
        db(&cluster, "restore backup --home node3").fails_with("ahead of the backup");
        let restored = db(&cluster, "restore backup --home node3 --force").json();
        assert_eq!(restored["kept_safety_record"], true);
    });
    survive(&cluster, true, |node| {
        fs::remove_dir_all(node.home().join("data")).unwrap();
        assert_eq!(db(&cluster, "restore backup --home node3").json()["kept_safety_record"], false);
    });
}

#[test]
fn a_validator_never_goes_by_the_safety_record_in_another_node_s_database() {
    let cluster = audited_cluster("pipelined");
    let (node, run_on) = (cluster.node(3), || (0..10).for_each(|_| _ = cluster.commit(0)));
    // Node 0 has run on by then, so its record passes for a later one of node 3's.
    survive(&cluster, false, |_| {
        run_on();
        db(&cluster, "backup --home node0 --out first").json();
        assert_eq!(db(&cluster, "restore first --home node3").json()["kept_safety_record"], true);
    });

    // Without node 1 each QC needs node 3, so none is above its mark to end its silence.
    cluster.node(1).stop();
    cluster.commit(3);
    node.kill();
    db(&cluster, "backup --home node0 --out second").json();
    fs::remove_dir_all(node.home().join("data")).unwrap();
    fs::rename(cluster.dir().join("second"), node.home().join("data")).unwrap();
    node.start();
    node.wait_log(SILENCE);
    node.wait_reason("lost_votes");
    cluster.node(1).start();
    cluster.commit(3);
    node.wait_ready();
    cluster.assert_one_chain();
}

/// `accounts`, as a faulty machine starts it: with one key too many.
struct Astray;

impl Application for Astray {
    fn name(&self) -> &str {
        "accounts"
    }

    fn genesis(&self, genesis: &Genesis, state: &mut dyn State) {
        Accounts.genesis(genesis, state);
        state.put(b"stray", b"");
    }

    fn inspect(&self, _: &Context, _: &Transaction) -> Result<Envelope, Rejection> {
        unreachable!("it only writes genesis")
    }

    fn execute(
        &self,
        _: &Context,
        _: &mut dyn State,
        _: &Transaction,
        _: &mut Vec<Address>,
    ) -> Receipt {
        unreachable!("it only writes genesis")
    }
}

#[test]
fn a_node_with_another_state_root_halts_naming_both_and_a_rebuild_mends_it() {
    let cluster = cluster(4).param("timeout_ms", 500).init();
    let node = cluster.node(3);
    let genesis_root = |directory, application: &dyn Application| {
        let store = Store::open(directory, cluster.genesis(), application, <_>::default()).unwrap();
        store.result(Height(0)).unwrap().unwrap().state_root.to_string()
    };
    let (data, elsewhere) = (node.home().join("data"), cluster.dir().join("elsewhere"));
    let roots = [genesis_root(&data, &Astray), genesis_root(&elsewhere, &Accounts)];

    cluster.nodes()[..3].iter().for_each(Node::start);
    node.spawn();
    cluster.commit(0);
    assert_eq!(node.wait_exit().code(), Some(1));
    let line = node.wait_log("diverged at height 0");
    assert!(roots.iter().all(|root| line.contains(root)), "{line}");

    db(&cluster, "rebuild --home node3").json();
    node.start();
    cluster.commit(3);
    cluster.assert_one_chain();
}

#[test]
fn a_start_with_the_wrong_network_key_loses_nothing() {
    let cluster = cluster(1).followers(1).init();
    let node = cluster.node(0);
    node.start();
    cluster.commit(0);
    node.stop();

    let key_file = |index| Home::new(cluster.node(index).home()).network_key_file();
    let own_key = fs::read(key_file(0)).unwrap();
    fs::copy(key_file(1), key_file(0)).unwrap();
    node.start();
    node.stop();

    fs::write(key_file(0), own_key).unwrap();
    let before = node.log().len();
    node.start();
    cluster.commit(0);
    assert!(!node.log()[before..].contains(SILENCE));
}
