//! The mark, away from the keys.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::{SILENCE, cluster};

#[test]
fn a_validator_with_read_only_keys_votes_and_its_new_mark_counts() {
    let cluster = cluster(1).init();
    let (node, keys) = (cluster.node(0), cluster.node(0).home().join("keys"));
    if keys.metadata().unwrap().uid() == 0 {
        node.set_wrapper(&["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]);
    }
    fs::set_permissions(&keys, Permissions::from_mode(0o500)).unwrap();
    node.start();
    cluster.commit(0);
    node.stop();
    assert!(node.home().join("mark/signed.mark").exists() && !keys.join("signed.mark").exists());

    fs::set_permissions(&keys, Permissions::from_mode(0o700)).unwrap();
    fs::remove_dir_all(node.home().join("data")).unwrap();
    node.spawn();
    node.wait_log(SILENCE);
}

#[test]
fn a_mark_moves_to_its_own_folder_and_back_and_is_missed_if_it_goes() {
    let cluster = cluster(1).start();
    let (node, volume) = (cluster.node(0), cluster.dir().join("volume"));
    let (old, new) = (node.home().join("keys/signed.mark"), volume.join("signed.mark"));
    let (data, aside) = (node.home().join("data"), cluster.dir().join("aside"));
    let refusal = |cause| cluster.run(&["run", "--home", "node0"]).fails_with(cause);
    let is_silent_without_data = || {
        let logged = node.log().len();
        fs::rename(&data, &aside).unwrap();
        node.spawn();
        fhs_testkit::wait_until("silence", || node.log()[logged..].contains(SILENCE));
        node.kill();
        fs::remove_dir_all(&data).and_then(|()| fs::rename(&aside, &data)).unwrap();
    };
    cluster.commit(0);
    node.stop();

    node.configure("storage.mark_dir", "data");
    refusal("inside data/");
    node.configure("storage.mark_dir", &volume);
    refusal("not a folder");
    fs::create_dir(&volume).unwrap();
    is_silent_without_data();
    node.start();
    cluster.commit(0);
    node.stop();

    fs::remove_file(&old).unwrap();
    let carried = fs::read(&new).unwrap();
    fs::remove_file(&new).unwrap();
    refusal("is missing");
    fs::write(&new, "").unwrap();
    let logged = node.log().len();
    node.start();
    cluster.commit(0);
    node.stop();
    assert!(!node.log()[logged..].contains(SILENCE));

    // A release that knows only keys/ finds the mark once it is copied there.
    fs::write(&old, carried).unwrap();
    let genesis_hash = cluster.genesis().hash();
    assert!(fhs_ledger::MarkFile::open(&old, genesis_hash).unwrap().mark().sequence > 0);
}
