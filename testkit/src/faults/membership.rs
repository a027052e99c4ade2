//! Changes of the validator set, approved with the nodes' own keys.

use anyhow::{Context, Result};
use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{
    Approval, Change, Epoch, EpochConfig, SystemCall, SystemTransaction, Transaction, Validator,
};
use fhs_genesis::{Home, validator};

use super::plan::Nodes;
use crate::Cluster;

/// The validator set that the latest change asks for.
pub(super) struct Membership {
    candidates: Vec<(Validator, SharedSigner)>,
    members: Nodes,
    epoch: Epoch,
}

impl Membership {
    pub(super) fn new(cluster: &Cluster, validators: usize) -> Result<Self> {
        let mut candidates = Vec::new();
        for node in cluster.nodes() {
            let home = Home::new(node.home());
            let signer =
                home.keys(None)?.signers()?.pop().context("a node has no validator key")?;
            candidates.push((validator::read(&home.validator_file())?, signer));
        }
        let genesis = cluster.genesis();
        let epoch =
            Epoch::first(genesis.spec(), genesis.validators.clone(), genesis.params.clone())?;
        Ok(Self { candidates, members: (0..validators).collect(), epoch })
    }

    /// The change to a set of every node but `left_out`. It must commit before the next is made.
    pub(super) fn change(&mut self, left_out: Option<usize>) -> Result<Transaction> {
        let members: Nodes = (0..self.candidates.len()).filter(|&n| Some(n) != left_out).collect();
        let next = EpochConfig {
            number: self.epoch.number() + 1,
            validators: members.iter().map(|&node| self.candidates[node].0.clone()).collect(),
            params: self.epoch.params().clone(),
        };
        let approvals = (0..)
            .zip(&self.members)
            .map(|(seat, &node)| {
                Approval::sign(&self.epoch, &next, seat, &*self.candidates[node].1)
            })
            .collect();
        // Approvals do not cover the anchor, so we need not learn the true one.
        self.epoch = Epoch::new(self.epoch.spec().clone(), next.clone(), self.epoch.anchor())?;
        self.members = members;
        let change = SystemTransaction::new(SystemCall::Change(Change { next, approvals }));
        Ok(change.transaction().clone())
    }
}
