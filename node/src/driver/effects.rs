//! The node as the driver's host: its mempool, and what carries out its effects.

use std::sync::Arc;
use std::sync::mpsc::Receiver;

use fhs_consensus::{Action, Block, ChainState, Commit, Notice, Transaction};
use fhs_driver::{Backlog, Effect, Fate, Host, Pick, Pool};
use fhs_monitoring::Stage;

use super::admission::Request;
use super::fair::FairQueue;
use super::writer::{Closed, WriterHandle};
use super::{Errand, Hub, notices};
use crate::Error;

/// Why the consensus thread ends.
pub(super) enum Stop {
    Closed,
    Failed(Error),
}

pub(super) struct NodeHost {
    pub(super) hub: Arc<Hub>,
    pub(super) writer: WriterHandle,
    pub(super) errands: Receiver<Errand>,
    /// The errands that have been received, and wait for their turn.
    pub(super) queue: FairQueue<Errand>,
    /// Once this is set, no effect is carried out.
    pub(super) stop: Option<Stop>,
}

impl NodeHost {
    pub(super) fn collect_errands(&mut self) {
        self.errands.try_iter().for_each(|errand| self.queue.push(errand.payer(), errand));
    }
}

impl Host for NodeHost {
    fn pool(&mut self) -> &mut dyn Pool {
        self
    }

    fn has_input(&mut self) -> bool {
        self.collect_errands();
        !self.queue.is_empty()
    }

    fn observe(&mut self, action: &Action, committed: &ChainState) {
        let hub = &self.hub;
        hub.metrics.observe(action);
        match action {
            Action::StorePending(pending) => {
                hub.mempool.set_system(pending);
                hub.announce_drops();
            }
            Action::Notice(notice) => {
                if let Notice::Discredited { peer, reason } = notice {
                    hub.network.punish(*peer, reason);
                }
                notices::log(notice, committed.epoch());
            }
            _ => {}
        }
    }

    fn perform(&mut self, effect: Effect) {
        if self.stop.is_some() {
            return;
        }
        let (hub, network) = (&self.hub, &self.hub.network);
        let closed = |outcome: Result<(), Closed>| outcome.err().map(|Closed| Stop::Closed);
        match effect {
            Effect::Save(save) => self.stop = closed(self.writer.save(save)),
            Effect::Release(release) => self.stop = closed(self.writer.outlets.release(release)),
            Effect::Note(peer, note) => network.send_note(peer, &note),
            Effect::Piece(peer, piece) => network.send_piece(peer, &piece),
            Effect::Forward(peer, transactions) => network.send_transactions(peer, &transactions),
            Effect::Relay { from, block, outline } => network.relay(from, &block, outline.as_ref()),
            Effect::Gossip(outline) => network.gossip(outline),
            Effect::Admit(offer) => {
                hub.admissions.push(hub.payer(&offer.from), Request::Batch(offer))
            }
            Effect::Fetch { block, from } => hub.fetch(block, from),
            Effect::Sync(peer) => hub.syncer.hint(peer),
            Effect::Punish(peer, cause) => network.punish(peer, cause),
            Effect::Ration(bytes_per_second) => network.set_ration(bytes_per_second),
            Effect::Omitted { primary, left_out } => {
                hub.metrics.observe_omissions(primary, left_out)
            }
            Effect::Halt { ours, certified } => {
                self.stop = Some(Stop::Failed(Error::diverged(ours, certified)));
            }
        }
    }
}

impl Pool for NodeHost {
    fn follow(&mut self, committed: &ChainState, branch: &[Arc<Block>]) {
        self.hub.take_back(self.hub.mempool.follow(committed, branch));
    }

    fn commit(&mut self, commit: &Commit) {
        self.hub.take_back(self.hub.mempool.commit(commit));
    }

    fn has_ready(&mut self) -> bool {
        self.hub.mempool.lock().has_ready()
    }

    fn select(&mut self, pick: &mut dyn FnMut(&Transaction) -> Pick) {
        let _timer = self.hub.metrics.stage[Stage::Assemble].start_timer();
        self.hub.mempool.select(pick);
    }

    fn take_unsent(&mut self, take: &mut dyn FnMut(&Transaction) -> bool) -> bool {
        self.hub.mempool.lock().take_unsent(take)
    }

    fn last_live(&mut self, transactions: &[Transaction]) -> Option<(usize, Fate)> {
        self.hub.mempool.lock().last_live(transactions)
    }

    fn any_ready(&mut self, transactions: &[Transaction]) -> bool {
        let pool = self.hub.mempool.lock();
        transactions.iter().any(|transaction| pool.fate(&transaction.hash()) == Fate::Ready)
    }

    fn backlog(&mut self) -> Backlog {
        self.hub.mempool.lock().backlog
    }

    fn limit_backlog(&mut self, bytes: u64) {
        self.hub.mempool.lock().backlog_limit_bytes = bytes;
    }
}
