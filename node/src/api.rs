//! The running node, as the RPC server sees it.

use std::sync::Arc;

use fhs_consensus::{Hash, Height, Transaction};
use fhs_genesis::Address;
use fhs_monitoring::{Health, Verdict};
use fhs_rpc::server::{Admission, Event, Node, NodeStatus, Refusal, Tree, Whereabouts};
use fhs_rpc::types::{MempoolSummary, Peer, PendingTransaction};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use tokio::sync::broadcast;

use crate::driver::{Hub, Standing};
use crate::network::PeerInfo;

pub(crate) struct Api {
    pub(crate) hub: Arc<Hub>,
    pub(crate) health: Arc<Health>,
    pub(crate) halt_height: Option<Height>,
}

impl Node for Api {
    fn status(&self) -> NodeStatus {
        let sync = self.hub.syncer.status();
        let view = self.hub.standing.borrow().view;
        let peers = self.hub.network.peers().len();
        NodeStatus {
            view,
            syncing: sync.syncing,
            target: sync.target,
            peers,
            network_key: self.hub.identity,
            halt_height: self.halt_height,
        }
    }

    fn verdict(&self) -> Verdict {
        self.health.recent_verdict()
    }

    fn peers(&self) -> Vec<Peer> {
        let describe = |peer: PeerInfo| Peer {
            network_key: peer.key,
            validator: peer.validator,
            address: peer.address.to_string(),
            inbound: peer.inbound,
            height: peer.height.0,
            clock_ahead_ms: peer.clock_ahead_us / 1000,
        };
        self.hub.network.peers().into_iter().map(describe).collect()
    }

    fn tree(&self) -> BoxFuture<'_, Option<Tree>> {
        let Standing { view, high_qc, committed, uncommitted, .. } =
            self.hub.standing.borrow().clone();
        ready(Some(Tree { committed, blocks: uncommitted, high_qc, view })).boxed()
    }

    fn submit(&self, transactions: Vec<Transaction>) -> BoxFuture<'_, Vec<Admission>> {
        // Against a stale state, a good transaction could be refused as an overdraft.
        if self.hub.syncer.status().syncing {
            return ready(vec![Admission::Refused(Refusal::Unavailable); transactions.len()])
                .boxed();
        }
        self.hub.submit(transactions).boxed()
    }

    fn is_full(&self) -> bool {
        self.hub.mempool.lock().is_full()
    }

    fn whereabouts(&self, hash: &Hash) -> Whereabouts {
        self.hub.mempool.whereabouts(hash)
    }

    fn next_nonce(&self, sender: &Address) -> u64 {
        self.hub.mempool.lock().next_nonce(sender)
    }

    fn mempool(&self) -> MempoolSummary {
        self.hub.mempool.lock().summary()
    }

    fn pending(&self, after: u64, limit: usize) -> Vec<PendingTransaction> {
        // Consensus needs the lock too, so the sorting is done without it.
        let mut order: Vec<_> = (self.hub.mempool.lock().entries())
            .filter(|entry| entry.number > after)
            .map(|entry| (entry.number, entry.transaction.hash()))
            .collect();
        order.sort_unstable_by_key(|&(number, _)| number);
        let pool = self.hub.mempool.lock();
        let entries = order.iter().filter_map(|(_, hash)| pool.get(hash)).take(limit);
        entries
            .map(|entry| PendingTransaction {
                number: entry.number,
                hash: entry.transaction.hash(),
                size_bytes: entry.transaction.bytes().len() as u64,
                sender: entry.envelope.sequence.map(|(sender, _)| sender),
                nonce: entry.envelope.sequence.map(|(_, nonce)| nonce),
                behind_gap: entry.is_gapped,
                age_ms: entry.admitted.elapsed().as_millis() as u64,
            })
            .collect()
    }

    fn events(&self) -> broadcast::Receiver<Event> {
        self.hub.events.subscribe()
    }
}
