//! Starts a node's parts in order, watches them, and stops them.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::{GuardedKeys, Height, NetworkKey, Startup};
use fhs_genesis::{Genesis, Home, Keys};
use fhs_ledger::store::{BackupServer, MarkPlaces, Recovered};
use fhs_ledger::{Application, Executor, Store};
use fhs_monitoring::{Code, Health, Metrics, NodeInfo};
use fhs_rpc::extension::Methods;
use fhs_rpc::server::{Backend, Listener, Server};

use crate::api::Api;
use crate::descriptors::FileLimit;
use crate::driver::{self, Hub, Setup};
use crate::mempool::{Mempool, saved};
use crate::network::{Network, NetworkSetup, NetworkThreads};
use crate::signer::SignerLink;
use crate::threads::Threads;
use crate::verdict::{self, OpenFiles};
use crate::{Config, Error, SnapshotMode, halt, sync};

/// How often a validator that lacks the key its epoch names looks for it again.
const KEY_SEARCH_EVERY: Duration = Duration::from_secs(5);

const RESTART_PAUSE: Duration = Duration::from_millis(200);
const RESTART_ATTEMPTS: usize = 10;

/// All that a node runs from.
#[derive(Clone)]
pub struct Launch {
    /// Its directory.
    pub home: Home,
    /// Its chain.
    pub genesis: Genesis,
    /// Its own settings.
    pub config: Config,
    /// Its keys. A validator key added to the home later is picked up when an epoch names it.
    pub keys: Keys,
    /// What transactions mean. It must be the one that `genesis` names.
    pub application: Arc<dyn Application>,
}

/// A validator or a follower. Which one depends only on whether the current epoch names its keys.
pub struct Node {
    home: Home,
    genesis: Arc<Genesis>,
    config: Config,
    keys: Keys,
    application: Arc<dyn Application>,
    methods: Methods,
    halt_height: Option<Height>,
    hub: Arc<Hub>,
    store: Arc<Store>,
    health: Arc<Health>,
    files: OpenFiles,
    threads: Threads,
    network: NetworkThreads,
    signer: Option<SignerLink>,
    rpc: Server,
    _backups: BackupServer,
    _monitoring: fhs_monitoring::Server,
}

impl Node {
    /// Opens the database, joins the network and starts to serve. A node that needs a snapshot
    /// fetches it first; dropping the future then loses nothing.
    pub async fn start(launch: Launch) -> Result<Self, Error> {
        Self::start_until(launch, Methods::new(), None).await
    }

    /// The same, with JSON-RPC methods of the application's own, for a node that executes no block
    /// above `halt_height`. Once it has executed that one, [`Node::run_until`] stops it and returns
    /// `Ok`. A node that is past it is refused.
    pub async fn start_until(
        launch: Launch,
        methods: Methods,
        halt_height: Option<u64>,
    ) -> Result<Self, Error> {
        Self::start_parts(launch, methods, halt_height, Arc::default()).await
    }

    async fn start_parts(
        launch: Launch,
        methods: Methods,
        halt_height: Option<u64>,
        claims: Arc<sync::Claims>,
    ) -> Result<Self, Error> {
        let Launch { home, genesis, mut config, keys, application } = launch;
        if application.name() != genesis.application {
            let found = application.name().to_owned();
            return Err(Error::Application { wanted: genesis.application, found });
        }
        // The locks come before the ports, so that a second node on one home is told just that.
        let marks = MarkPlaces::new(&home, config.storage.mark_dir.as_deref())?;
        let (file_limit, mut options) = (FileLimit::of_process(), config.storage.options());
        options.max_open_files = file_limit.table_files();
        let store = Store::open(&home.data_dir(), &genesis, &*application, options)?;
        let (places, few_files) =
            file_limit.share(&config, store.chain().epoch().validators().len())?;
        if let Some(halt_height) = halt_height {
            let height = store.height().0;
            if height > halt_height {
                return Err(Error::PastHaltHeight { height, halt_height });
            }
            // A snapshot is of whatever height the peers choose.
            config.sync.snapshot = SnapshotMode::Never;
        }
        let halt_height = halt_height.map(Height);
        store.claim(keys.network().network_key())?;
        let mut mark = store.open_mark(&marks)?;
        let (mut rpc_config, mut network_config) = (config.rpc.clone(), config.network.clone());
        rpc_config.max_connections =
            NonZeroU32::new(places.clients as u32).unwrap_or(NonZeroU32::MIN);
        network_config.max_strangers = places.strangers;
        let listener = Listener::bind(&rpc_config)?;
        let metrics = Metrics::new();
        let signer = match &config.network.signer {
            Some(entry) => {
                let (caller, mark) =
                    ((&keys, store.genesis_hash()), (mark.mark(), marks.written()));
                Some(SignerLink::start(entry, caller, mark, metrics.clone()).await?)
            }
            None => None,
        };
        let secret = signer.as_ref().and_then(SignerLink::standby_secret).unwrap_or(keys.network());
        let identity = secret.network_key();
        metrics.describe(&NodeInfo {
            version: env!("CARGO_PKG_VERSION"),
            chain_id: &genesis.chain_id,
            identity,
            data_dir: &home.data_dir(),
        });
        let health = Health::new(metrics.clone());
        health.hold(Code::Starting, Some("the node has not started all of its parts yet".into()));
        health.hold(Code::FewFiles, few_files);
        let monitoring =
            fhs_monitoring::serve_at_most(config.metrics.listen, health.clone(), places.monitoring)
                .await?;
        let server = Arc::new(sync::Server::new(&config.network, store.clone()));
        let (network, mut network_threads) = Network::start(NetworkSetup {
            config: network_config,
            max_handshakes: places.handshakes,
            secret: secret.seed(),
            committed: &store.chain(),
            archive: server.clone(),
            metrics: metrics.clone(),
        })?;
        let syncer =
            sync::Syncer::start(network.shared().clone(), server, claims, &mut network_threads);
        sync::restore_snapshot(&syncer, config.snapshot_policy(), &genesis).await?;

        let Recovered { committed, proof, results, tree, safety, pending, .. } = store.recover()?;
        network.follow(&committed);
        metrics.follow(&committed);
        log_start(&genesis.chain_id, &committed, identity);
        let signers = if signer.is_some() { GuardedKeys::remote() } else { keys.signers()?.into() };
        let safety = safety.reconciled(mark.mark());
        // A crash may have come between the record and its mark, and a saved NEWVIEW is sent again.
        store.sync()?;
        mark.write(safety.mark())?;
        let executor = Executor::new(store.clone(), application.clone());
        let mempool = Mempool::new(
            config.mempool.clone(),
            application.clone(),
            store.clone(),
            metrics.clone(),
        );
        let restored = saved::restore(&mempool, &home.data_dir()).inspect_err(
            |error| tracing::warn!(%error, "cannot read the mempool saved at the last stop"),
        );
        let mut threads = Threads::new(health.clone());
        let setup = Setup {
            startup: Startup {
                identity,
                signers,
                committed,
                proof,
                results,
                tree,
                safety,
                pending,
            },
            store: store.clone(),
            mark,
            executor: executor.clone(),
            mempool,
            network,
            signer: signer.as_ref().map(|link| link.signer.clone()),
            syncer,
            metrics: metrics.clone(),
            halt_height,
        };
        let hub = driver::start(setup, &mut threads)?;
        poll_on_scrape(&metrics, &hub, &store);
        verdict::attach(&health, &hub);
        let files = OpenFiles::note(&home, marks.written());

        let backups = BackupServer::start(store.clone()).inspect_err(|_| hub.stop())?;
        let node = Arc::new(Api { hub: hub.clone(), health: health.clone(), halt_height });
        let genesis = Arc::new(genesis);
        let backend = Backend {
            node,
            store: store.clone(),
            executor,
            application: application.clone(),
            genesis: genesis.clone(),
            metrics,
        };
        let rpc = Server::start(listener, backend, &methods).inspect_err(|_| hub.stop())?;
        tracing::info!(rpc = %config.rpc.listen, metrics = %monitoring.local_addr(), "serving");
        health.hold(Code::Starting, None);
        if restored.is_ok() {
            saved::forget(&home.data_dir());
        }
        let network = network_threads;
        Ok(Self {
            home,
            genesis,
            config,
            keys,
            application,
            methods,
            halt_height,
            hub,
            store,
            health,
            files,
            threads,
            network,
            signer,
            rpc,
            _backups: backups,
            _monitoring: monitoring,
        })
    }

    /// Runs until `shutdown` resolves, the halt height is reached or some part fails, and then
    /// stops every part.
    pub async fn run_until(mut self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        let mut shutdown = std::pin::pin!(shutdown);
        let (methods, claims) = (self.methods.clone(), self.hub.syncer.claims.clone());
        let halt_height = self.halt_height.map(|height| height.0);
        while let Some(launch) = self.run(&mut shutdown).await? {
            tokio::select! {
                () = &mut shutdown => break,
                node = Self::start_again(launch, &methods, halt_height, &claims) => self = node?,
            }
        }
        Ok(())
    }

    /// The parts that were stopped let go of their ports and locks only as their last tasks end.
    async fn start_again(
        launch: Launch,
        methods: &Methods,
        halt_height: Option<u64>,
        claims: &Arc<sync::Claims>,
    ) -> Result<Self, Error> {
        let start =
            || Self::start_parts(launch.clone(), methods.clone(), halt_height, claims.clone());
        for _ in 0..RESTART_ATTEMPTS {
            tokio::time::sleep(RESTART_PAUSE).await;
            if let Ok(node) = start().await {
                return Ok(node);
            }
        }
        start().await
    }

    /// Gives what to start again from if it stopped for a snapshot or for another identity, which
    /// only a start can take.
    async fn run(mut self, shutdown: impl Future<Output = ()>) -> Result<Option<Launch>, Error> {
        let mut shutdown = std::pin::pin!(shutdown);
        let (mut starts_again, mut halted_at) = (false, None);
        let mut runtimes = vec![("network", self.hub.network.shared().runtime.clone())];
        runtimes.extend(self.rpc.runtime().map(|runtime| ("RPC", runtime)));
        let outcome = tokio::select! {
            () = &mut shutdown => Ok(()),
            height = halt::reached(&self.store, self.halt_height) => {
                tracing::info!(%height, "reached the halt height");
                halted_at = Some(height);
                Ok(())
            }
            () = sync::needs_snapshot(&self.hub.syncer, self.config.snapshot_policy()) => {
                starts_again = true;
                Ok(())
            }
            outcome = role_changed(self.signer.as_ref()) => {
                starts_again = true;
                outcome
            }
            outcome = self.threads.join() => outcome,
            error = self.network.failed() => Err(error.into()),
            error = self.rpc.failed() => Err(error.into()),
            never = find_keys(&self.hub, &self.keys) => match never {},
            never = verdict::watch(&self.health, &self.hub, &self.files, &runtimes) => match never {},
        };
        self.health.hold(Code::Stopping, Some("the node is stopping".into()));
        tracing::info!("stopping");
        if outcome.is_err() {
            self.hub.stop();
        }
        self.rpc.stop().await;
        self.hub.stop();
        let outcome = outcome.and(self.threads.join_all().await);
        if let Some(height) = halted_at {
            tokio::select! {
                () = shutdown => {}
                () = halt::wait_for_peers(&self.hub.network, height) => {}
            }
        }
        self.network.stop().await;
        if let Err(error) = saved::save(&self.hub.mempool, &self.home.data_dir()) {
            tracing::warn!(%error, "cannot save the mempool");
        }
        let Self { home, genesis, config, keys, application, .. } = self;
        let again =
            || Launch { home, genesis: Arc::unwrap_or_clone(genesis), config, keys, application };
        outcome.map(|()| starts_again.then(again))
    }
}

fn log_start(chain_id: &str, committed: &fhs_consensus::ChainState, identity: NetworkKey) {
    let epoch = committed.epoch();
    let entry = epoch.index_of(&identity).and_then(|index| epoch.validator(index).ok());
    tracing::info!(
        chain_id,
        genesis_hash = %epoch.spec().genesis_hash(),
        height = committed.height().0,
        epoch = epoch.number(),
        validator = entry.map(|validator| &validator.name),
        network_key = %identity,
        "starting"
    );
}

async fn role_changed(signer: Option<&SignerLink>) -> Result<(), Error> {
    match signer {
        Some(link) => link.role_changed().await,
        None => std::future::pending().await,
    }
}

/// Reads `keys/` again for as long as the epoch names this node with a key that it has not loaded.
async fn find_keys(hub: &Hub, keys: &Keys) -> std::convert::Infallible {
    let mut standing = hub.standing.subscribe();
    let mut has_searched = false;
    loop {
        let is_missing = {
            let standing = standing.borrow_and_update();
            !standing.is_seated && standing.committed.epoch().index_of(&hub.identity).is_some()
        };
        if !is_missing || hub.signer.is_some() {
            has_searched = false;
            let _ = standing.changed().await;
            continue;
        }
        if std::mem::replace(&mut has_searched, true) {
            tracing::warn!(
                "this node is a validator, but cannot vote: keys/ lacks the key that the epoch names"
            );
        }
        let keys = keys.clone();
        match tokio::task::spawn_blocking(move || keys.signers()).await {
            Ok(Ok(signers)) => hub.set_signers(signers.into()),
            Ok(Err(error)) => tracing::warn!(%error, "cannot read the validator keys"),
            Err(error) => tracing::warn!(%error, "cannot read the validator keys"),
        }
        let _ = tokio::time::timeout(KEY_SEARCH_EVERY, standing.changed()).await;
    }
}

/// Sets the gauges that nothing else needs only when somebody looks.
fn poll_on_scrape(metrics: &Metrics, hub: &Arc<Hub>, store: &Arc<Store>) {
    let (hub, store) = (Arc::downgrade(hub), Arc::downgrade(store));
    metrics.on_scrape(move |metrics| {
        let (Some(hub), Some(store)) = (hub.upgrade(), store.upgrade()) else { return };
        let (mempool, database) = (hub.mempool.lock().summary(), store.statistics());
        let gauges = [
            (&metrics.mempool.transactions, mempool.transactions),
            (&metrics.mempool.bytes, mempool.bytes),
            (&metrics.mempool.capacity_bytes, mempool.max_bytes),
            (&metrics.store.executed_height, store.height().0),
            (&metrics.store.earliest_height, store.oldest().0),
            (&metrics.store.file_bytes, database.database_bytes),
            (&metrics.store.memtable_bytes, database.memtable_bytes),
            (&metrics.store.cache_bytes, database.cache_bytes),
            (&metrics.store.pending_compaction_bytes, database.pending_compaction_bytes),
            (&metrics.store.write_stalled, database.is_write_stalled.into()),
        ];
        gauges.into_iter().for_each(|(gauge, value)| gauge.set(value as i64));
    });
}
