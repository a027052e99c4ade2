//! The file in which a change of an `evm` chain's rules gathers its approvals.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, ensure};
use fhs_consensus::{Approval, Epoch, Hash, ProposalKey, ProposalSignature};
use fhs_evm::{Change, ListChange};
use fhs_genesis::text;
use serde::{Deserialize, Serialize};

const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Proposal {
    version: u64,
    pub(super) genesis_hash: Hash,
    pub(super) change: Change,
    /// By the key that signed, so that a validator can approve without knowing the present set.
    pub(super) approvals: BTreeMap<ProposalKey, ProposalSignature>,
}

impl Proposal {
    pub(super) fn new(genesis_hash: Hash, change: Change) -> Self {
        Self { version: VERSION, genesis_hash, change, approvals: BTreeMap::new() }
    }

    pub(super) fn read(path: &Path) -> anyhow::Result<Self> {
        let proposal: Self = text::read_json(path, text::SMALL_FILE_BYTES, VERSION)?;
        proposal.change.check().with_context(|| path.display().to_string())?;
        Ok(proposal)
    }

    pub(super) fn to_text(&self) -> anyhow::Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    pub(super) fn check_chain(&self, genesis_hash: Hash) -> anyhow::Result<()> {
        let found = self.genesis_hash;
        ensure!(found == genesis_hash, "it is for the chain {found}, not {genesis_hash}");
        Ok(())
    }

    /// All that it would do, a line for each thing.
    pub(super) fn summary(&self) -> String {
        let Change { number, gas_price, block_gas_limit, senders, deployers, .. } = &self.change;
        let mut lines = vec![format!("Change {number} of the rules:")];
        lines.extend(gas_price.map(|price| format!("gas costs {price} wei")));
        lines.extend(block_gas_limit.map(|limit| format!("a block has {limit} gas")));
        for (list, name) in [(senders, "senders"), (deployers, "deployers")] {
            let ListChange { restrict, add, remove, .. } = list;
            let force = |is_on| if is_on { "in force" } else { "not in force" };
            lines.extend(restrict.map(|is_on| format!("the list of {name} is {}", force(is_on))));
            lines.extend(add.iter().map(|address| format!("{address} joins the {name}")));
            lines.extend(remove.iter().map(|address| format!("{address} leaves the {name}")));
        }
        lines.join("\n  ")
    }

    /// The approvals by validators of `epoch`, if they are true and make a quorum.
    pub(super) fn quorum(&self, epoch: &Epoch) -> anyhow::Result<Vec<Approval>> {
        let (mut approvals, mut weight, mut missing) = (Vec::new(), 0, Vec::new());
        for (signer, validator) in (0..).zip(epoch.validators()) {
            let Some(&signature) = self.approvals.get(&validator.proposal_key) else {
                missing.push(&validator.name[..]);
                continue;
            };
            let approval = Approval { signer, signature };
            ensure!(
                self.change.is_approved_by(epoch, &approval),
                "{} approved something else; was the file edited afterwards?",
                validator.name
            );
            weight += validator.weight;
            approvals.push(approval);
        }
        let (quorum, missing) = (epoch.quorum(), missing.join(", "));
        ensure!(
            weight >= quorum,
            "the approvals weigh {weight}, short of {quorum}; missing: {missing}"
        );
        Ok(approvals)
    }
}
