//! `fhs db`, pruning, and the databases that a node refuses.

use std::fs;

use fhs_testkit::{json, wait_until};

use crate::{cluster, database_files, db};

#[test]
fn a_running_node_is_verified_backed_up_and_exported_and_others_start_from_the_copies() {
    let cluster = cluster(1).followers(2).init();
    db(&cluster, "verify --home node0").fails_with("there is no database");
    cluster.node(0).start();
    let load = cluster.load(&[0], 50);
    let height = (0..5).map(|_| cluster.commit(0)).max().unwrap();

    let verified = db(&cluster, "verify --home node0").json();
    assert!(
        verified["height"].as_u64() >= Some(height) && verified["transactions"].as_u64() >= Some(5)
    );
    assert_eq!(
        verified["block"],
        cluster.rpc(0).block(verified["height"].as_u64().unwrap())["hash"]
    );
    let backup = db(&cluster, "backup --home node0 --out backup").json();
    db(&cluster, "backup --home node0 --out backup").fails_with("is not empty");
    let export = db(&cluster, "export --home node0 --out blocks").json();
    db(&cluster, "export --home node0 --out blocks").fails_with("exists");
    db(&cluster, "export --home node0 --out no/blocks").fails_with("error: no/blocks: No such");
    db(&cluster, "export --home node0 --out more --to 99999999").fails_with("not committed yet");
    for command in ["rebuild", "import blocks", "restore backup"] {
        db(&cluster, &format!("{command} --home node0")).fails_with("in use by another process");
    }
    let scratch = cluster.node(0).home().join("data/tmp");
    wait_until("the checkpoints to go", || fs::read_dir(&scratch).unwrap().count() == 0);
    cluster.rpc(0).wait_committed(&load.stop());

    assert_eq!(db(&cluster, "restore backup --home node1").json()["height"], backup["height"]);
    db(&cluster, "restore accounts --home node1").fails_with("there is no database");
    db(&cluster, "restore blocks --home node1").fails_with("use `fhs db import`");
    db(&cluster, "import backup --home node1").fails_with("use `fhs db restore`");
    db(&cluster, "import genesis.json --home node2").fails_with("did not write it");
    assert_eq!(db(&cluster, "import blocks --home node2").json()["height"], export["to"]);
    assert_eq!(db(&cluster, "import blocks --home node2").json()["imported"], 0);
    let state_root = db(&cluster, "verify --home node2").json()["state_root"].clone();
    assert_eq!(db(&cluster, "rebuild --home node2").json()["state_root"], state_root);

    cluster.start_all();
    cluster.commit(2);
    cluster.assert_one_chain();
}

#[test]
fn a_home_in_use_a_newer_format_another_genesis_and_a_rotten_file_are_refused() {
    let (cluster, other) = (cluster(1).start(), cluster(1).init());
    let node = cluster.node(0);
    cluster.run(&["run", "--home", "node0"]).fails_with("in use by another process");
    let height = cluster.commit(0);
    node.stop();

    let (data, moved) = (node.home().join("data"), other.node(0).home().join("data"));
    fs::rename(&data, &moved).unwrap();
    let refusal = other.run(&["run", "--home", "node0"]);
    refusal.fails_with(&cluster.genesis().hash().to_string());
    refusal.fails_with(&other.genesis().hash().to_string());
    fs::rename(&moved, &data).unwrap();

    let format = fs::read_to_string(data.join("FORMAT")).unwrap();
    fs::write(data.join("FORMAT"), format.replace("version 1", "version 2")).unwrap();
    cluster.run(&["run", "--home", "node0"]).fails_with("format version 2");
    db(&cluster, "rebuild --home node0").fails_with("format version 2");
    fs::write(data.join("FORMAT"), format).unwrap();
    assert!(db(&cluster, "verify --home node0").json()["height"].as_u64() >= Some(height));

    for file in database_files(node.home(), &["sst"]) {
        let mut bytes = fs::read(&file).unwrap();
        bytes[10] ^= 1;
        fs::write(file, bytes).unwrap();
    }
    db(&cluster, "verify --home node0").fails_with("damaged");
}

#[test]
fn the_disk_of_a_pruning_node_levels_off() {
    let cluster = cluster(1).configure("storage.keep_blocks", 10).start();
    let (node, rpc) = (cluster.node(0), cluster.rpc(0));
    let disk_bytes = || -> u64 {
        let files = database_files(node.home(), &["sst", "blob", "log"]);
        files.iter().filter_map(|file| Some(fs::metadata(file).ok()?.len())).sum()
    };
    // Each round rewrites one record with 2 MB in all, and then keeps the chain going until those
    // blocks are pruned and their space is back.
    let mut first = None;
    for round in 0..3u8 {
        let put = |number| cluster.wallet(0).put(b"key", &[20 * round + number; 100_000]);
        let height = (0..20).map(|number| rpc.commit(&put(number))).max().unwrap();
        first.get_or_insert(height);
        wait_until("the space to come back", || {
            cluster.commit(0);
            rpc.try_call("fhs_getBlock", json!([height])).is_err() && disk_bytes() < 1_500_000
        });
    }
    node.stop();
    let oldest = db(&cluster, "verify --home node0").json()["oldest"].clone();
    db(&cluster, "rebuild --home node0").fails_with(&format!("oldest here is at height {oldest}"));
    db(&cluster, "export --home node0 --out blocks --from 1").fails_with("has been pruned");

    node.configure("storage.keep_blocks", 1_000_000);
    node.start();
    let refusal = rpc.refusal("fhs_getBlock", json!([first]));
    assert!(refusal["message"].as_str().unwrap().contains(&oldest.to_string()), "{refusal}");
    cluster.commit(0);
}
