//! Starts a signer's parts, and ends when one of them does.

use std::sync::Arc;
use std::{fs, io};

use fhs_consensus::{Desk, Spec};
use fhs_genesis::Keys;
use fhs_monitoring::SignerHealth;
use tokio::sync::mpsc;
use tracing::info;

use crate::server::{Office, Signer};
use crate::{Error, RecordFile, SignerHome, watch};

/// Runs the signer in `home` until it fails. Dropping the future stops it, and loses nothing.
pub async fn run(home: SignerHome, spec: Spec, keys: Keys) -> Result<(), Error> {
    let (settings, genesis_hash, folder) =
        (home.settings()?, spec.genesis_hash(), home.0.data_dir());
    fs::create_dir_all(&folder).map_err(|cause| Error::Disk { path: folder, cause })?;
    let (file, saved) = RecordFile::open(&home.record_file(), genesis_hash)?;
    if saved.is_none() {
        info!("there is no record, so nothing is signed until every node has shown its mark");
    }
    let mut desk = Desk::new(spec, keys.signers()?.into(), saved);
    desk.set_nodes(home.nodes()?);

    let (address, key) = (settings.listen, keys.network().network_key());
    let listener = std::net::TcpListener::bind(address)
        .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
        .map_err(|cause| Error::Listen { address, cause })?;
    let health = Arc::new(SignerHealth::new(key));
    let _monitoring = fhs_monitoring::serve(settings.metrics_listen, health.clone()).await?;
    info!(%address, %key, %genesis_hash, metrics = %settings.metrics_listen, "serving");

    let (failures, mut failed) = mpsc::channel(1);
    let office = Office { desk, file: Some(file), refusal: None, bad_file: None };
    let signer =
        Arc::new(Signer::new(office, health, keys.network().clone(), genesis_hash, failures));
    // A call waits for the disk on the thread that read it, which saves two hops for each vote. So
    // calls get threads of their own, and `/health` answers even if the disk does not.
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(2).thread_name("signer").enable_all().build();
    let runtime = Background(Some(runtime.map_err(|it| Error::Failed { cause: it.to_string() })?));
    let accepting = runtime.spawn(signer.clone().accept(listener));
    tokio::select! {
        Some(error) = failed.recv() => Err(error),
        never = watch::keep(&signer, &home, &keys) => match never {},
        ended = accepting => {
            let cause = ended.map_or_else(|panic| panic.to_string(), |error| error.to_string());
            Err(Error::Failed { cause })
        }
    }
}

/// A runtime that may be dropped inside another.
struct Background(Option<tokio::runtime::Runtime>);

impl Background {
    fn spawn(
        &self,
        task: impl Future<Output = io::Error> + Send + 'static,
    ) -> tokio::task::JoinHandle<io::Error> {
        self.0.as_ref().expect("it is taken only by the drop").spawn(task)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}
