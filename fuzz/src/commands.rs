//! The files that only the command line reads.

use anyhow::Result;
use fhs_cli::fuzzing;
use fhs_consensus::{Change, EpochConfig};
use fhs_genesis::params;
use fhs_ledger::proof::Proof;
use fhs_testkit::{Value, base64, json};

use crate::chain::Chain;
use crate::reading::{in_file, judge};
use crate::target::{Target, require};

pub(crate) fn with_files<'a>(target: Target<'a>, chain: &'a Chain) -> Result<Target<'a>> {
    let change = in_file(|path| {
        let shown = fuzzing::change(path, &chain.genesis);
        let is_plain = |text: &String| !text.contains(|c: char| c.is_control() && c != '\n');
        require(shown.iter().all(is_plain), "an approver would be shown a control code")?;
        judge(&shown)
    })?;
    let lines = |input: &[u8]| {
        fuzzing::lines(input).iter().try_fold(false, |any, count| Ok(any | judge(count)?))
    };
    let saved = ["AAEC\n", r#"{"transaction": "AAEC"}"#];
    Ok(target
        .with(b'p', changes(chain)?, change)
        .with(b'l', ["one\r\n\r\ncafé\n", "00ff\n0x12\n", "AAEC\n"], lines)
        .with(b't', saved, in_file(|path| judge(&fuzzing::saved(path)))?))
}

/// One with approvals, and one of a later epoch with the proof that leads there.
fn changes(chain: &Chain) -> Result<[String; 2]> {
    let Change { next, approvals } = chain.change();
    let approvals = approvals.iter().map(|approval| {
        json!({ "validator": format!("node{}", approval.signer), "signature": approval.signature })
    });
    let proofs = chain.store.epoch_proofs(1, 8)?.into_iter();
    let proofs = proofs.map(|proof| base64(&Proof::Epoch(proof).encode())).collect();
    let file = |next: &EpochConfig, approvals: Vec<Value>, proofs: Vec<String>| -> Result<String> {
        let file = json!({
            "version": 1,
            "genesis_hash": chain.genesis.hash(),
            "epoch": next.number,
            "validators": next.validators,
            "params": params::serialize(&next.params, serde_json::value::Serializer)?,
            "approvals": approvals,
            "epoch_proofs": proofs,
        });
        Ok(file.to_string())
    };
    let later = EpochConfig { number: 2, validators: next.validators[..1].into(), ..next.clone() };
    Ok([file(&next, approvals.collect(), Vec::new())?, file(&later, Vec::new(), proofs)?])
}
