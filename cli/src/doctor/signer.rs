//! A signer's own home, and a node's link to its signer.

use std::net::TcpListener;

use fhs_consensus::{Call, Hash, ProposalKey};
use fhs_genesis::Home;
use fhs_monitoring::{Code, Reason};
use fhs_node::Config;
use fhs_signer::SignerHome;

use super::findings::Findings;
use crate::health;
use crate::passphrase::PassphraseArg;

/// Checks what a signer's home has besides keys and a genesis, and asks the signer if it runs.
pub(super) async fn home(signer: &SignerHome, report: &mut Findings) {
    let allow = "add the link key of each node with fhs signer allow";
    match signer.nodes() {
        Ok(nodes) if nodes.is_empty() => report.problem("nodes", "no node is allowed", allow),
        Ok(nodes) => report.ok("nodes", format_args!("{} allowed", nodes.len())),
        Err(error) => report.problem("nodes", error, "correct it"),
    }
    if signer.0.validator_key_files().is_ok_and(|files| files.is_empty()) {
        let fix = "bring one with fhs signer import, or make one with fhs key rotate";
        report.problem("keys", "there is no validator key", fix);
    }
    let settings = match signer.settings() {
        Ok(settings) => settings,
        Err(error) => return report.problem("config", error, "correct it"),
    };
    report.ok("config", signer.settings_file().display());
    let Ok(verdict) = health::ask_at(&signer.0, settings.metrics_listen).await else {
        report.ok("signer", "no verdict from it, so only its files and its ports are checked");
        for address in [settings.listen, settings.metrics_listen] {
            if let Err(cause) = TcpListener::bind(address) {
                let fix = "if the signer is suspended, resume it; otherwise free the port";
                report.problem("ports", format_args!("cannot listen on {address}: {cause}"), fix);
            }
        }
        return;
    };
    if verdict.ready {
        report.ok("signer", format_args!("running and ready, at {}", settings.listen));
    }
    for Reason { code, message, cure, .. } in &verdict.reasons {
        report.problem("signer", format_args!("not ready ({code}): {message}"), cure);
    }
    for Reason { code, message, cure, .. } in &verdict.warnings {
        report.warning("signer", format_args!("{message} ({code})"), cure);
    }
}

/// Calls a node's signer. Gives the validator keys that it holds, if it could be asked.
pub(super) async fn link(
    (home, config): (&Home, &Config),
    genesis_hash: Hash,
    passphrase: &PassphraseArg,
    report: &mut Findings,
) -> Option<Vec<ProposalKey>> {
    if home.validator_key_files().is_ok_and(|files| !files.is_empty()) {
        let fix = "move it with fhs signer export, or unset network.signer";
        report.problem("signer", "the node has a signer, and a validator key in keys/ too", fix);
    }
    if home.is_encrypted().unwrap_or(false) && !passphrase.is_given() {
        report.ok("signer", "not called, since the link key is not opened without the passphrase");
        return None;
    }
    let dialer = crate::signer::dialer(config, &passphrase.keys(home).ok()?, genesis_hash);
    let dialer = dialer.map_err(|it| report.problem("signer", it, "run fhs signer attach")).ok()?;
    let address = &dialer.address;
    let status = dialer.call(Call::Look).await.map_err(|cause| {
        let detail = format!("no link to the signer at {address}: {cause}");
        report.problem("signer", detail, Code::SignerAway.cure());
    });
    let status = status.ok()?;
    let is_active = status.active == Some(dialer.secret.network_key());
    let role = if is_active { "is the active one" } else { "stands by" };
    report.ok("signer", format_args!("it answers at {address}, and this node {role}"));
    Some(status.keys.iter().map(|(_, key)| *key).collect())
}
