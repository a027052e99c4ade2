//! Runs a registry chain of one validator, and uses it over JSON-RPC.

use std::path::Path;

use fhs_genesis::{Genesis, Home, NetworkSecret, ValidatorSecret};
use fhs_ledger::LightClient;
use fhs_ledger::proof::Proof;
use fhs_node::Config;
use fhs_rpc::types::{Batch, Stage};
use fhs_rpc::{Client, ClientError};
use fhs_testkit::Ports;

fn make_home(directory: &Path, ports: &Ports) -> (Home, Genesis) {
    let (home, mut config) = (Home::new(directory), Config::default());
    let (network, validator) = (NetworkSecret::generate(), ValidatorSecret::generate());
    config.network.listen = ports.address(0);
    config.rpc.listen = ports.address(1);
    config.metrics.listen = ports.address(2);
    let entry = validator.entry("node0", &ports.address(0).to_string(), network.network_key());
    let mut genesis = Genesis::new("names", vec![entry]);
    genesis.application = "registry".into();

    home.create(&network, None).unwrap();
    home.add_validator_key(&validator, None).unwrap();
    genesis.write(home.genesis_file()).unwrap();
    config.write(&home.config_file()).unwrap();
    (home, genesis)
}

async fn use_registry(client: Client, genesis: Genesis) {
    let rivals = Batch::new(["sky=blue", "sky=grey"]);
    let outcomes = client.send_transactions(rivals, Some(true), None).await.unwrap();
    let won =
        outcomes.into_iter().map(|o| o.into_result().is_ok_and(|s| s.status == Stage::Committed));
    assert_eq!(Vec::from_iter(won), [true, false]);

    for (claim, cause) in [("sky=red", "the name is taken"), ("sky", "malformed")] {
        let refusal = client.send_transaction(claim.as_bytes().into(), None, None).await;
        assert!(
            matches!(&refusal, Err(ClientError::Refused(e)) if e.message.contains(cause)),
            "{refusal:?}"
        );
    }

    let light = LightClient::new(genesis.chain_state().unwrap().epoch().clone());
    for (name, value) in [("sky", Some("blue")), ("chain", Some("names")), ("sea", None)] {
        let bytes = client.state_proof(name.as_bytes().into()).await.unwrap();
        let Proof::State(proof) = Proof::decode(&bytes).unwrap() else {
            panic!("not a state proof")
        };
        light.verify_state(&proof, name.as_bytes()).unwrap();
        assert_eq!(proof.value.as_deref(), value.map(str::as_bytes));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_claim_wins_and_can_be_proved() {
    let (directory, ports) = (tempfile::tempdir().unwrap(), Ports::reserve(3));
    let (home, genesis) = make_home(directory.path(), &ports);
    let client = Client::new(&ports.address(1).to_string()).unwrap();
    let node = super::start(home).await.unwrap();
    node.run_until(use_registry(client, genesis)).await.unwrap();
}
