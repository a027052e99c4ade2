//! Taking in blocks and headers: checking them (rule 2), cheapest check first (rule 11).

use std::sync::Arc;

use super::tree::Node;
use super::{Replica, WINDOW_VIEWS};
use crate::verified::{Justification, Verified};
use crate::{Action, Block, Evidence, Header, Invalid, Qc, SignedHeader, Transition};

const MAX_EARLY_PROPOSALS: usize = 4;

/// The first header that an author has signed for a view.
pub(super) struct FirstHeader {
    pub(super) signed: SignedHeader,
    pub(super) verdict: Verdict,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    /// Only its signature is known to be good.
    Signed,
    Justified,
    /// It is justified, but its block is no valid child of its parent, and is not checked again.
    InvalidBlock,
}

impl Replica {
    pub(super) fn on_proposal(&mut self, block: Arc<Block>) {
        if block.header().epoch == self.term.epoch.number() + 1 {
            let early = &mut self.term.early;
            early.push_front(block);
            early.truncate(MAX_EARLY_PROPOSALS);
            return;
        }
        let (hash, view, author) = (block.hash(), block.view(), block.header().author);
        self.term.fetching.withholders.remove(&author);
        if self.take_block(block) {
            self.actions.push(Action::Relay(hash));
            if view == self.view() {
                self.note_holder(author);
            }
        }
    }

    pub(super) fn on_fetched(&mut self, block: Arc<Block>) {
        self.note_fetched(&block);
        self.term.fetching.is_walking = self.take_block(block);
    }

    /// An honest validator shows only headers that it has found signed and justified.
    pub(super) fn on_header(&mut self, signed: &SignedHeader) -> Result<(), Invalid> {
        let is_known = self.first_header(&signed.header).is_some_and(|f| f.signed == *signed);
        if is_known || signed.header.epoch != self.term.epoch.number() {
            return Ok(());
        }
        self.witness(signed).map(drop)
    }

    /// Whether the block of a header that we have been shown is worth any work. If a quorum
    /// certifies one that was not, it is fetched.
    pub fn wants_block(&self, signed: &SignedHeader) -> bool {
        let header = &signed.header;
        if header.epoch == self.term.epoch.number() + 1 {
            return self.tree.nodes().any(|it| it.block.header().transition != Transition::None);
        }
        let first = self.first_header(header).filter(|first| first.signed == *signed);
        let is_in_turn = match self.tree.state(header.parent.block()) {
            Some(parent) => parent.primary(header.view) == header.author,
            None => header.view + 1 >= self.view(),
        };
        first.is_some_and(|first| first.verdict == Verdict::Justified)
            && is_in_turn
            && !self.tree.holds(header.hash())
    }

    /// Adds a block to the tree or the orphans, and says whether it was new and good.
    fn take_block(&mut self, block: Arc<Block>) -> bool {
        let (hash, signed) = (block.hash(), block.signed_header());
        if self.tree.holds(hash) || signed.header.epoch != self.term.epoch.number() {
            return false;
        }
        // A quorum has vouched for a certified block, however old it is, whatever we think of its
        // author, and even if that author showed us another first.
        let gaps = self.tree.gaps(&self.term.high_qc, self.view());
        let parent = match gaps.iter().find_map(|gap| gap.qc.vouch_for(&block)) {
            Some(parent) if signed.verify_signature(&self.term.epoch).is_ok() => {
                self.note_header(signed, Verdict::Justified);
                Some(parent)
            }
            _ => self.witness(signed).ok().flatten(),
        };
        let Some(parent) = parent else { return false };
        self.tree.insert_orphan(block, parent);
        self.adopt_orphans(true);
        self.tree.holds(hash)
    }

    /// Judges a header by itself, learns from its certificates and builds proof of any offence.
    /// Gives its parent's QC if it is recent, signed, justified and its author's first in its view.
    fn witness(&mut self, signed: &SignedHeader) -> Result<Option<Verified<Qc>>, Invalid> {
        let header = &signed.header;
        let (view, author) = (header.view, header.author);
        let is_settled = self.first_header(header).is_some_and(|first| {
            first.verdict == Verdict::InvalidBlock && first.signed.header == *header
        });
        let is_of_use = self.trusts(author) || self.could_convict(author, header.round());
        if self.view().since(view) > WINDOW_VIEWS || is_settled || !is_of_use {
            return Ok(None);
        }
        let signature = signed.verify_signature(&self.term.epoch);
        signature.inspect_err(|reason| self.refuse(view, reason.clone()))?;
        if !self.note_header(signed, Verdict::Signed) {
            return Ok(None);
        }
        let has_fit_views = header.check_justifying_views(&self.term.epoch).is_ok();
        if has_fit_views && !self.can_afford(header) {
            return Ok(None);
        }
        match self.term.verifier.justification(header) {
            Ok(justification) => {
                let parent = self.adopt_justification(justification);
                self.note_header(signed, Verdict::Justified);
                Ok(Some(parent))
            }
            Err(reason) => {
                self.refuse(view, reason.clone());
                self.accuse(Evidence::UnjustifiedProposal(Box::new(signed.clone())));
                // True certificates that justify nothing cost little, and are left to the ban. But
                // none can follow from a header that is too far ahead.
                if has_fit_views || view.since(self.view()) > WINDOW_VIEWS {
                    self.discredit(self.peer(author), reason.clone());
                }
                Err(reason)
            }
        }
    }

    /// Whether to spend the pairings that `header` takes. Some headers cannot be sent at will: a
    /// true one exists only once a view, and a false one ends in a ban or in discredit. The author
    /// pays for all others.
    fn can_afford(&mut self, header: &Header) -> bool {
        let (view, author) = (header.view, header.author);
        let pairings = self.term.verifier.pairings_for(header);
        pairings == 0
            || match self.tree.state(header.parent.block()) {
                Some(parent) => parent.primary(view) == author,
                None => view >= self.view() && self.trusts(author),
            }
            || self.spend_allowance(author, pairings)
    }

    fn first_header(&self, header: &Header) -> Option<&FirstHeader> {
        self.term.headers.get(&(header.view, header.author))
    }

    /// Remembers a header whose signature is good, or builds proof if its author has signed another
    /// for that view. Says whether it is the first.
    pub(super) fn note_header(&mut self, signed: &SignedHeader, verdict: Verdict) -> bool {
        let header = &signed.header;
        if self.view().0.abs_diff(header.view.0) > WINDOW_VIEWS {
            return true;
        }
        let slot = self.term.headers.entry((header.view, header.author));
        let first = slot.or_insert_with(|| FirstHeader { signed: signed.clone(), verdict });
        if first.signed.header == *header {
            first.verdict = first.verdict.max(verdict);
            return true;
        }
        let evidence = Evidence::equivocation(first.signed.clone(), signed.clone());
        self.accuse(evidence);
        false
    }

    fn adopt_justification(&mut self, justification: Justification) -> Verified<Qc> {
        self.adopt_qc(&justification.parent);
        if let Some(agg_qc) = &justification.agg_qc {
            self.adopt_agg_qc(agg_qc);
        }
        justification.parent
    }

    /// Checks and connects each orphan whose parent is in hand.
    pub(super) fn adopt_orphans(&mut self, store: bool) {
        while let Some((orphan, parent)) = self.tree.take_adoptable() {
            let block = orphan.block;
            match parent.check_child(&block, &self.pending).and_then(|()| parent.extend(&block)) {
                Ok(state) => {
                    self.term.committing.push(orphan.parent);
                    if store {
                        self.actions.push(Action::Store(block.clone()));
                    }
                    self.tree.insert(Node { block, state });
                }
                Err(reason) => {
                    self.refuse(block.view(), reason.clone());
                    self.note_header(block.signed_header(), Verdict::InvalidBlock);
                    if matches!(reason, Invalid::Signature { .. } | Invalid::NoOffence) {
                        self.discredit(self.peer(block.header().author), reason);
                    }
                }
            }
        }
        self.tree.prune_orphans(&self.term.high_qc, self.term.current.view);
    }

    pub(super) fn restore_blocks(&mut self, blocks: Vec<Arc<Block>>) {
        for block in blocks {
            if let Ok(justification) = self.term.verifier.justification(block.header()) {
                let parent = self.adopt_justification(justification);
                self.tree.insert_orphan(block, parent);
            }
        }
        self.adopt_orphans(false);
    }
}
