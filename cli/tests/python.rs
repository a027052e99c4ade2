//! The Python example, which shares no code with the node, against the vectors and a real chain.

use std::path::Path;
use std::process::Command;

use fhs_testkit::Cluster;

/// Runs Python in the example's folder, and gives what it printed.
fn python(arguments: &[&str]) -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let output = Command::new(root.join("target/python/bin/python"))
        .arg("-B")
        .args(arguments)
        .current_dir(root.join("examples/python"))
        .output()
        .expect("there is no Python in target/python; `make test` sets one up");
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    printed
}

#[test]
fn it_reproduces_the_test_vectors() {
    assert!(python(&["-m", "unittest"]).contains("Ran 3 tests"));
}

#[test]
fn it_sends_a_transfer_and_proves_its_block_final() {
    for protocol in ["pipelined", "basic"] {
        let cluster = Cluster::builder(env!("CARGO_BIN_EXE_fhs")).protocol(protocol).start();
        let (rpc, to) = (cluster.rpc(0), cluster.wallet(1).address());
        let (before, _) = rpc.account(to);
        let path = |name: &str| cluster.dir().join(name).display().to_string();
        let printed = python(&[
            "transfer.py",
            &format!("--rpc={}", rpc.url()),
            &format!("--genesis={}", path("genesis.json")),
            &format!("--key={}", path("accounts/dev0.key")),
            &format!("--to={to}"),
            "--amount=42",
        ]);
        assert!(printed.contains("verified: it is in block"), "{printed}");
        assert_eq!(rpc.account(to).0, before + 42);
    }
}
