//! `fhs tx` and `fhs query`, as a user and a script meet them.

#![allow(clippy::unwrap_used)]

#[path = "../verify/liar.rs"]
mod liar;
mod payments;

use std::fs;

use fhs_testkit::{Builder, Cluster, Output, PATIENCE, Value, base64, json, wait_until};

const ERROR: i32 = 1;
const USAGE: i32 = 2;
const REFUSED: i32 = 3;
const FAILED: i32 = 4;
const UNREACHABLE: i32 = 5;
const PENDING: i32 = 7;

fn one_validator() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).validators(1)
}

/// Runs the words of `line` against node 0, with `input` on standard input.
fn piped(cluster: &Cluster, line: &str, input: &[u8]) -> Output {
    let url = cluster.rpc(0).url();
    let words: Vec<_> = line.split(' ').chain(["--rpc", &url]).collect();
    cluster.fhs().finish(cluster.fhs().command(&words), input, PATIENCE)
}

fn fhs(cluster: &Cluster, line: &str) -> Output {
    piped(cluster, line, b"")
}

fn transfer(cluster: &Cluster, flags: &str) -> Output {
    let to = cluster.wallet(1).address();
    fhs(cluster, &format!("tx transfer --key accounts/dev0.key --to {to} {flags}"))
}

fn printed_json(output: &Output) -> Value {
    serde_json::from_str(&output.stdout).unwrap()
}

#[test]
fn a_transfer_shows_in_every_query() {
    let cluster = one_validator().param("flat_fee", 7).start();
    let to = cluster.wallet(1).address();
    assert_eq!(transfer(&cluster, "--amount 5 --dry-run --json").json()["fee"], "7");
    let sent = transfer(&cluster, "--amount 5 --json").json();
    assert_eq!((&sent["status"], &sent["fee"]), (&json!("committed"), &json!("7")));
    let (hash, height) = (sent["hash"].as_str().unwrap(), &sent["height"]);

    let answers = [
        (format!("tx {hash}"), "/status", "committed"),
        (format!("block {height}"), "/transactions/0", hash),
        (format!("blocks --from {height} --limit 1"), "/items/0/proposer", "node0"),
        (format!("receipts {height}"), "/items/0/hash", hash),
        (format!("history {to}"), "/items/0/hash", hash),
        (format!("account {to}"), "/balance", "1000000000000000005"),
        (format!("account {to} --height 0"), "/balance", "1000000000000000000"),
        ("supply".into(), "/in_accounts", "9999999999999999993"),
        ("status".into(), "/chain_id", "devnet"),
        ("validators".into(), "/validators/0/name", "node0"),
        ("primaries".into(), "/items/0/validator", "node0"),
        ("genesis".into(), "/params/flat_fee", "7"),
    ];
    for (question, pointer, expected) in answers {
        let answer = fhs(&cluster, &format!("query {question} --json")).json();
        assert_eq!(answer.pointer(pointer), Some(&json!(expected)), "{question}: {answer}");
        assert!(fhs(&cluster, &format!("query {question}")).ok().contains(expected), "{question}");
    }
    let others = [("blacklist", "No validator"), ("peers", "No peers"), ("tree", "highest QC")];
    for (question, text) in others {
        assert!(fhs(&cluster, &format!("query {question}")).ok().contains(text), "{question}");
    }
    assert_eq!(fhs(&cluster, "query block 999999").fails_with("no such committed block"), ERROR);
}

#[test]
fn records_come_from_arguments_files_and_standard_input() {
    let cluster = one_validator().start();
    let owner = cluster.wallet(0).address();
    let put = |rest: &str, input: &[u8]| {
        piped(&cluster, &format!("tx put --key accounts/dev0.key {rest}"), input)
    };
    let binary = b"\xef\xbb\xbf\0\xff\r\n";
    fs::write(cluster.dir().join("binary"), binary).unwrap();
    let cases: [(&str, &[u8], &str, &[u8]); 5] = [
        ("a/1 -5", b"", "a/1", b"-5"),
        ("a/2 -", b"two\nlines\n", "a/2", b"two\nlines\n"),
        ("a/3 --value-file binary", b"", "a/3", binary),
        ("--record-key-file binary @text", b"", "--record-key-file binary", b"@text"),
        ("--encoding hex 00FF 0x1b5b324a", b"", "--encoding base64 AP8=", b"\x1b[2J"),
    ];
    for (arguments, input, key, value) in cases {
        put(arguments, input).ok();
        let record = fhs(&cluster, &format!("query record {owner} {key} --json")).json();
        assert_eq!(record["value"], base64(value), "{arguments}");
    }
    assert_eq!(fhs(&cluster, &format!("query record {owner} a/2 --raw")).ok(), "two\nlines\n");

    let all = fhs(&cluster, &format!("query records {owner}"));
    assert_eq!(all.ok().lines().count(), 6, "{all}");
    assert!(!all.ok().contains(|c: char| c.is_control() && c != '\n'), "{all}");
    let first = fhs(&cluster, &format!("query records {owner} --prefix a/ --limit 2"));
    let (_, more) = first.ok().trim_end().split_once("For more, add: ").unwrap();
    let rest = fhs(&cluster, &format!("query records {owner} --prefix a/ {more} --json")).json();
    assert_eq!(rest["items"], json!([{ "key": base64(b"a/3"), "value": base64(binary) }]));

    fhs(&cluster, "tx delete --key accounts/dev0.key a/1").ok();
    assert_eq!(fhs(&cluster, &format!("query record {owner} a/1 --json")).json()["exists"], false);
    fhs(&cluster, &format!("query record {owner} a/1 --raw")).fails_with("no value");

    assert_eq!(put("key", b"").fails_with("VALUE"), USAGE);
    put(&format!("{} v", "k".repeat(256)), b"").fails_with("1 to 255 bytes");
    put("key --value-file missing", b"").fails_with("cannot read missing");
    assert_eq!(put("key -", &[0; 200_000]).fails_with("too large"), REFUSED);
}

#[test]
fn a_transaction_signed_offline_can_be_sent_later_and_again() {
    let cluster = one_validator().init();
    transfer(&cluster, "--amount 1 --sign-only").fails_with("give --genesis and --nonce");
    let signed = transfer(&cluster, "--amount 1 --sign-only --genesis genesis.json --nonce 0");
    fs::write(cluster.dir().join("signed.json"), signed.ok()).unwrap();
    let encoded = signed.json()["transaction"].as_str().unwrap().to_owned();
    assert_eq!(fhs(&cluster, "tx send signed.json").fails_with("cannot reach"), UNREACHABLE);

    cluster.start_all();
    let first = fhs(&cluster, "tx send signed.json --json").json();
    assert_eq!((&first["hash"], &first["status"]), (&signed.json()["hash"], &json!("committed")));
    assert_eq!(fhs(&cluster, &format!("tx send {encoded} --json")).json(), first);
    let with_mark = format!("\u{feff}{encoded}\r\n");
    assert_eq!(piped(&cluster, "tx send --json", with_mark.as_bytes()).json(), first);
    fhs(&cluster, "tx send typo").fails_with("cannot read typo");
    assert_eq!(cluster.rpc(0).account(cluster.wallet(0).address()).1, 1);
}

#[test]
fn exit_codes_tell_refused_failed_and_pending_apart() {
    let cluster = one_validator().start();
    let all = "--amount 1000000000000000000";
    assert_eq!(transfer(&cluster, "--amount -1").fails_with("--amount"), USAGE);
    assert_eq!(transfer(&cluster, &format!("{all}0")).fails_with("insufficient balance"), REFUSED);
    assert_eq!(transfer(&cluster, &format!("{all}0 --dry-run")).fails_with("would fail"), FAILED);
    let expired = transfer(&cluster, "--amount 1 --expires 2001-01-01T00:00:00Z");
    assert_eq!(expired.fails_with("expired"), REFUSED);
    assert_eq!(fhs(&cluster, "tx log hello").fails_with("accounts"), REFUSED);

    // Behind a gap, each of the two is affordable. Once the gap is filled, only the first is.
    let held = transfer(&cluster, &format!("{all} --nonce 1 --timeout 0 --json"));
    assert_eq!(held.fails_with("fhs query tx"), PENDING);
    let hash = printed_json(&held)["hash"].as_str().unwrap().to_owned();
    assert!(fhs(&cluster, "query mempool").ok().contains(&hash));
    transfer(&cluster, "--amount 1 --expires 1h --no-wait").ok();
    wait_until("the overdraft to end", || {
        fhs(&cluster, &format!("query tx {hash} --json")).json()["status"] != "pending"
    });
    let again = transfer(&cluster, &format!("{all} --nonce 1 --json"));
    assert_eq!(again.fails_with("insufficient balance"), FAILED);
    assert_eq!(printed_json(&again)["reason_name"], "overdraft");
    assert_eq!(transfer(&cluster, "--amount 2 --nonce 0").fails_with("already used"), REFUSED);
}

#[test]
fn a_file_of_entries_goes_into_the_log_once_even_through_a_small_mempool() {
    let cluster = one_validator().app("log").configure("mempool.max_transactions", 300).start();
    let lines: String = (0..2500).map(|number| format!("entry {number}\r\n")).collect();
    let text = format!("\u{feff}{lines}\r\nentry 7");
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(cluster.dir().join("entries.txt"), utf16).unwrap();

    let tally = fhs(&cluster, "tx log --lines entries.txt --json").json();
    assert_eq!([&tally["entries"], &tally["committed"], &tally["repeated"]], [2501, 2500, 1]);
    assert_eq!(piped(&cluster, "tx log --lines - --json", text.as_bytes()).json(), tally);
    let first = piped(&cluster, "tx log - --json", b"entry 0").json();
    assert_eq!(first["height"], tally["first_height"]);
    let block = fhs(&cluster, &format!("query block {} --bodies", first["height"]));
    assert!(block.ok().contains("entry 0\n"), "{block}");

    let too_long = format!("new\n{}\n", "x".repeat(200_000));
    piped(&cluster, "tx log --lines -", too_long.as_bytes()).fails_with("line 2");
    assert_eq!(cluster.rpc(0).transaction(fhs_consensus::Hash::of(b"new"))["status"], "unknown");
    piped(&cluster, "tx log -", b"").fails_with("empty");
    assert_eq!(transfer(&cluster, "--amount 1 --nonce 0").fails_with("no accounts"), REFUSED);
}

#[test]
fn lines_end_in_any_way_blank_ones_are_skipped_and_no_code_page_is_guessed() {
    let cluster = one_validator().app("log").start();
    let tally = piped(&cluster, "tx log --lines - --json", b"a\rb\r \t\rc\r").json();
    assert_eq!([&tally["entries"], &tally["committed"]], [3, 3]);
    assert_eq!(cluster.rpc(0).transaction(fhs_consensus::Hash::of(b"b"))["status"], "committed");
    for (input, warning) in [(&b"e\nf \n"[..], "as on line 2"), (b"\n", "has no entries")] {
        assert!(piped(&cluster, "tx log --lines -", input).stderr.contains(warning), "{warning}");
    }
    piped(&cluster, "tx log --lines -", b"d\ncaf\xe9\n")
        .fails_with("line 2: byte 0xe9 is not UTF-8");
    assert_eq!(cluster.rpc(0).transaction(fhs_consensus::Hash::of(b"d"))["status"], "unknown");
}
