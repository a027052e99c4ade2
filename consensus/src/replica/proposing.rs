//! Making proposals, and knowing when one is called for (rule 9).

use std::sync::Arc;

use super::Replica;
use super::blocks::Verdict;
use super::signing::Slot;
use super::tree::Node;
use super::voting::Backup;
use crate::limits::{MAX_EXECUTION_LAG, PROTOCOL_VERSION};
use crate::{
    Action, AggQc, Block, Body, ChainState, ExecutionResult, Header, Height, Phase, SignedHeader,
    Subject, Transaction, ValidatorIndex, View,
};

/// The share of the timeout for which a primary may wait for its own execution, when it need not.
const CATCH_UP_TIMEOUT_DIVISOR: u64 = 5;

/// All of a proposal that does not depend on its transactions.
struct Plan {
    parent: ChainState,
    agg_qc: Option<AggQc>,
    executed: ExecutionResult,
}

/// A proposal whose header is with the guard.
pub(super) struct Draft {
    pub(super) header: Header,
    parent: ChainState,
    body: Body,
}

impl Replica {
    /// Rule 9: whether the chain owes a block now, heartbeats aside.
    pub fn has_work(&self) -> bool {
        let (view, high_qc) = (self.view(), &self.term.high_qc);
        let Some(tip) = self.tree.state(high_qc.block()) else { return true };
        let is_under_way = high_qc.view() + 1 != view || self.tree.in_view(view).next().is_some();
        let is_unproved = tip.summary().last_busy > self.tree.root().summary().executed.height;
        self.mempool_has_work
            || is_under_way
            || is_unproved
            || !self.includable_system(tip).is_empty()
    }

    /// Whether our vote should reserve the view after `voted`, so that its sync covers that
    /// proposal too (rule 5). A restart forfeits the turn, so this is only for a block that is
    /// sure to be owed at once.
    pub(super) fn reserves_next_view(&self, voted: &ChainState, next: ValidatorIndex) -> bool {
        let summary = voted.summary();
        self.is_pipelined()
            && summary.last_busy > summary.executed.height
            && self.seat() == Some(next)
    }

    /// What we would propose now, if this is our turn and we hold all that it takes.
    fn plan(&self) -> Option<Plan> {
        let (view, high_qc) = (self.view(), &self.term.high_qc);
        let (seat, parent) = (self.seat()?, self.tree.state(high_qc.block())?);
        if !self.may_sign(Slot::Proposal) || high_qc.view() >= view || parent.primary(view) != seat
        {
            return None;
        }
        let is_first = high_qc.view() == self.term.epoch.anchor().view;
        let qc_suffices = high_qc.view() + 1 == view && (self.is_pipelined() || is_first);
        let agg_qc =
            if qc_suffices { None } else { Some(self.term.current.entry.as_ref()?.to_plain()) };

        // The parent's result is certified, so it serves even while our execution is behind it.
        let (least, most) = parent.result_heights();
        let inherited = Some(parent.summary().executed).filter(|result| result.height > Height(0));
        let mut results = self.results.latest_through(most).into_iter().chain(inherited);
        let executed = results.find(|result| result.height >= least)?;
        Some(Plan { parent: parent.clone(), agg_qc, executed })
    }

    pub(super) fn propose(&mut self) {
        if self.term.current.assembling {
            return;
        }
        let Some(plan) = self.plan() else { return };
        let patience_us = self.base_timeout_us() / CATCH_UP_TIMEOUT_DIVISOR;
        let caught_up_us = self.term.current.entered_us + patience_us;
        if self.lags_in_execution(&plan.parent) && !self.is_due(caught_up_us) {
            self.wake_at(caught_up_us);
        } else if plan.parent.is_sealing() {
            self.draft(plan, Body::default());
        } else if self.has_work() || self.is_due(self.idle_block_due_us()) {
            self.term.current.assembling = true;
            self.actions.push(Action::Assemble(self.view()));
        } else {
            self.wake_at(self.idle_block_due_us());
        }
    }

    /// A quorum does not wait for its slowest member, who under overload would fall so far behind
    /// that it had no result to propose with. So a primary that lags slows the chain a little.
    fn lags_in_execution(&self, parent: &ChainState) -> bool {
        let settled = parent.summary().settled_height;
        let ours = self.results.latest_through(settled).unwrap_or_default();
        settled.since(ours.height) > MAX_EXECUTION_LAG / 2
    }

    pub(super) fn on_assembled(&mut self, view: View, transactions: Vec<Transaction>) {
        if view == self.view()
            && std::mem::take(&mut self.term.current.assembling)
            && let Some(plan) = self.plan().filter(|plan| !plan.parent.is_sealing())
        {
            let system = self.includable_system(&plan.parent);
            self.draft(plan, Body { system, transactions });
        }
    }

    fn draft(&mut self, Plan { parent, agg_qc, executed }: Plan, body: Body) {
        let Some(author) = self.seat() else { return };
        let header = Header {
            version: PROTOCOL_VERSION,
            epoch: self.term.epoch.number(),
            view: self.view(),
            height: parent.height() + 1,
            time_us: self.now.wall_us.max(parent.summary().time_us.saturating_add(1)),
            author,
            parent: self.term.high_qc.to_plain(),
            agg_qc,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition: parent.transition(&body.system),
            executed,
        };
        self.term.current.draft = Some(Draft { header: header.clone(), parent, body });
        self.ask_to_sign(Subject::Proposal(Box::new(header)));
    }

    /// Sends out our proposal, now that its header is signed.
    pub(super) fn publish(&mut self, signed: SignedHeader) {
        let draft = self.term.current.draft.take_if(|draft| draft.header == signed.header);
        // While a signer worked, another branch may have been committed.
        let has_parent = self.tree.state(signed.header.parent.block()).is_some();
        let Some(Draft { parent, body, .. }) = draft.filter(|_| has_parent) else { return };
        let block = Arc::new(Block::new(signed, body));
        let checked = parent.check_child(&block, &self.pending);
        let state = match checked.and_then(|()| parent.extend(&block)) {
            Ok(state) => state,
            Err(reason) => return self.refuse(block.view(), reason),
        };
        self.actions.extend([Action::Propose(block.clone()), Action::Store(block.clone())]);
        self.term.owes_qc = false;
        self.note_header(block.signed_header(), Verdict::Justified);
        if self.is_pipelined() {
            self.term.backup = Some(Backup {
                ballot: block.header().ballot(Phase::Prepare),
                next_primary: state.primary(block.view() + 1),
                due_us: None,
            });
        }
        self.tree.insert(Node { block, state });
    }
}
