//! The file in which a change gathers its approvals.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use fhs_consensus::{
    Approval, Epoch, EpochConfig, Hash, Params, ProposalSignature, Validator, ValidatorIndex,
};
use fhs_genesis::{Genesis, text};
use fhs_ledger::LightClient;
use fhs_ledger::proof::Proof;
use fhs_rpc::Client;
use fhs_rpc::types::{Base64, Status};
use serde::{Deserialize, Serialize};

pub(crate) const VERSION: u64 = 1;

/// Room for the proofs of thousands of epochs.
const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Proposal {
    pub(super) version: u64,
    pub(super) genesis_hash: Hash,
    /// The number of the epoch that it would start.
    pub(super) epoch: u64,
    #[serde(deserialize_with = "fhs_genesis::validator::deserialize_list")]
    pub(super) validators: Vec<Validator>,
    #[serde(with = "fhs_genesis::params")]
    pub(super) params: Params,
    pub(super) approvals: Vec<Signed>,
    /// From genesis to the epoch that it would end. An approval does not cover that epoch's content,
    /// so without these a proposer could hide a change by misstating the present.
    pub(super) epoch_proofs: Vec<Base64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Signed {
    pub(super) validator: String,
    pub(super) signature: ProposalSignature,
}

impl Proposal {
    pub(super) fn read(path: &Path) -> anyhow::Result<Self> {
        Ok(text::read_json(path, MAX_FILE_BYTES, VERSION)?)
    }

    pub(super) fn to_text(&self) -> anyhow::Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    pub(super) fn next(&self) -> EpochConfig {
        let (validators, params) = (self.validators.clone(), self.params.clone());
        EpochConfig { number: self.epoch, validators, params }
    }

    pub(super) fn is_same_change(&self, other: &Self) -> bool {
        (self.genesis_hash, self.next()) == (other.genesis_hash, other.next())
    }

    pub(super) fn check_chain(&self, genesis_hash: Hash) -> anyhow::Result<()> {
        let found = self.genesis_hash;
        ensure!(
            found == genesis_hash,
            "it is for the chain with genesis hash {found}, not {genesis_hash}"
        );
        Ok(())
    }

    /// The epoch that it would end, trusting nothing but `genesis`.
    pub(super) fn current(&self, genesis: &Genesis) -> anyhow::Result<Arc<Epoch>> {
        let mut client = LightClient::new(genesis.chain_state()?.epoch().clone());
        self.check_chain(client.latest().spec().genesis_hash())?;
        for bytes in &self.epoch_proofs {
            let Proof::Epoch(proof) = Proof::decode(bytes).context("epoch_proofs")? else {
                bail!("epoch_proofs holds a proof of something else");
            };
            client.advance(&proof).context("epoch_proofs")?;
        }
        let (proved, epoch) = (client.latest().number(), self.epoch);
        ensure!(
            proved + 1 == epoch,
            "it proposes epoch {epoch}, and its proofs end at epoch {proved}"
        );
        Ok(client.latest().clone())
    }
}

/// The approvals of one change, each verified, by their signers' positions.
pub(super) struct Approvals<'a> {
    current: &'a Epoch,
    pub(super) approvals: BTreeMap<ValidatorIndex, Approval>,
}

impl<'a> Approvals<'a> {
    pub(super) fn new(current: &'a Epoch) -> Self {
        Self { current, approvals: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, proposal: &Proposal) -> anyhow::Result<()> {
        let next = proposal.next();
        for Signed { validator: name, signature } in &proposal.approvals {
            let (signer, _) = self
                .members()
                .find(|(_, member)| member.name == name.trim())
                .with_context(|| format!("it has an approval by {name:?}, who is no validator"))?;
            let approval = Approval { signer, signature: *signature };
            approval.verify(self.current, &next).with_context(|| {
                format!("{name} approved something else; was the file edited afterwards?")
            })?;
            self.approvals.insert(signer, approval);
        }
        Ok(())
    }

    pub(super) fn weight(&self) -> u64 {
        self.having_approved(true).map(|member| member.weight).sum()
    }

    pub(super) fn has_quorum(&self) -> bool {
        self.weight() >= self.current.quorum()
    }

    /// The names of those who have approved, or of those who have not.
    pub(super) fn names(&self, has_approved: bool) -> Vec<&str> {
        self.having_approved(has_approved).map(|member| &member.name[..]).collect()
    }

    fn having_approved(&self, wanted: bool) -> impl Iterator<Item = &Validator> {
        let is_wanted = move |index| self.approvals.contains_key(&index) == wanted;
        self.members().filter_map(move |(index, member)| is_wanted(index).then_some(member))
    }

    fn members(&self) -> impl Iterator<Item = (ValidatorIndex, &'a Validator)> + use<'a> {
        (0..).zip(self.current.validators())
    }
}

impl std::fmt::Display for Approvals<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (weight, quorum) = (self.weight(), self.current.quorum());
        if self.has_quorum() {
            return write!(f, "approvals weigh {weight}, which meets the quorum of {quorum}");
        }
        let missing = self.names(false).join(", ");
        write!(f, "approvals weigh {weight}, short of the quorum of {quorum}; missing: {missing}")
    }
}

/// A node's status and current epoch, on its word. The chain checks whatever is built on them.
pub(crate) async fn ask_node(client: &Client) -> anyhow::Result<(Status, Epoch)> {
    let status = client.status().await?;
    let config = client.validators(None).await?.config();
    // Approvals depend on neither the schedule nor the anchor.
    let spec = fhs_consensus::Spec::new(status.genesis_hash, status.protocol, Default::default());
    let anchor = fhs_consensus::Anchor {
        block: status.block,
        height: Default::default(),
        view: Default::default(),
    };
    Ok((status, Epoch::new(spec, config, anchor)?))
}
