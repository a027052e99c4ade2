//! A validator that votes for nothing, and lies about batches.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fhs_consensus::{Hash, NetworkKey, Signers, Transaction, encode};
use fhs_driver::{Batch, Note, Piece, Purpose, Willingness};
use fhs_genesis::Home;

use super::{Hostile, Lane, State, Status};
use crate::Cluster;

const PAUSE: Duration = Duration::from_millis(100);

/// It offers to help and drops what it is handed, reports batches that do not exist, asks for more
/// of those, and gives each of its own batches to one node only. Dropping it ends it.
pub struct Liar {
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Liar {
    /// It pays from this dev account.
    pub const ACCOUNT: usize = 7;

    /// Takes the place of the node at `index`, which must not be running.
    pub fn start(cluster: &Cluster, index: usize) -> Self {
        let keys = Home::new(cluster.node(index).home()).keys(None).expect("cannot read the keys");
        let claim = Some(Status { links: Signers(vec![u8::MAX; 3]), ..Status::default() });
        let state = State { takes_batches: true, claim, ..State::default() };
        let peer = Hostile::start(keys.network().seed(), cluster.genesis().hash(), state);
        let others = cluster.nodes().iter().map(|node| (node.key(), node.peer_address()));
        let others: Vec<_> = others.filter(|(key, _)| *key != peer.key()).collect();
        let (wallet, to) = (cluster.wallet(Self::ACCOUNT).clone(), cluster.wallet(0).address());
        let (stop, stopped) = channel();
        let thread = thread::spawn(move || {
            for &(key, address) in others.iter().cycle() {
                if stopped.recv_timeout(PAUSE) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
                peer.dial_address(key, address);
                if peer.state.lock().statuses.contains_key(&key) {
                    lie(&peer, key, wallet.transfer(to, 1));
                }
            }
        });
        Self { stop: Some(stop), thread: Some(thread) }
    }
}

impl Drop for Liar {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

fn lie(peer: &Hostile, to: NetworkKey, transfer: Transaction) {
    let owed = std::mem::take(&mut peer.state.lock().owed_receipts);
    for (key, through) in owed {
        let receipt = Note::Receipt { through, arrived_us: 0, willingness: Willingness::Idle };
        peer.post(key, Lane::Notes, encode(&receipt));
    }
    let batch = Batch::new(vec![transfer]);
    let names = || (0..8).map(|_| Hash(rand::random())).chain([batch.name()]).collect();
    for note in [Note::Holding(names()), Note::Overdue(names()), Note::Want(names())] {
        peer.post(to, Lane::Notes, encode(&note));
    }
    let piece = Piece {
        offset: 0,
        purpose: Purpose::Push,
        is_first: true,
        is_last: true,
        wants_receipt: true,
        bytes: batch.encoded().clone(),
    };
    peer.post(to, Lane::Batches, piece.encode().into());
}
