//! A validator's keys, signing what no honest validator would.

use std::sync::Arc;

use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{
    AggQc, Ballot, Block, Body, Epoch, Hash, Header, NewView, Phase, Qc, Transaction, Transition,
    ValidatorIndex, View, Vote,
};
use fhs_genesis::Home;

use super::Hostile;
use crate::Cluster;

/// A validator of the first epoch whose node is not running.
pub struct Traitor {
    /// Holds its network key. It is not connected yet.
    pub peer: Hostile,
    /// Its place in the set.
    pub index: ValidatorIndex,
    /// The set.
    pub epoch: Arc<Epoch>,
    pub(super) keys: SharedSigner,
}

impl Traitor {
    /// Takes over the keys of the validator at `index`.
    pub fn new(cluster: &Cluster, index: usize) -> Self {
        let keys = Home::new(cluster.node(index).home()).keys(None).expect("cannot read the keys");
        let chain = cluster.genesis().chain_state().expect("a bad genesis");
        let peer = Hostile::new(keys.network().seed(), cluster.genesis().hash());
        Self {
            index: chain.epoch().index_of(&peer.key()).expect("it is no validator"),
            peer,
            epoch: chain.epoch().clone(),
            keys: keys.signers().expect("cannot read the keys").remove(0),
        }
    }

    /// The AggQC for `view`, if that is what a quorum has last given up on.
    pub fn agg_qc(&self, view: View) -> Option<AggQc> {
        let state = self.peer.state.lock();
        let claims = state.new_views.iter().filter(|(_, sent)| sent.view == view);
        let claims = claims.filter_map(|(from, sent)| {
            Some((self.epoch.index_of(from)?, (sent.high_qc.view(), sent.signature)))
        });
        let agg_qc = AggQc::aggregate(&self.epoch, view, &claims.collect());
        agg_qc.filter(|agg_qc| agg_qc.verify(&self.epoch).is_ok())
    }

    /// A signed block for `view` on `parent`, which `qc` certifies, with one transaction.
    pub fn propose(&self, view: View, qc: &Qc, parent: &Header, content: &str) -> Block {
        self.propose_with(None, view, qc, parent, content)
    }

    /// The same, with this AggQC in its header.
    pub fn propose_with(
        &self,
        agg_qc: Option<AggQc>,
        view: View,
        qc: &Qc,
        parent: &Header,
        content: &str,
    ) -> Block {
        let transactions = vec![Transaction::new(content.to_owned())];
        let body = Body { system: Vec::new(), transactions };
        let header = Header {
            view,
            height: parent.height + 1,
            time_us: parent.time_us + 1,
            author: self.index,
            parent: qc.clone(),
            agg_qc,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition: Transition::None,
            ..parent.clone()
        };
        Block::new(header.sign(&self.epoch, &*self.keys), body)
    }

    /// A signed vote for `block` in `view`.
    pub fn vote(&self, view: View, block: Hash) -> Vote {
        let ballot = Ballot { epoch: self.epoch.number(), view, phase: Phase::Prepare, block };
        Vote::sign(&self.epoch, ballot, self.index, &*self.keys)
    }

    /// A signed NEWVIEW for `view`, carrying `high_qc`.
    pub fn give_up(&self, view: View, high_qc: Qc) -> NewView {
        let signature = NewView::sign(&self.epoch, view, high_qc.view(), &*self.keys);
        NewView { view, high_qc, signature, entry: None, committed: Default::default() }
    }
}
