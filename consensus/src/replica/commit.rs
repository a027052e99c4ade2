//! Committing blocks (rule 4), and moving to the next epoch.

use std::sync::Arc;

use super::blocks::Verdict;
use super::{EpochState, Replica};
use crate::error::ensure;
use crate::verified::Verified;
use crate::{
    Action, Block, Commit, Committed, ExecutionResult, FinalityProof, Hash, Invalid, NetworkKey,
    Now, Phase, Qc, Recipient, Transition,
};

impl Replica {
    /// Commits a synced range: consecutive blocks of one epoch, and proof of the last. Blocks that
    /// are committed already are passed over.
    pub fn finalize(
        &mut self,
        mut blocks: Vec<Arc<Block>>,
        proof: FinalityProof,
        now: Now,
    ) -> Result<Vec<Action>, Invalid> {
        self.now = now;
        blocks.retain(|block| block.height() > self.tree.root().height());
        if !blocks.is_empty() {
            let (mut expected, qc) = self.verify_proof(&proof)?;
            for block in blocks.iter().rev() {
                ensure(block.hash() == expected, Invalid::Unlinked { height: block.height() })?;
                block.signed_header().verify_final_signature(&self.term.epoch)?;
                expected = block.parent();
            }
            let mut chain: Vec<Committed> = Vec::with_capacity(blocks.len());
            for block in blocks {
                let state =
                    chain.last().map_or(self.tree.root(), |last| &last.state).commit(&block)?;
                chain.push(Committed { block, state });
            }
            for committed in chain.iter().filter(|it| !it.block.header().is_recovery()) {
                self.note_fetched(&committed.block);
                self.note_header(committed.block.signed_header(), Verdict::Justified);
            }
            qc.inspect(|qc| self.adopt_qc(qc));
            self.commit(chain, proof);
        }
        Ok(self.settle())
    }

    /// Returns the hash of the block that `proof` shows to be final, and the proof's QC, unless it
    /// rests on a recovery.
    fn verify_proof(
        &mut self,
        proof: &FinalityProof,
    ) -> Result<(Hash, Option<Verified<Qc>>), Invalid> {
        let hash = proof.check_shape(&self.term.epoch)?.hash();
        if proof.rests_on_recovery(&self.term.epoch)? {
            return Ok((hash, None));
        }
        Ok((hash, Some(self.term.verifier.qc(&proof.qc)?)))
    }

    pub(super) fn on_proof(
        &mut self,
        from: NetworkKey,
        proof: &FinalityProof,
    ) -> Result<(), Invalid> {
        let is_news = proof.headers.first().is_some_and(|header| {
            header.epoch == self.term.epoch.number() && header.height > self.tree.root().height()
        });
        // True proofs are easy to come by while we lag, so one that we could not use is not checked.
        let is_usable = || {
            self.is_above_high_qc(proof.qc.view(), proof.qc.ballot.phase)
                || proof.headers.first().is_some_and(|first| self.tree.get(first.hash()).is_some())
        };
        if is_news && !is_usable() {
            self.actions.push(Action::Sync(from));
        } else if is_news {
            let (hash, qc) = self.verify_proof(proof)?;
            qc.inspect(|qc| self.adopt_qc(qc));
            match self.tree.get(hash) {
                Some(_) => self.commit_through(hash, proof.clone()),
                None => self.actions.push(Action::Sync(from)),
            }
        }
        Ok(())
    }

    pub(super) fn commit_what_is_final(&mut self) {
        // A commit may start an epoch, whose early proposals bring QCs of their own.
        while let Some(qc) = self.term.committing.pop() {
            self.commit_by(&qc);
        }
        self.commit_by(&self.term.high_qc.clone());
    }

    fn commit_by(&mut self, qc: &Verified<Qc>) {
        let Some(certified) = self.tree.get(qc.block()).map(|node| node.block.clone()) else {
            return;
        };
        self.expect(certified.header().executed);
        let chain = self.tree.chain(qc.block());
        let decided = match qc.ballot.phase {
            Phase::Precommit => &chain[..],
            Phase::Prepare if certified.header().commits_parent(&self.term.epoch) => {
                &chain[..chain.len() - 1]
            }
            Phase::Prepare => return,
        };
        let last =
            decided.iter().rposition(|node| node.block.header().transition != Transition::Seal);
        if let Some(last) = last {
            let headers = chain[last..].iter().map(|node| node.block.header().clone()).collect();
            self.commit_through(
                chain[last].block.hash(),
                FinalityProof { headers, qc: qc.to_plain() },
            );
        }
    }

    fn commit_through(&mut self, hash: Hash, proof: FinalityProof) {
        let chain = self.tree.chain(hash).into_iter().map(|node| Committed {
            block: node.block.clone(),
            state: node.state.clone().committed(),
        });
        self.commit(chain.collect(), proof);
    }

    fn commit(&mut self, blocks: Vec<Committed>, proof: FinalityProof) {
        for committed in &blocks {
            self.expect(committed.block.header().executed);
        }
        let Some(root) = blocks.last().map(|last| last.state.clone()).filter(|_| !self.halted)
        else {
            return;
        };
        self.actions.push(Action::Commit(Commit { blocks, proof: proof.clone() }));
        self.proof = Some(proof);
        self.results.forget_below(root.summary().executed.height);
        let epoch = root.epoch().clone();
        self.tree.advance(root);
        if epoch.number() != self.term.epoch.number() {
            let next = EpochState::new(epoch, &self.identity, &self.guard, self.now);
            let ended = std::mem::replace(&mut self.term, next);
            // No proposal will carry the QC that ended the epoch, so everyone is told of it.
            self.send_certificates(Recipient::Everyone);
            // Another node may have taken our signer into this epoch already.
            if self.guard.is_remote() {
                self.restore_certificates();
            }
            for block in ended.early.into_iter().rev() {
                self.on_proposal(block);
            }
        }
        self.adopt_orphans(true);
        self.prune_pending();
    }

    pub(super) fn on_executed(&mut self, ours: ExecutionResult) {
        let mismatch = self.results.record(ours).map(|certified| (ours, certified));
        self.halt_on(mismatch);
    }

    /// Rule 3: a result that a quorum has certified must be ours too.
    fn expect(&mut self, certified: ExecutionResult) {
        let mismatch = self.results.expect(certified).map(|ours| (ours, certified));
        self.halt_on(mismatch);
    }

    fn halt_on(&mut self, mismatch: Option<(ExecutionResult, ExecutionResult)>) {
        if let Some((ours, certified)) = mismatch.filter(|_| !self.halted) {
            self.halted = true;
            self.actions.push(Action::Halt { ours, certified });
        }
    }
}
