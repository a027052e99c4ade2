//! What a signer does between calls: it notices new keys and nodes, and judges its own health.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use fhs_consensus::{DeskStatus, NetworkKey};
use fhs_genesis::Keys;
use fhs_monitoring::{Code, some_of};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::link::POLL;
use crate::server::{Office, Signer};
use crate::{RecordFile, SignerHome};

/// How long a signer that has just started waits for all its nodes. A running node calls far sooner.
const OPENING: Duration = Duration::from_secs(2);

const REREAD_EVERY: Duration = Duration::from_secs(1);

/// How long a refusal stays in the verdict.
const REFUSAL_SHOWN: Duration = Duration::from_secs(30);

pub(crate) async fn keep(signer: &Signer, home: &SignerHome, keys: &Keys) -> Infallible {
    tokio::select! {
        never = judge(signer, home) => never,
        never = reread(signer, home, keys) => never,
    }
}

async fn reread(signer: &Signer, home: &SignerHome, keys: &Keys) -> Infallible {
    loop {
        sleep(REREAD_EVERY).await;
        let (home, keys) = (home.clone(), keys.clone());
        let read = tokio::task::spawn_blocking(move || (home.nodes(), keys.signers())).await;
        let Ok((nodes, keys)) = read else { continue };
        // A file that cannot be read changes nothing: a slip in an editor must not stop the votes.
        let office = &mut *signer.office.lock().await;
        let nodes = nodes.map(|nodes| office.desk.set_nodes(nodes));
        let keys = keys.map(|keys| office.desk.set_keys(keys.into()));
        office.bad_file = nodes.and(keys).err().map(|error| error.to_string());
    }
}

async fn judge(signer: &Signer, home: &SignerHome) -> Infallible {
    let (started, health) = (Instant::now(), &signer.health);
    let (mut before, mut logged) = (None::<DeskStatus>, BTreeMap::new());
    loop {
        let (status, findings) = {
            let office = &mut *signer.office.lock().await;
            if started.elapsed() > OPENING {
                office.desk.open();
            }
            let status = office.desk.status(None);
            let findings = examine(office, &status, home);
            (status, findings)
        };
        health.nodes.set(status.connected.len() as i64);
        health.view.set(status.record.safety.mark().signed.view.0.try_into().unwrap_or(i64::MAX));
        if let Some(before) = &before {
            log_changes(before, &status);
            health.promotions.inc_by(u64::from(before.active != status.active));
        }
        for (code, message) in findings.iter().filter(|(code, _)| !logged.contains_key(*code)) {
            warn!(code = code.name(), "{message}");
        }
        health.report(findings.clone());
        (before, logged) = (Some(status), findings);
        sleep(POLL).await;
    }
}

fn log_changes(before: &DeskStatus, now: &DeskStatus) {
    let lacking = |these: &[NetworkKey], others: &[NetworkKey]| -> Vec<_> {
        these.iter().copied().filter(|node| !others.contains(node)).collect()
    };
    lacking(&now.connected, &before.connected).iter().for_each(|node| info!(%node, "connected"));
    lacking(&before.connected, &now.connected).iter().for_each(|node| info!(%node, "gone"));
    if let Some(node) = now.active.filter(|_| now.active != before.active) {
        info!(%node, "now the active node");
    }
    if now.keys != before.keys {
        info!(count = now.keys.len(), "the validator keys have changed");
    }
}

fn examine(office: &Office, status: &DeskStatus, home: &SignerHome) -> BTreeMap<Code, String> {
    let (mut found, safety) = (BTreeMap::new(), &status.record.safety);
    let mut add = |code, message: Option<String>| found.extend(message.map(|it| (code, it)));
    let is_replaced = !office.file.as_ref().is_some_and(RecordFile::is_in_place);
    let replaced = || format!("{} was deleted or replaced in use", home.record_file().display());
    add(Code::FilesReplaced, is_replaced.then(replaced));
    add(Code::SignerFiles, office.bad_file.clone());
    add(Code::NoKey, status.keys.is_empty().then(|| "keys/ holds no validator key".into()));
    add(Code::SignerWaiting, describe_wait(status));
    let absence = match status.active {
        None => Some("nodes.txt names no node; add one with fhs signer allow".into()),
        Some(node) if status.connected.contains(&node) => None,
        Some(node) => Some(format!("the active node {node} is not connected")),
    };
    add(Code::NoActiveNode, absence);
    let known = safety.high_qc.as_ref().map(|qc| qc.ballot.round());
    let lost = safety.silent_through.filter(|lost| known <= Some(*lost)).map(|lost| {
        format!(
            "the record was older than a node's mark, so nothing is signed until a block above \
             {lost} is certified"
        )
    });
    add(Code::LostVotes, lost);
    let refusal = office.refusal.as_ref().filter(|(at, _)| at.elapsed() < REFUSAL_SHOWN);
    add(Code::SignerRefused, refusal.map(|(_, reason)| format!("refused a request: {reason}")));
    found
}

/// Why a signer signs for nobody, if that is so.
pub fn describe_wait(status: &DeskStatus) -> Option<String> {
    let (lost, awaited) = ("the signer's record is missing or old", some_of(&status.awaited));
    Some(match (status.record.is_doubted, status.awaited.is_empty()) {
        (false, true) => return None,
        (false, false) => {
            format!("the signer has just started, and waits for these nodes: {awaited}")
        }
        (true, false) => format!("{lost}, and it waits for the marks of these nodes: {awaited}"),
        (true, true) => format!(
            "{lost}, and it waits for the node that was last active. If this lasts, that one is not \
             in nodes.txt: allow it, or if it is gone for good, promote another"
        ),
    })
}
