//! A node whose validator keys are in `fhs signer`: its link, and the identity that its role gives it.
//!
//! Peers take votes only from the validator's network key, and take one connection for each key.
//! So only the active node uses that key. A standby follows the chain under its link key, and a
//! node whose role changes starts its parts again.

mod client;
mod findings;
mod memory;

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fhs_consensus::{DeskStatus, GuardNews, Hash, Mark, NetworkKey, Role, SigningRequest};
use fhs_genesis::{Keys, NetworkSecret};
use fhs_monitoring::Metrics;
use fhs_signer::link::{Dialer, POLL};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use self::client::Client;
pub use self::memory::RoleFile;
use crate::{Error, PeerEntry};

/// How long a starting node waits to be told its role.
const FIRST_ANSWER: Duration = Duration::from_secs(1);

/// A node that shares its signer gives up the validator's identity after this long without being
/// told that it is active. Otherwise, cut off from the signer alone, it would keep its successor out.
const STEP_ASIDE_AFTER: Duration = Duration::from_millis(2500);

/// A node that was suspended itself gets this long to call again first.
const LAST_CHANCE: Duration = Duration::from_millis(400);

type Sink = Box<dyn Fn(GuardNews) + Send + Sync>;

/// What the node knows of its signer.
#[derive(Clone)]
struct State {
    /// Its last status, or why there is no link. There is neither until the first attempt ends.
    status: Option<Result<Arc<DeskStatus>, String>>,
    /// Whether the validator has other nodes.
    is_shared: bool,
    /// When the signer last served us, and since when we have known that it does not.
    served_at: Option<Instant>,
    unserved_since: Option<Instant>,
    /// The last slow answer, and the last refusal.
    slow: Option<(Instant, Duration)>,
    refusal: Option<(Instant, String)>,
}

impl State {
    fn role(&self) -> Option<Role> {
        Some(self.status.as_ref()?.as_ref().ok()?.role)
    }

    /// Whether the node should use the validator's identity. `None` leaves it as it is.
    fn leads(&self) -> Option<bool> {
        let is_lasting = self.served_at.is_none_or(|at| at.elapsed() > STEP_ASIDE_AFTER)
            && self.unserved_since.is_some_and(|since| since.elapsed() > LAST_CHANCE);
        match self.role() {
            Some(Role::Active) => Some(true),
            Some(Role::Standby) => Some(false),
            Some(Role::Duplicate) => is_lasting.then_some(false),
            Some(Role::Waiting) => None,
            None => (self.is_shared && is_lasting).then_some(false),
        }
    }
}

/// How the node's threads reach the link.
#[derive(Clone)]
pub(crate) struct Signer {
    entry: PeerEntry,
    /// The key in `keys/network.key`, which should be the validator's.
    network_key: NetworkKey,
    state: watch::Receiver<State>,
    requests: mpsc::UnboundedSender<Box<SigningRequest>>,
    sink: Arc<OnceLock<Sink>>,
    /// Whether this run of the node uses the validator's identity.
    leads: bool,
}

/// Keeps the link's thread running.
pub(crate) struct SignerLink {
    pub(crate) signer: Signer,
    link_secret: NetworkSecret,
    _stop: oneshot::Sender<()>,
}

impl SignerLink {
    /// Connects, and waits a moment for the node's role. `mark` is the one in `mark_file`.
    pub(crate) async fn start(
        entry: &PeerEntry,
        (keys, genesis_hash): (&Keys, Hash),
        (mark, mark_file): (Mark, &Path),
        metrics: Arc<Metrics>,
    ) -> Result<Self, Error> {
        let (address, link_secret) = (entry.address.to_string(), keys.link()?);
        let dialer =
            Dialer { address, signer: entry.key, secret: link_secret.clone(), genesis_hash };
        let role_file = RoleFile::beside(mark_file);
        let remembered = role_file.read();
        let (status, served_at, unserved_since, slow, refusal) = Default::default();
        let is_shared = remembered.is_some();
        let (sender, mut state) =
            watch::channel(State { status, is_shared, served_at, unserved_since, slow, refusal });
        let ((requests, queue), (_stop, stopped)) = (mpsc::unbounded_channel(), oneshot::channel());
        let sink = Arc::<OnceLock<Sink>>::default();
        let client = Client {
            dialer,
            mark,
            remembered,
            role_file,
            state: sender,
            requests: queue,
            sink: sink.clone(),
            metrics,
        };
        client.spawn(stopped).map_err(|cause| Error::Thread { task: "signer link", cause })?;

        let is_settled = |it: &State| {
            it.status.is_some() && !matches!(it.role(), Some(Role::Waiting | Role::Duplicate))
        };
        drop(timeout(FIRST_ANSWER, state.wait_for(is_settled)).await);
        let known = state.borrow().clone();
        let leads = known.leads().unwrap_or(!known.is_shared);
        let network_key = keys.network().network_key();
        let signer = Signer { entry: entry.clone(), network_key, state, requests, sink, leads };
        Ok(Self { signer, link_secret, _stop })
    }

    /// The key to join the network with, if it is not the validator's.
    pub(crate) fn standby_secret(&self) -> Option<&NetworkSecret> {
        (!self.signer.leads).then_some(&self.link_secret)
    }

    /// Resolves once the node must start again under its other key.
    pub(crate) async fn role_changed(&self) -> Result<(), Error> {
        let mut state = self.signer.state.clone();
        while state.borrow_and_update().leads() != Some(!self.signer.leads) {
            if let Ok(Err(_)) = timeout(POLL / 2, state.changed()).await {
                return Err(Error::Panicked { task: "signer link" });
            }
        }
        match state.borrow().role() {
            Some(Role::Active) => {
                tracing::warn!("this node is active now; taking the validator's identity")
            }
            Some(Role::Standby) => tracing::warn!("another node has been promoted; standing by"),
            _ => tracing::warn!("the signer does not serve this node; standing by until it does"),
        }
        Ok(())
    }
}

impl Signer {
    /// Starts to pass on what the signer says.
    pub(crate) fn attach(&self, sink: impl Fn(GuardNews) + Send + Sync + 'static) {
        self.sink.get_or_init(|| Box::new(sink));
    }

    /// Asks for a signature. The replica asks for a few in a view, and for none while the link is down.
    pub(crate) fn ask(&self, request: Box<SigningRequest>) {
        drop(self.requests.send(request));
    }
}
