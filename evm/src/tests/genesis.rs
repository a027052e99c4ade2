//! Settings, and the genesis files of other clients.

use serde_json::json;

use super::*;
use crate::Hardfork;

const BESU: &str = r#"{
  "config": { "chainid": 2018, "berlinBlock": 0, "zeroBaseFee": true, "qbft": { "epochlength": 30000 } },
  "gasLimit": "0x1fffffffffffff", "baseFeePerGas": "0x7", "difficulty": "0x1",
  "alloc": {
    "fe3b557e8fb62b89f4916b721be55ceb828dbd73": { "privateKey": "01", "comment": "a", "balance": "0xad78ebc5ac6200000" },
    "0x627306090abaB3A6e1400e9345bC60c78a8BEf57": { "balance": 90000000000000000000000, "nonce": "0x2" },
    "0xcccccccccccccccccccccccccccccccccccccccc": { "code": "0x00", "storage": { "0x1": "10" } }
  }
}"#;

#[test]
fn a_besu_file_is_read_exactly() {
    let (settings, notes) = Settings::import(BESU).unwrap();
    assert_eq!((settings.chain_id, settings.hardfork), (2018, Hardfork::Shanghai));
    assert_eq!((settings.gas_price, settings.block_gas_limit, notes.len()), (0, 300_000_000, 2));
    assert_eq!(Settings::of(&genesis(&settings)), Ok(settings.clone()));
    assert!(!settings.to_json().to_string().contains("privateKey"));
    assert_eq!(Settings::import(&format!(r#"{{"genesis": {BESU}}}"#)).unwrap().0, settings);

    let chain = Chain::new(&settings);
    let second = Account::read(&chain.state, *settings.alloc.0.keys().next().unwrap());
    assert_eq!((second.balance.to_string(), second.nonce), ("90000000000000000000000".into(), 2));
    assert_eq!(chain.slot(1), U256::from(16));
}

#[test]
fn a_geth_file_gives_its_newest_fork() {
    let geth = r#"{"config": {"chainId": 5, "shanghaiTime": 0, "pragueTime": 0, "osakaTime": null,
        "terminalTotalDifficulty": 58750000000000000000000}, "baseFeePerGas": "1000", "gasLimit": "8000000"}"#;
    let (settings, notes) = Settings::import(geth).unwrap();
    assert_eq!((settings.hardfork, settings.gas_price, notes.len()), (Hardfork::Prague, 1000, 0));
}

#[test]
fn a_slip_in_another_clients_file_is_named() {
    for (json, cause) in [
        (format!("// Besu\n{BESU}"), "JSON has no comments"),
        (BESU.replace("nonce", "nounce"), r#"did you mean "nonce"?"#),
    ] {
        let problem = Settings::import(&json).unwrap_err().to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}

#[test]
fn a_mistake_is_named() {
    let (lower, upper) = ("ab".repeat(20), "AB".repeat(20));
    for (key, value, cause) in [
        ("chain_id", json!(0), "settings.chain_id: is 0"),
        ("hardfork", json!("london"), "settings.hardfork: unknown variant `london`"),
        ("gasprice", json!(1), "unknown field `gasprice`"),
        ("block_gas_limit", json!(1), "it must be from 2000000"),
        ("alloc", json!({ &lower: {}, &upper: {} }), "is listed twice"),
        ("alloc", json!({ "0x12": {} }), "not an address"),
        ("alloc", json!({ "0x627306090abaB3A6e1400e9345bC60c78a8BEf58": {} }), "has a typo"),
        ("alloc", json!({ &lower: { "balanse": "1" } }), "unknown field `balanse`"),
        ("alloc", json!({ &lower: { "balance": "1e18" } }), "not a whole number"),
        ("alloc", json!({ &lower: { "balance": -1 } }), "not a whole number"),
        ("alloc", json!({ &lower: { "storage": { "1": "1" } } }), "neither code nor a nonce"),
    ] {
        let mut genesis = genesis(&Settings::new(1));
        genesis.settings[key] = value;
        let problem = Settings::of(&genesis).unwrap_err().to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}
