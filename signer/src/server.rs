//! Takes connections, puts their calls to the [`Desk`], and syncs each record before its reply leaves.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fhs_consensus::{Call, Caller, Desk, Hash, NetworkKey, Reply, Signed, Unsynced};
use fhs_genesis::NetworkSecret;
use fhs_monitoring::SignerHealth;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, mpsc};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;
use tracing::{debug, warn};

use crate::link::{self, MAX_CALL_BYTES, Stream, in_time};
use crate::{Error, RecordFile};

/// Past this, a new handshake displaces the oldest. None displaces a node that has proved its key.
const MAX_HANDSHAKES: usize = 128;

/// One node's connections: its own, one that it has given up on, and its operator's commands.
const MAX_LINES_PER_NODE: usize = 8;

/// Bounds the work that strangers can cause.
const ACCEPT_PAUSE: Duration = Duration::from_millis(2);

/// Rejections that are logged in one minute. All are counted.
const WARNINGS_PER_MINUTE: u32 = 30;

/// The desk and its file. One call holds both until its record is synced.
pub(crate) struct Office {
    pub(crate) desk: Desk,
    /// Gone once a write has failed, since the desk is then ahead of the disk.
    pub(crate) file: Option<RecordFile>,
    pub(crate) refusal: Option<(Instant, String)>,
    /// Why the keys or the list of nodes could not be read again.
    pub(crate) bad_file: Option<String>,
}

pub(crate) struct Signer {
    pub(crate) office: Mutex<Office>,
    pub(crate) health: Arc<SignerHealth>,
    secret: NetworkSecret,
    genesis_hash: Hash,
    failures: mpsc::Sender<Error>,
    /// When this minute began, and how many rejections it has had.
    warnings: Mutex<(Instant, u32)>,
}

/// Keeps the newest `most` of some tasks, and ends the others.
fn keep_newest(tasks: &mut VecDeque<AbortHandle>, newest: AbortHandle, most: usize) {
    tasks.retain(|task| !task.is_finished());
    tasks.push_back(newest);
    tasks.drain(..tasks.len().saturating_sub(most)).for_each(|task| task.abort());
}

impl Signer {
    pub(crate) fn new(
        office: Office,
        health: Arc<SignerHealth>,
        secret: NetworkSecret,
        genesis_hash: Hash,
        failures: mpsc::Sender<Error>,
    ) -> Self {
        let (office, warnings) = (Mutex::new(office), Mutex::new((Instant::now(), 0)));
        Self { office, health, secret, genesis_hash, failures, warnings }
    }

    /// Serves until the listener fails, or a call panics.
    pub(crate) async fn accept(self: Arc<Self>, listener: std::net::TcpListener) -> io::Error {
        let listener = match TcpListener::from_std(listener) {
            Ok(listener) => listener,
            Err(error) => return error,
        };
        let (mut handshakes, mut shaking) = (JoinSet::new(), VecDeque::new());
        let (mut conversations, mut lines) = (JoinSet::new(), BTreeMap::<_, VecDeque<_>>::new());
        let (mut callers, mut count) = (BTreeMap::new(), 0);
        loop {
            tokio::select! {
                accepted = listener.accept() => {
                    if let Ok((socket, address)) = accepted {
                        let task = handshakes.spawn(self.clone().greet(socket, address));
                        keep_newest(&mut shaking, task, MAX_HANDSHAKES);
                    }
                    sleep(ACCEPT_PAUSE).await;
                }
                Some(greeted) = handshakes.join_next() => {
                    if greeted.is_err() {
                        self.reject(&"unknown", &io::Error::other("too many handshakes")).await;
                    }
                    let Ok(Some((node, stream))) = greeted else { continue };
                    count += 1;
                    let caller = Caller { node, line: count };
                    let task = conversations.spawn(self.clone().converse(caller, stream));
                    callers.insert(task.id(), caller);
                    keep_newest(lines.entry(node).or_default(), task, MAX_LINES_PER_NODE);
                }
                Some(ended) = conversations.join_next_with_id() => {
                    let task = match ended {
                        Err(error) if error.is_panic() => return io::Error::other(error),
                        Err(error) => error.id(),
                        Ok((task, ())) => task,
                    };
                    if let Some(caller) = callers.remove(&task) {
                        self.office.lock().await.desk.hang_up(caller.line);
                    }
                }
            }
        }
    }

    /// Lets in one of our nodes, on our chain. Anyone else is told nothing.
    async fn greet(
        self: Arc<Self>,
        socket: TcpStream,
        address: SocketAddr,
    ) -> Option<(NetworkKey, Stream)> {
        let greeting = async {
            let (node, mut stream) = link::shake_hands(socket, &self.secret).await?;
            if !self.office.lock().await.desk.knows(&node) {
                return Err(io::Error::other(format!("its key {node} is not in nodes.txt")));
            }
            link::admit(&mut stream, self.genesis_hash).await.map(|()| (node, stream))
        };
        let cause = match in_time(greeting).await {
            Ok(greeted) => return Some(greeted),
            Err(cause) => cause,
        };
        self.reject(&address, &cause).await;
        None
    }

    async fn reject(&self, caller: &(dyn std::fmt::Display + Sync), cause: &io::Error) {
        self.health.rejections.inc();
        let mut warnings = self.warnings.lock().await;
        if warnings.0.elapsed() > Duration::from_secs(60) {
            *warnings = (Instant::now(), 0);
        }
        warnings.1 = warnings.1.saturating_add(1);
        if warnings.1 <= WARNINGS_PER_MINUTE {
            warn!(%caller, "turned a connection away: {cause}");
        }
    }

    async fn converse(self: Arc<Self>, caller: Caller, mut stream: Stream) {
        let cause = loop {
            let exchange = async {
                let call = in_time(link::receive(&mut stream, MAX_CALL_BYTES)).await?;
                let reply = self.answer(caller, call).await?;
                in_time(link::send(&mut stream, &reply)).await
            };
            if let Err(cause) = exchange.await {
                break cause;
            }
        };
        if cause.kind() == io::ErrorKind::InvalidData {
            self.reject(&caller.node, &cause).await;
        }
    }

    /// Nothing is awaited once the lock is held, so no cancellation can part a record from its sync.
    async fn answer(&self, caller: Caller, call: Call) -> io::Result<Reply> {
        let office = &mut *self.office.lock().await;
        // It is put back only after a good write. A panic, too, leaves the signer unable to sign.
        let mut file = office.file.take().ok_or_else(|| io::Error::other("the disk has failed"))?;
        let answered = office.desk.answer(caller, call);
        if let Some((_, Some(record))) = &answered {
            let _timer = self.health.sync.start_timer();
            if let Err(error) = file.write(record) {
                drop(self.failures.try_send(error));
                return Err(io::Error::other("the disk has failed"));
            }
        }
        office.file = Some(file);
        let (reply, _) = answered.ok_or_else(|| io::Error::other("it has left nodes.txt"))?;
        match &reply {
            Reply::Answer(_, Ok(Unsynced { signed, .. })) => {
                self.health.signatures.inc();
                log_signed(signed);
            }
            Reply::Answer(view, Err(reason)) => {
                self.health.refusals.inc();
                warn!(node = %caller.node, view = view.0, %reason, "refused to sign");
                office.refusal = Some((Instant::now(), reason.to_string()));
            }
            Reply::Status(_) => {}
        }
        Ok(reply)
    }
}

/// Leaves the same trail as a node does, for those who audit the validator.
fn log_signed(signed: &Signed) {
    const TARGET: &str = "fhs::signed";
    match signed {
        Signed::Proposal(signed) => {
            let (epoch, view) = (signed.header.epoch, signed.header.view.0);
            debug!(target: TARGET, kind = "proposal", epoch, view, block = %signed.header.hash());
        }
        Signed::Vote(ballot, _) => {
            let is_first = ballot.phase == fhs_consensus::Phase::Prepare;
            let kind = if is_first { "prepare" } else { "precommit" };
            let (epoch, view) = (ballot.epoch, ballot.view.0);
            debug!(target: TARGET, kind, epoch, view, block = %ballot.block);
        }
        Signed::NewView(sent) => {
            let (epoch, claim) = (sent.high_qc.ballot.epoch, sent.high_qc.view().0);
            debug!(target: TARGET, kind = "newview", epoch, view = sent.view.0, claim);
        }
    }
}
