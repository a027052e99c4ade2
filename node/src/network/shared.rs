//! What the network's tasks and its handles have in common.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use fhs_consensus::{Bucket, ChainState, Epoch, Height, NetworkKey};
use fhs_driver::Input;
use fhs_monitoring::{Metrics, PeerFault};
use futures::future::BoxFuture;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, mpsc};

use super::command::Command;
use super::link::UNJUDGED_PROPOSAL_BYTES;
use super::ration::Ration;
use super::roster::Roster;
use super::wire::Request;
use super::{Fault, Inbox, Link, NetworkConfig, Role};

/// What peers are served from.
pub(crate) trait Archive: Send + Sync + 'static {
    /// The first block that it still holds.
    fn oldest(&self) -> Height;

    /// The encoded answer to `request`, once `served`, the peer's rate limit, allows it.
    fn answer<'a>(
        self: Arc<Self>,
        network: &'a Shared,
        peer: NetworkKey,
        request: Request,
        served: &'a mut Bucket<tokio::time::Instant>,
    ) -> BoxFuture<'a, Bytes>;
}

/// What the network starts from.
pub(crate) struct NetworkSetup<'a> {
    pub(crate) config: NetworkConfig,
    /// How many inbound connections may be shaking hands at once.
    pub(crate) max_handshakes: usize,
    /// The Ed25519 seed of this node's [`NetworkKey`].
    pub(crate) secret: &'a [u8; 32],
    /// The state after the last committed block.
    pub(crate) committed: &'a ChainState,
    /// What peers are served from.
    pub(crate) archive: Arc<dyn Archive>,
    pub(crate) metrics: Arc<Metrics>,
}

pub(crate) struct Shared {
    pub(crate) identity: NetworkKey,
    pub(crate) config: NetworkConfig,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) runtime: Handle,
    /// Signalled when a peer may have blocks that we lack.
    pub(crate) peer_is_ahead: Notify,
    pub(super) archive: Arc<dyn Archive>,
    pub(super) ration: Ration,
    /// Strangers share one peer's worth of room for blocks.
    pub(super) strangers_unjudged: Arc<Semaphore>,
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
        let NetworkSetup { config, committed, archive, metrics, .. } = setup;
        Self {
            identity,
            roster: RwLock::new(Roster::new(identity, &config, committed)),
            config,
            archive,
            metrics,
            runtime: Handle::current(),
            peer_is_ahead: Notify::new(),
            ration: Ration::default(),
            strangers_unjudged: Arc::new(Semaphore::new(UNJUDGED_PROPOSAL_BYTES)),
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

    pub(super) fn takes_transactions(&self, from: &NetworkKey) -> bool {
        self.config.strangers_may_write || self.role(from) != Role::Stranger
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
        roster.unreachable.iter().for_each(|key| inbox.link(*key, None));
        for link in roster.links.values().filter(|link| link.state().is_announced) {
            inbox.link(link.key, link.for_driver());
        }
        self.peer_is_ahead.notify_one();
    }

    /// Tells the driver of a peer. Only the absence of those who are no strangers is remembered,
    /// since there is no end to strangers' keys.
    pub(super) fn set_link(&self, key: NetworkKey, link: Option<&Link>, was_announced: bool) {
        let offer = link.and_then(Link::for_driver);
        if let Some(hello) =
            link.filter(|_| offer.is_some()).and_then(|it| it.state().hello.clone())
        {
            self.metrics.observe_hello(key, &hello.version, hello.takes_transactions);
        }
        self.metrics.set_reachable(key, offer.is_some());
        let mut roster = self.roster_mut();
        let is_known = roster.role(&key) != Role::Stranger;
        let is_news = match offer {
            Some(_) => roster.unreachable.remove(&key) || is_known,
            None => is_known && roster.unreachable.insert(key),
        };
        if is_news {
            self.status_changed.notify_one();
        }
        if is_news || was_announced || offer.is_some() {
            self.inbox().inspect(|inbox| inbox.link(key, offer));
        }
        link.inspect(|link| link.state().is_announced = offer.is_some());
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
                let bytes = borsh::object_length(&message).unwrap_or(0);
                let mut input = Some(Input::Message { from: link.key, message });
                let _: Result<_, _> = inbox.deliver(link.key, &mut input, bytes);
            }
        }
        for link in roster.links.values() {
            link.state().traffic = self.metrics.transfer.peer(roster.name(&link.key));
        }
        self.command(Command::EpochChanged);
    }
}
