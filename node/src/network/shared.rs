//! What the network's tasks and its handles have in common.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use fhs_consensus::{Block, ChainState, Epoch, Height, NetworkKey};
use fhs_ledger::Store;
use fhs_monitoring::{Metrics, PeerFault};
use libp2p::gossipsub::MessageId;
use libp2p::swarm::ConnectionId;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc};

use super::proposals::Intake;
use super::roster::Roster;
use super::{Fault, Inbox, Link, NetworkConfig, NetworkSetup, Role};
use crate::sync::{Progress, Server};

/// Work for the task that owns the swarm. Each stands for a connection, a ticket, an epoch or a
/// view of our own, which bounds their number.
pub(super) enum Command {
    Publish(Arc<Block>),
    /// The verdict on a proposal that gossipsub holds: the block if it is to be forwarded.
    Judged {
        id: MessageId,
        from: NetworkKey,
        block: Option<Arc<Block>>,
    },
    /// The peer's first status has arrived.
    Ready(NetworkKey),
    /// The peer has said that it is done starting.
    Started(NetworkKey),
    Close {
        key: NetworkKey,
        connection: ConnectionId,
        fault: Option<Fault>,
    },
    EpochChanged,
}

pub(crate) struct Shared {
    pub(crate) identity: NetworkKey,
    pub(crate) config: NetworkConfig,
    pub(crate) store: Arc<Store>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) runtime: Handle,
    pub(crate) sync: Progress,
    pub(crate) server: Server,
    pub(super) intake: Intake,
    pub(super) commands: mpsc::UnboundedSender<Command>,
    /// Signalled when our status changes.
    pub(super) status_changed: Notify,
    roster: RwLock<Roster>,
    height: AtomicU64,
    inbox: OnceLock<Arc<dyn Inbox>>,
}

impl Shared {
    pub(super) fn new(
        identity: NetworkKey,
        setup: NetworkSetup<'_>,
        commands: mpsc::UnboundedSender<Command>,
    ) -> Self {
        let NetworkSetup { config, committed, store, metrics, .. } = setup;
        Self {
            identity,
            roster: RwLock::new(Roster::new(identity, &config, committed)),
            server: Server::new(&config),
            config,
            store,
            metrics,
            runtime: Handle::current(),
            sync: Progress::default(),
            intake: Intake::default(),
            commands,
            status_changed: Notify::new(),
            height: AtomicU64::new(committed.height().0),
            inbox: OnceLock::new(),
        }
    }

    /// Never call this, or what calls it, while a guard or a link's state is held.
    pub(crate) fn roster(&self) -> RwLockReadGuard<'_, Roster> {
        self.roster.read()
    }

    pub(super) fn roster_mut(&self) -> RwLockWriteGuard<'_, Roster> {
        self.roster.write()
    }

    pub(crate) fn link(&self, key: &NetworkKey) -> Option<Arc<Link>> {
        self.roster().links.get(key).cloned()
    }

    pub(crate) fn role(&self, key: &NetworkKey) -> Role {
        self.roster().role(key)
    }

    pub(crate) fn label(&self, key: &NetworkKey) -> String {
        self.roster().label(key)
    }

    /// Our committed height.
    pub(crate) fn height(&self) -> Height {
        Height(self.height.load(Ordering::Relaxed))
    }

    pub(crate) fn inbox(&self) -> Option<&Arc<dyn Inbox>> {
        self.inbox.get()
    }

    pub(super) fn command(&self, command: Command) {
        // It fails only once the network has stopped, which its owner is told of.
        drop(self.commands.send(command));
    }

    pub(super) fn attach(&self, inbox: Arc<dyn Inbox>) {
        // The lock keeps a change of reachability from slipping in between.
        let roster = self.roster_mut();
        let inbox = self.inbox.get_or_init(|| inbox);
        roster.unreachable.iter().for_each(|key| inbox.reachable(*key, false));
        let known = roster.links.values().filter(|link| roster.role(&link.key) != Role::Stranger);
        known.filter(|link| link.is_reachable()).for_each(|link| inbox.reachable(link.key, true));
        self.sync.wake();
    }

    /// Tells the driver of a peer. Strangers are left out, since there is no end to their keys.
    pub(super) fn set_reachable(&self, key: NetworkKey, reachable: bool) {
        self.metrics.set_reachable(key, reachable);
        let mut roster = self.roster_mut();
        let is_known = roster.role(&key) != Role::Stranger;
        let is_news = match reachable {
            true => roster.unreachable.remove(&key) || is_known,
            false => is_known && roster.unreachable.insert(key),
        };
        if is_news {
            self.status_changed.notify_one();
            self.inbox().inspect(|inbox| inbox.reachable(key, reachable));
        }
    }

    pub(crate) fn follow(&self, committed: &ChainState) {
        self.enter_epoch(committed.epoch(), committed.previous_epoch());
        self.height.store(committed.height().0, Ordering::Relaxed);
        self.status_changed.notify_one();
    }

    /// Changes whom we dial and listen to.
    pub(crate) fn enter_epoch(&self, current: &Arc<Epoch>, previous: Option<&Arc<Epoch>>) {
        if self.roster().current.id() == current.id() {
            return;
        }
        let mut roster = self.roster_mut();
        (roster.current, roster.previous) = (current.clone(), previous.cloned());
        let places = if self.config.open { self.config.max_strangers } else { 0 };
        for link in roster.strangers().skip(places) {
            link.close(Fault::new(PeerFault::Refused, "it is no longer a validator"));
        }
        for link in roster.links.values().filter(|link| roster.role(&link.key) == Role::Validator) {
            let early = std::mem::take(&mut link.state().early);
            for (message, inbox) in early.into_iter().zip(self.inbox().into_iter().cycle()) {
                // Whatever matters is sent again.
                let _: Result<_, _> = inbox.message(link.key, message);
            }
        }
        self.command(Command::EpochChanged);
    }
}
