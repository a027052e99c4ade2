//! What the signer's state means for the node's health.

use std::time::{Duration, Instant};

use fhs_consensus::{Epoch, Role};
use fhs_monitoring::{Code, Findings};

use super::Signer;

/// How long a slow answer or a refusal stays in the verdict.
const SHOWN: Duration = Duration::from_secs(30);

impl Signer {
    /// Adds what is wrong. Says whether the node is the active one, and so should be able to vote.
    pub(crate) fn examine(&self, epoch: &Epoch, findings: &mut Findings) -> bool {
        let (state, address) = (self.state.borrow().clone(), &self.entry.address);
        let is_recent = |at: &Instant| at.elapsed() < SHOWN;
        if let Some((_, took)) = state.slow.filter(|(at, _)| is_recent(at)) {
            findings.add(Code::SignerSlow, format!("a signature took {} ms", took.as_millis()));
        }
        if let Some((_, reason)) = state.refusal.filter(|(at, _)| is_recent(at)) {
            findings.add(Code::SignerRefused, format!("the signer refused a request: {reason}"));
        }
        let status = match state.status.unwrap_or(Err("it has not answered yet".into())) {
            Ok(status) => status,
            Err(cause) => {
                let message = format!("cannot vote: no link to the signer at {address}: {cause}");
                findings.add(Code::SignerAway, message);
                return false;
            }
        };
        let mut validators = epoch.validators().iter();
        let served = validators.find(|it| status.keys.contains(&(it.vote_key, it.proposal_key)));
        if let Some(served) = served.filter(|it| it.network_key != self.network_key) {
            let message = format!(
                "cannot vote: its signer signs for {}, whose network key is not in \
                 keys/network.key; see fhs signer attach --standby-for",
                served.name
            );
            findings.add(Code::NoKey, message);
        }
        match (status.role, status.active.filter(|node| !status.connected.contains(node))) {
            (Role::Waiting, _) => {
                let cause = fhs_signer::describe_wait(&status).unwrap_or_default();
                findings.add(Code::SignerWaiting, format!("cannot vote: {cause}"));
            }
            (Role::Duplicate, _) => findings.add(
                Code::SignerAway,
                "cannot vote: the signer serves another process with this node's link key",
            ),
            (Role::Standby, Some(absent)) => findings.add(
                Code::ActiveAway,
                format!(
                    "it stands by, and the active node {absent} is not connected to the signer"
                ),
            ),
            (Role::Active, _) if !self.leads => {
                findings.add(Code::Starting, "it is about to take the validator's identity");
            }
            (Role::Standby | Role::Active, _) => {}
        }
        status.role == Role::Active
    }
}
