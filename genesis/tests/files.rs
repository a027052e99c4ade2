//! Genesis, validator and CSV files, as people save them and as they get them wrong.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;

use fhs_consensus::{Params, Protocol, Validator};
use fhs_genesis::*;
use serde_json::{Value, json};

fn entry(number: u8) -> Validator {
    let network_key = NetworkSecret::from_seed(&[number; 32]).network_key();
    let (name, address) = (format!("node{number}"), format!("node{number}.example.org:7600"));
    ValidatorSecret::from_seed(&[number; 32]).entry(&name, &address, network_key)
}

fn account(number: u8, balance: u128) -> Allocation {
    Allocation { address: AccountKey::from_seed(&[number; 32]).address(), balance }
}

fn sample() -> Genesis {
    let mut genesis = Genesis::new("sample", vec![entry(0), entry(1)]);
    genesis.time_us = 1_900_000_000_000_001;
    genesis.accounts = vec![account(1, 10u128.pow(30)), account(2, 0), account(3, 7)];
    genesis.accounts.sort();
    genesis
}

/// Saves `bytes`, and gives what `reader` makes of them.
fn read<T>(bytes: impl AsRef<[u8]>, reader: fn(&Path) -> Result<T, Error>) -> Result<T, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("the-file");
    fs::write(&path, bytes).unwrap();
    reader(&path).map_err(|error| error.to_string()).inspect_err(|error| {
        assert!(error.contains("the-file"), "the error does not name the file: {error}");
    })
}

fn read_genesis(bytes: impl AsRef<[u8]>) -> Result<Genesis, String> {
    read(bytes, |path| Genesis::read(path))
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let (marked, windows) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    vec![
        text.into(),
        marked.clone().into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "  \n").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        windows.into(),
    ]
}

/// Reverses every object, pads every string, writes 1 as 1.0, and puts hex in upper case.
fn retyped(value: &Value) -> Value {
    match value {
        Value::Object(keys) => keys.iter().rev().map(|(k, v)| (k.clone(), retyped(v))).collect(),
        Value::Array(items) => items.iter().map(retyped).collect(),
        Value::String(text) if text.len() > 60 => format!(" {} ", text.to_uppercase()).into(),
        Value::String(text) => format!("\u{a0}{text} ").into(),
        Value::Number(count) => count.as_f64().into(),
        other => other.clone(),
    }
}

#[test]
fn a_genesis_reads_the_same_however_it_is_saved() {
    let mut shuffled = retyped(&json!(sample()));
    shuffled["accounts"].as_array_mut().unwrap().reverse();
    for value in [json!(sample()), shuffled] {
        for bytes in encodings(&format!("{value:#}\n")) {
            assert_eq!(read_genesis(bytes), Ok(sample()));
        }
    }
}

#[test]
fn a_validator_file_reads_the_same_however_it_is_saved() {
    let mut value = json!(entry(0));
    value["version"] = 1.into();
    for bytes in encodings(&format!("{:#}\n", retyped(&value))) {
        assert_eq!(read(bytes, validator::read), Ok(entry(0)));
    }
}

/// A file may leave defaults out, so changing one would change the hash of a running chain.
#[test]
fn the_hash_of_a_file_with_no_defaults_never_changes() {
    let mut value = json!(sample());
    for key in ["protocol", "rotation", "application", "params"] {
        value.as_object_mut().unwrap().remove(key).unwrap();
    }
    let hash = read_genesis(value.to_string()).unwrap().hash();
    assert_eq!(
        hash.to_string(),
        "bd7d2e984dddcd9eb92eb0524ec11d17683135f6e31ff99a0d019226c4bbe5f8"
    );
}

#[test]
fn the_hash_covers_every_field_but_not_the_order_of_accounts() {
    let edits: [fn(&mut Genesis); 10] = [
        |it| it.chain_id.push('2'),
        |it| it.time_us += 1,
        |it| it.protocol = Protocol::Basic,
        |it| it.rotation = fhs_consensus::Rotation::Random,
        |it| it.application = "log".into(),
        |it| it.settings = json!({}),
        |it| it.params.byte_fee = 1,
        |it| it.validators.reverse(),
        |it| it.validators[1].weight = 2,
        |it| it.accounts[2].balance += 1,
    ];
    for (number, edit) in edits.iter().enumerate() {
        let mut edited = sample();
        edit(&mut edited);
        assert_ne!(edited.hash(), sample().hash(), "edit {number}");
        assert_eq!(read_genesis(json!(edited).to_string()), Ok(edited));
    }
    let (mut a, mut b) = (sample(), sample());
    b.accounts.reverse();
    a.settings = parse_settings(r#"{"x": {"b": 1, "a": [2]}, "w": null}"#).unwrap();
    b.settings = parse_settings(r#"{"w":null,"x":{"a":[2],"b":1}}"#).unwrap();
    assert_eq!(a.hash(), b.hash());
}

#[test]
fn a_wrong_value_is_named_with_its_place() {
    let first_address = sample().accounts[0].address;
    for (pointer, value, message) in [
        ("/version", json!(2), "version is 2, newer than the 1"),
        ("/chain_id", json!("a b"), "chain_id: must be 1 to 64"),
        ("/time", json!("2030-01-31 09:00"), "(time): \"2030-01-31 09:00\" is not a time"),
        ("/protocol", json!("piplined"), "did you mean \"pipelined\"?"),
        ("/params", json!({"timeout": 5}), "unknown key \"timeout\"; did you mean \"timeout_ms\""),
        ("/params/timeout_ms", json!(5), "params: timeout_ms is 5; it must be from 20"),
        ("/params/flat_fee", json!(-1), "(params.flat_fee): invalid type: integer `-1`"),
        ("/validators", json!([]), "at least one validator"),
        ("/validators/1", json!(entry(0)), "\"node0\": duplicate name"),
        ("/validators/1/vote_key", json!(entry(0).vote_key), "\"node1\": duplicate vote_key"),
        ("/validators/1/weight", json!(0), "\"node1\": weight is 0"),
        ("/validators/1/vote_key", json!("abc"), "(validators[1].vote_key): expected a vote key"),
        (
            "/validators/1/proof_of_possession",
            json!(entry(0).proof_of_possession),
            "does not match",
        ),
        ("/accounts/1/address", json!(first_address), "is listed twice"),
        ("/accounts/1/balance", json!(u128::MAX.to_string()), "supply overflows"),
        (
            "/accounts/1/balance",
            json!("1E+18"),
            "(accounts[1].balance): \"1E+18\" is in scientific",
        ),
        ("/accounts/1/balance", json!(1e18), "may have been rounded"),
    ] {
        let mut genesis = json!(sample());
        *genesis.pointer_mut(pointer).unwrap() = value;
        let error = read_genesis(format!("{genesis:#}")).unwrap_err();
        assert!(error.contains(message), "{pointer}: {error}");
    }
}

#[test]
fn wrong_text_is_named_with_its_place() {
    let text = format!("{:#}", json!(sample()));
    let before = |key: &str, extra: &str| text.replacen(key, &format!("{extra} {key}"), 1);
    for (text, message) in [
        (before("\"time\"", "\"chain_id\": \"other\","), "the key \"chain_id\" appears twice"),
        (before("\"flat_fee\"", "\"flat_fee\": 9,"), "the key \"flat_fee\" appears twice"),
        (before("\"balance\"", "\"balance\": 9,"), "the key \"balance\" appears twice"),
        (before("\"time\"", "\"settings\": {\"a\": 1, \"a\": 2},"), "the key \"a\" appears twice"),
        (before("\"time\"", "\"settings\": [0.5],"), "write any other number as a string"),
        (before("\"time\"", "// when\n"), "line 4, column 3: key must be a string; JSON has no"),
        (text.replace("\"weight\"", "\"wieght\""), "did you mean \"weight\"?"),
        (text.replace("\"version\": 1", "\"new\": [], \"version\": 7"), "version is 7, newer"),
        (text[..300].into(), "ends too soon"),
        (String::new(), "the file is empty"),
    ] {
        let error = read_genesis(text).unwrap_err();
        assert!(error.contains(message), "{message}: {error}");
    }
    assert!(
        read_genesis(b"{\n\"caf\xe9\"").unwrap_err().contains("line 2: byte 0xe9 is not UTF-8")
    );
    let endless = text::read(Path::new("/dev/zero"), 1000).unwrap_err();
    assert!(endless.to_string().contains("over the limit of 1000 bytes"));
}

#[test]
fn parameters_are_set_by_name_and_all_are_in_the_manual() {
    let mut chosen = Params::default();
    params::set(&mut chosen, "timeout_ms = 250").unwrap();
    assert_eq!(chosen, Params { timeout_ms: 250, ..Params::default() });
    let error = params::set(&mut chosen, &format!("ban_views={}", u128::MAX)).unwrap_err();
    assert!(error.to_string().contains("too large"));
    for (name, default) in params::list(&Params::default()) {
        let row = format!("| `{name}` | {default} |");
        assert!(include_str!("../../docs/configuration.md").contains(&row), "{row}");
    }
}

fn csv(template: &str) -> String {
    let (a, b) = (account(1, 0).address, account(2, 0).address);
    template.replace("$A", &a.to_string()).replace("$B", &b.to_string())
}

#[test]
fn accounts_read_the_same_from_any_spreadsheet() {
    for template in [
        "address,balance\n$A,1000000\n$B,5\n",
        "$A,1000000\n$B,5",
        "sep=;\nAddress;Amount\n$A;1.000.000\n$B;5,00\n",
        "Opening balances, final;;\n;;\n\nBalance ; Note; ADDRESS\n1000000;a, b;$A\n;;\n\n5;;$B\n;;\n",
        "\"address\", \"balance\",\n \"$A\",\"1,000,000\",\n$B , 5 ,\n",
        "\taddress\tbalance\tnote\n\t$A\t1 000 000\t\"two\nlines\"\n\t$B\t5\n",
    ] {
        for bytes in encodings(&csv(template)) {
            let expected = vec![account(1, 1_000_000), account(2, 5)];
            assert_eq!(read(bytes, read_accounts_csv), Ok(expected), "{template}");
        }
    }
}

#[test]
fn accounts_are_read_in_a_legacy_code_page_and_beside_a_column_of_numbers() {
    let expected = Ok(vec![account(1, 1_000_000), account(2, 5)]);
    let text = csv("name;address;balance\nRené;$A;1\u{a0}000\u{a0}000\nZoë;$B;5\n");
    let windows_1252 = Vec::from_iter(text.chars().map(|c| u8::try_from(c).unwrap()));
    assert_eq!(read(windows_1252, read_accounts_csv), expected);
    let numbered = csv("address,balance,room\n$A,1000000,101\n$B,\"5\",102\n");
    assert_eq!(read(numbered, read_accounts_csv), expected);
}

#[test]
fn a_number_in_quotes_is_told_to_lose_them() {
    let parse = |toml| text::parse_toml::<std::collections::BTreeMap<String, u64>>(toml);
    let error = parse("keep_blocks = \"100000\"").unwrap_err().to_string();
    assert_eq!(error, "line 1 (keep_blocks): the quotes make this text; write 100000 without them");
}

#[test]
fn a_wrong_row_is_named_with_its_line() {
    for (template, message) in [
        ("title\naddress,balance\n\n$A,1E+18\n", "line 4: balance \"1E+18\" is in scientific"),
        ("address;balance\n$A;1,000\n", "line 2: balance \"1,000\" could have"),
        ("address,balance\n$A,1,000\n", "line 2: 3 cells, not 2"),
        ("address,balance,note\n$A,250,000\n", "line 2: 250,000 could be one amount"),
        ("address,balance,a,b\n$A,1,250,000.00\n", "line 2: 1,250 could be one amount"),
        ("address,balance\n$A\n", "line 2: balance \"\" is empty"),
        ("address,balance\n$A,1\n\n\n$B,1\n$A,2\n", "line 6: $A is also on line 2"),
        ("address,balance\n$A,1\nTotal,1\n", "line 3: \"Total\": an address starts with fhs1"),
        ("address,balance\n,1\n", "line 2: the address is empty"),
        ("address,balance\n$Aq,1\n", "has 62 characters, and this has 63"),
        ("address,balance,amount\n$A,1,2\n", "line 1: the header has more than one"),
        ("address,balance,note\n$A,1,\"oops\n$B,2,\n", "line 2: a quote is opened and not closed"),
        ("address,funds,year\n$A,1,2030\n", "line 2: expected a header"),
        ("x$A,1\n$B,2\n", "line 1: this looks like an account"),
        ("address,balance\n", "no accounts"),
        (&format!("$A,{}\n$B,1\n", u128::MAX), "line 2: the total supply overflows"),
    ] {
        let error = read(csv(template), read_accounts_csv).unwrap_err();
        assert!(error.contains(&csv(message)), "{template}: {error}");
    }
}

#[test]
fn settings_that_are_not_json_are_refused_with_the_cause() {
    for (text, cause) in [
        ("\n", "the file is empty"),
        ("// Ours\n{}", "JSON has no comments"),
        ("```json\n{}\n```", "remove the Markdown fence"),
        (r#"{"limit": 1.5}"#, "(limit)"),
    ] {
        let problem = fhs_genesis::parse_settings(text).unwrap_err().to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}
