//! JSON-RPC methods and subscriptions of an application's own.
//!
//! They are served on the node's port, under the same access rules, limits and metrics as the
//! `fhs_` methods. A handler runs on the server's async threads, so anything slow belongs in
//! [`Chain::read`].
//!
//! ```
//! use fhs_rpc::extension::Methods;
//!
//! let mut methods = Methods::new();
//! methods.add("registry_isTaken", |params, chain| async move {
//!     let name: String = params.one()?;
//!     chain.read(move |it| Ok(it.state(it.height(), |state| state.get(name.as_bytes()).is_some())?)).await
//! });
//! ```

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Block, ExecutionResult, Hash, Header, Height, Transaction};
use fhs_genesis::Address;
use fhs_ledger::{Output, Receipt, Rejection, StateRead, Store};
use futures::{TryFutureExt, stream};
pub use jsonrpsee::types::{ErrorObjectOwned as MethodError, Params};
use serde::Serialize;

use super::backend::Backend;
use super::caller::Caller;
pub use super::feed::Feed;
use super::feed::{Dialect, Step, to_json};
use super::handler;
use super::node::{Admission, Refusal, Whereabouts};
use super::reader::Lane;
use super::registry::MethodTable;
use super::served::Api;
use crate::types::{Status, TransactionStatus};
use crate::{ErrorKind, RpcError};

/// An application's methods. A node does not start if one has the name of an `fhs_` method.
#[derive(Clone, Default)]
pub struct Methods(pub(super) MethodTable);

impl Methods {
    /// None yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a method. It panics if `name` has been added before.
    pub fn add<T, F>(
        &mut self,
        name: &'static str,
        run: impl Fn(Params<'static>, Chain) -> F + Clone + Send + Sync + 'static,
    ) where
        T: Serialize + Clone + 'static,
        F: Future<Output = Result<T, MethodError>> + Send,
    {
        self.0.method(name, move |params, caller| run(params, Chain(caller)));
    }

    /// Adds a subscription, with the names of the method that starts it, of its notifications, and
    /// of the method that ends it. Its ids are strings such as `"0x1"`. It panics if the first name
    /// has been added before.
    pub fn add_subscription(
        &mut self,
        [subscribe, notification, unsubscribe]: [&'static str; 3],
        start: impl Fn(Params<'_>, Chain) -> Result<Feed, MethodError> + Send + Sync + 'static,
    ) {
        let dialect = Dialect { notification, id: |number| format!("{number:#x}").into() };
        self.0.subscription(subscribe, dialect, move |params, it| start(params, Chain(it)));
        self.0.unsubscription::<String>(unsubscribe);
    }
}

/// What the mempool made of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Offer {
    /// It is now pending.
    Accepted,
    /// It was pending already.
    Known,
    /// The application refuses it.
    Rejected(Rejection),
}

/// The node, as one call sees it.
#[derive(Clone)]
pub struct Chain(Caller);

impl Chain {
    /// What `fhs_status` answers.
    pub fn status(&self) -> Status {
        handler::status(self.0.backend())
    }

    /// The nonce after `sender`'s pending transactions, or 0 if it has none.
    pub fn next_nonce(&self, sender: &Address) -> u64 {
        self.0.backend().node.next_nonce(sender)
    }

    /// Offers one transaction, and gives the mempool's own answer. Unlike `fhs_sendTransaction`, it
    /// does not look a repeat up in the chain.
    pub async fn offer(&self, transaction: Transaction) -> Result<Offer, RpcError> {
        match self.0.backend().node.submit(vec![transaction]).await.pop() {
            Some(Admission::Accepted) => Ok(Offer::Accepted),
            Some(Admission::Known) => Ok(Offer::Known),
            Some(Admission::Refused(Refusal::Rejected(reason))) => Ok(Offer::Rejected(reason)),
            Some(Admission::Refused(refusal)) => Err(refusal.into()),
            None => Err(ErrorKind::Unavailable.error("the node is stopping")),
        }
    }

    /// Whether the transaction waits in the mempool, or in a block that has not been executed.
    pub fn is_pending(&self, hash: &Hash) -> bool {
        matches!(self.0.backend().node.whereabouts(hash), Whereabouts::Pending { .. })
    }

    /// What `fhs_getTransaction` answers with `wait`.
    pub async fn wait_for(
        &self,
        hash: Hash,
        timeout_ms: Option<u64>,
    ) -> Result<TransactionStatus, RpcError> {
        self.0.transaction(hash, Some(true), timeout_ms).await
    }

    /// Completes once the block at `height` has been committed and executed.
    async fn reached(&self, height: Height) {
        let mut blocks = self.0.services.commits.blocks();
        while self.0.backend().store.height() < height && blocks.changed().await.is_ok() {}
    }

    /// Runs `read` on a thread that may block, in its turn among the long reads of the database.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(Committed<'_>) -> Result<T, MethodError> + Send + 'static,
    ) -> Result<T, MethodError> {
        self.0.read(Lane::Long, |backend| Ok(read(Committed(&backend.store)))).await?
    }

    /// The same for a few single keys, which do not wait behind long reads.
    pub async fn read_briefly<T: Send + 'static>(
        &self,
        read: impl FnOnce(Committed<'_>) -> Result<T, MethodError> + Send + 'static,
    ) -> Result<T, MethodError> {
        self.0.read(Lane::Short, |backend| Ok(read(Committed(&backend.store)))).await?
    }

    /// A feed of the items that `items` makes of each committed block, from the height `from` (by
    /// default the next) on, with no gap or repeat. `items` runs as a long read.
    pub fn follow<T: Serialize>(
        &self,
        from: Option<Height>,
        items: impl Fn(Committed<'_>, Height) -> Result<Vec<T>, RpcError> + Send + Sync + 'static,
    ) -> Feed {
        let (chain, items) = (self.clone(), Arc::new(items));
        let first = from.unwrap_or(self.0.backend().store.height() + 1);
        Feed::new(stream::try_unfold(first, move |height| {
            let (chain, items) = (chain.clone(), items.clone());
            let step = async move {
                chain.reached(height).await;
                let read = move |it: &Backend| to_json(&items(Committed(&it.store), height)?);
                let items = chain.0.read(Lane::Long, read).await?;
                Ok(Some((Step { height: Some(height.0), items }, height + 1)))
            };
            step.map_err(move |error: RpcError| error.resuming_at(Some(height.0)))
        }))
    }
}

/// The committed chain. It may grow between two reads, and a height that is pruned is an error.
#[derive(Clone, Copy)]
pub struct Committed<'a>(&'a Store);

impl Committed<'_> {
    /// The height of the newest block.
    pub fn height(self) -> Height {
        self.0.height()
    }

    /// The oldest height kept.
    pub fn oldest(self) -> Height {
        self.0.oldest()
    }

    /// Runs `read` on the state after the block at `height`.
    pub fn state<T>(
        self,
        height: Height,
        read: impl FnOnce(&dyn StateRead) -> T,
    ) -> Result<T, RpcError> {
        Ok(self.0.read_at(height, read)?)
    }

    /// The block at `height`. There is none at 0, which stands for genesis.
    pub fn block(self, height: Height) -> Result<Option<Block>, RpcError> {
        Ok(self.0.block(height)?)
    }

    /// The receipts of that block's transactions, system transactions first.
    pub fn receipts(self, height: Height) -> Result<Option<Vec<Receipt>>, RpcError> {
        Ok(self.0.receipts(height)?)
    }

    /// The height, position and receipt of a committed transaction.
    pub fn transaction(self, hash: &Hash) -> Result<Option<(Height, u32, Receipt)>, RpcError> {
        Ok(self.0.transaction(hash)?.map(|it| (it.height, it.position, it.receipt)))
    }

    /// The bytes of the transaction at one place.
    pub fn transaction_bytes(
        self,
        height: Height,
        position: u32,
    ) -> Result<Option<Bytes>, RpcError> {
        Ok(self.0.transaction_bytes(height, position)?)
    }

    /// The header of the block at `height`, and the block's size in bytes.
    pub fn header(self, height: Height) -> Result<Option<(Header, u64)>, RpcError> {
        Ok(self.0.header(height)?.map(|info| (info.signed.header, info.size_bytes.into())))
    }

    /// The height of the block with this hash.
    pub fn height_of(self, hash: &Hash) -> Result<Option<Height>, RpcError> {
        Ok(self.0.height_of(hash)?)
    }

    /// The roots after the block at `height`.
    pub fn result(self, height: Height) -> Result<Option<ExecutionResult>, RpcError> {
        Ok(self.0.result(height)?)
    }

    /// The outputs of that block's transactions, each with its position.
    pub fn outputs(self, height: Height) -> Result<Vec<(u32, Output)>, RpcError> {
        Ok(self.0.outputs(height)?)
    }

    /// The places of the newest `limit` transactions within `heights` that touched `address`.
    pub fn history(
        self,
        address: &Address,
        heights: RangeInclusive<Height>,
        limit: usize,
    ) -> Result<Vec<(Height, u32)>, RpcError> {
        Ok(self.0.history_within(address, heights, limit)?)
    }
}
