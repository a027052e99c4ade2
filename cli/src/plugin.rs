//! What an application can bring to the command line, besides its rules.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;
use bytes::Bytes;
use clap::{Arg, ArgMatches};
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Genesis;
use fhs_ledger::Application;
use fhs_rpc::extension::Methods;
use fhs_rpc::types::{Batch, Outcome, Status};
use fhs_rpc::{Client, ClientError};
use futures::FutureExt;
use futures::future::LocalBoxFuture;

use crate::exit::Exit;
use crate::output::{Output, program_path, shell_word};
use crate::passphrase::PassphraseArg;

/// An application, with all that the commands need to know of it. Only [`name`](Self::name) and
/// [`application`](Self::application) have to be written.
pub trait Plugin: Send + Sync + 'static {
    /// The name by which `--app` and a genesis file ask for the application.
    fn name(&self) -> &str;

    /// The application for the chain that `genesis` defines. It should refuse bad
    /// `genesis.settings`: the commands that make or check a genesis call it for that alone.
    fn application(&self, genesis: &Genesis) -> anyhow::Result<Arc<dyn Application>>;

    /// JSON-RPC methods and subscriptions of the application's own.
    fn methods(&self, _genesis: &Genesis) -> anyhow::Result<Methods> {
        Ok(Methods::new())
    }

    /// More flags for `genesis new` and `devnet`. Start their names with the application's.
    fn genesis_flags(&self) -> Vec<Arg> {
        Vec::new()
    }

    /// Applies those flags to `genesis`, usually to its `settings`, and fills in any defaults.
    ///
    /// It must keep what is there and no flag names. `devnet` also calls it on the genesis of a
    /// chain that it resumes, to see whether the flags ask for another chain.
    fn configure(&self, _genesis: &mut Genesis, _flags: &ArgMatches) -> anyhow::Result<()> {
        Ok(())
    }

    /// What `genesis new` and `genesis check` show of `genesis.settings`, as names and values.
    fn summary(&self, _genesis: &Genesis) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    /// Funds a new devnet's accounts in `genesis`, and gives the name and text of each file to put
    /// in the devnet's `accounts` folder. Only their owner will be able to read them.
    ///
    /// `genesis.accounts` already holds the ten accounts of `dev0.key` to `dev9.key`. If they are
    /// of no use, take them out, and their keys are not written.
    fn fund_devnet(&self, _genesis: &mut Genesis) -> anyhow::Result<Vec<(String, String)>> {
        Ok(Vec::new())
    }

    /// What a running devnet prints to get its user started.
    fn devnet_advice(&self, devnet: &Devnet<'_>) -> String {
        devnet.suggest("query status")
    }

    /// The transaction that `devnet --demo` commits.
    fn demo<'a>(
        &'a self,
        _devnet: &'a Devnet<'_>,
    ) -> LocalBoxFuture<'a, anyhow::Result<Transaction>> {
        async { bail!("the application `{}` has no transaction for --demo", self.name()) }
            .boxed_local()
    }

    /// Prepares a run of `bench`, which is not timed yet, and gives one workload for each of
    /// `load.clients`, in order.
    fn workloads<'a>(
        &'a self,
        _load: &'a Load<'_>,
    ) -> LocalBoxFuture<'a, anyhow::Result<Workloads>> {
        async { bail!("the application `{}` has no workload for bench", self.name()) }.boxed_local()
    }
}

/// A devnet that is running.
#[non_exhaustive]
pub struct Devnet<'a> {
    /// Its directory.
    pub dir: &'a Path,
    /// Its chain.
    pub genesis: &'a Genesis,
    /// A client of its first node.
    pub client: Client,
}

impl Devnet<'_> {
    /// The path of a file in its `accounts` folder.
    pub fn account_file(&self, name: &str) -> PathBuf {
        self.dir.join("accounts").join(name)
    }

    /// Advice to run this program with `arguments`, against the first node.
    pub fn suggest(&self, arguments: &str) -> String {
        let (program, url) = (shell_word(&program_path()), self.client.url());
        format!("Try, in another terminal:\n  {program} {arguments} --rpc {url}")
    }
}

/// What `bench` has been asked for.
#[non_exhaustive]
pub struct Load<'a> {
    /// The nodes that answer. There is at least one.
    pub clients: &'a [Client],
    /// The status of the first.
    pub status: &'a Status,
    /// How many transactions will fall due, over all nodes.
    pub transactions: u64,
    /// `--size`: the bytes in each transaction, if they can be chosen.
    pub size: u32,
    /// `--accounts`: how many accounts send. It is at least the number of nodes.
    pub accounts: u32,
    /// `--key`: the file of a funded key.
    pub key: Option<&'a Path>,
    pub(crate) passphrase: &'a PassphraseArg,
    pub(crate) out: &'a Output,
}

impl Load<'_> {
    /// `--key`, or else the file `name` that a devnet has left, seen from where it ran or from its
    /// directory.
    pub(crate) fn funded_key(&self, name: &str) -> anyhow::Result<PathBuf> {
        let paths = ["devnet/accounts", "accounts"].map(|folder| Path::new(folder).join(name));
        let found = || paths.into_iter().find(|path| path.exists());
        let missing = || Exit::Usage.error("this chain has accounts: name a funded key with --key");
        self.key.map(Path::to_path_buf).or_else(found).ok_or_else(missing)
    }
}

/// One workload for each node.
pub type Workloads = Vec<Box<dyn Workload>>;

/// The transactions that `bench` sends to one node.
pub trait Workload: Send {
    /// A transaction that has not been sent before, with the SHA-256 hash of its bytes.
    fn next(&mut self) -> (Hash, Bytes);

    /// Sends some, and says what became of each, in order. By default they go through
    /// `fhs_sendTransactions`.
    fn send<'a>(
        &self,
        client: &'a Client,
        transactions: Vec<Bytes>,
    ) -> LocalBoxFuture<'a, Result<Vec<Delivery>, ClientError>> {
        let delivery = |outcome| match outcome {
            Outcome::Status(_) => Delivery::Accepted,
            Outcome::Refused { error } if error.data.retryable => Delivery::Later,
            Outcome::Refused { error } => Delivery::Refused(error.to_string()),
        };
        async move {
            let outcomes = client.send_transactions(Batch::new(transactions), None, None).await?;
            Ok(outcomes.into_iter().map(delivery).collect())
        }
        .boxed_local()
    }
}

/// What a node did with a transaction of a [`Workload`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// It took it, now or earlier.
    Accepted,
    /// It has no room just now, so the transaction is sent again after a pause.
    Later,
    /// It will never take it, for this reason. That ends the run.
    Refused(String),
}
