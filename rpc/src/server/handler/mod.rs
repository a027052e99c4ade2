//! What each method does.

mod blocks;
mod chain;
mod feeds;
mod history;
mod paging;
mod proofs;
mod state;
mod status;
mod submit;

use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Address;
use fhs_ledger::accounts::{account_key, record_key};

pub(super) use self::chain::{genesis_head, status};
use self::paging::Paging;
use super::backend::Backend;
use super::caller::{Caller, Result};
use super::feed::Feed;
use super::reader::Lane::{Long, Short};
use super::served::Api;
use crate::ErrorKind;
use crate::types::*;

impl Caller {
    fn paging(&self, cursor: Option<String>, limit: Option<u32>) -> Result<Paging> {
        Paging::new(&self.services.config, cursor, limit)
    }

    /// Refuses a question about records, or the layout of accounts, on any other chain.
    fn require_accounts(&self) -> Result<()> {
        match self.backend().application.name() {
            "accounts" => Ok(()),
            name => Err(ErrorKind::Unsupported.error(format!(
                "this needs the `accounts` application, and the chain runs `{name}`"
            ))),
        }
    }
}

impl Api for Caller {
    async fn status(&self) -> Result<Status> {
        Ok(chain::status(self.backend()))
    }

    async fn genesis(&self, cursor: Option<String>, limit: Option<u32>) -> Result<GenesisPage> {
        chain::genesis(&self.services.genesis_head, self.backend(), &self.paging(cursor, limit)?)
    }

    async fn peers(&self, cursor: Option<String>, limit: Option<u32>) -> Result<Page<Peer>> {
        chain::peers(self.backend(), &self.paging(cursor, limit)?)
    }

    async fn mempool(&self, cursor: Option<String>, limit: Option<u32>) -> Result<Mempool> {
        let paging = self.paging(cursor, limit)?;
        self.read(Long, move |backend| chain::mempool(backend, &paging)).await
    }

    async fn send_transaction(
        &self,
        transaction: Base64,
        wait: Option<bool>,
        timeout_ms: Option<u64>,
    ) -> Result<TransactionStatus> {
        let transactions = vec![Transaction::new(transaction.0)];
        let outcome = self.submit(transactions, self.patience(wait, timeout_ms)).await.pop();
        outcome.expect("each transaction has an outcome").into_result()
    }

    async fn send_transactions(
        &self,
        transactions: Batch<'_>,
        wait: Option<bool>,
        timeout_ms: Option<u64>,
    ) -> Result<Vec<Outcome>> {
        self.submit_batch(&transactions, self.patience(wait, timeout_ms)).await
    }

    async fn dry_run(&self, transaction: Base64) -> Result<DryRun> {
        self.read(Long, |backend| submit::dry_run(backend, &Transaction::new(transaction.0))).await
    }

    async fn transaction(
        &self,
        hash: Hash,
        wait: Option<bool>,
        timeout_ms: Option<u64>,
    ) -> Result<TransactionStatus> {
        self.status_of(hash, self.patience(wait, timeout_ms)).await
    }

    async fn raw_transaction(&self, hash: Hash) -> Result<Option<Base64>> {
        self.read(Long, move |Backend { store, .. }| {
            let Some(place) = store.transaction(&hash)? else { return Ok(None) };
            Ok(store.transaction_bytes(place.height, place.position)?.map(Base64))
        })
        .await
    }

    async fn block(&self, block: BlockId, detail: Option<Detail>) -> Result<Option<Block>> {
        let detail = detail.unwrap_or_default();
        let lane = if detail == Detail::Header { Short } else { Long };
        self.read(lane, move |backend| blocks::by_id(backend, block, detail)).await
    }

    async fn blocks(
        &self,
        from: Option<u64>,
        to: Option<u64>,
        detail: Option<Detail>,
        cursor: Option<String>,
        limit: Option<u32>,
    ) -> Result<Page<Block>> {
        let (detail, paging) = (detail.unwrap_or_default(), self.paging(cursor, limit)?);
        self.read(Long, move |backend| blocks::range(backend, from, to, detail, &paging)).await
    }

    async fn receipts(
        &self,
        block: BlockId,
        cursor: Option<String>,
        limit: Option<u32>,
    ) -> Result<Option<Page<TransactionStatus>>> {
        let paging = self.paging(cursor, limit)?;
        self.read(Long, move |backend| blocks::receipts(backend, block, &paging)).await
    }

    async fn block_tree(&self) -> Result<BlockTree> {
        let unavailable =
            || ErrorKind::Unavailable.error("consensus is not running on this node just now");
        Ok(blocks::tree(self.backend().node.tree().await.ok_or_else(unavailable)?))
    }

    async fn account(&self, address: Address, height: Option<u64>) -> Result<Account> {
        self.read(Short, move |backend| state::account(backend, address, height)).await
    }

    async fn account_history(
        &self,
        address: Address,
        cursor: Option<String>,
        limit: Option<u32>,
    ) -> Result<Page<TransactionStatus>> {
        let paging = self.paging(cursor, limit)?;
        self.read(Long, move |backend| history::of_account(backend, &address, &paging)).await
    }

    async fn record(
        &self,
        address: Address,
        key: Base64,
        height: Option<u64>,
    ) -> Result<StateValue> {
        self.require_accounts()?;
        self.state(record_key(&address, &key).into(), height).await
    }

    async fn records(
        &self,
        address: Address,
        prefix: Option<Base64>,
        cursor: Option<String>,
        limit: Option<u32>,
    ) -> Result<StatePage> {
        self.require_accounts()?;
        let (space, prefix) = (record_key(&address, &[]), prefix.unwrap_or_default());
        let paging = self.paging(cursor, limit)?;
        self.read(Long, move |backend| state::entries(backend, &space, &prefix, &paging)).await
    }

    async fn state(&self, key: Base64, height: Option<u64>) -> Result<StateValue> {
        self.read(Short, move |backend| state::value(backend, &key, height)).await
    }

    async fn state_entries(
        &self,
        prefix: Option<Base64>,
        cursor: Option<String>,
        limit: Option<u32>,
    ) -> Result<StatePage> {
        let (prefix, paging) = (prefix.unwrap_or_default(), self.paging(cursor, limit)?);
        self.read(Long, move |backend| state::entries(backend, &[], &prefix, &paging)).await
    }

    async fn validators(&self, epoch: Option<u64>) -> Result<Epoch> {
        self.read(Short, move |backend| chain::epoch(backend, epoch)).await
    }

    async fn blacklist(&self) -> Result<Vec<Listing>> {
        Ok(Blacklist::from(self.backend().store.chain().summary()).listings)
    }

    async fn primaries(&self, cursor: Option<String>, limit: Option<u32>) -> Result<Page<Primary>> {
        let paging = self.paging(cursor, limit)?;
        self.read(Long, move |backend| chain::primaries(backend, &paging)).await
    }

    async fn block_proof(&self, block: BlockId) -> Result<Option<Base64>> {
        self.read(Long, move |backend| proofs::block(backend, block)).await
    }

    async fn transaction_proof(&self, hash: Hash) -> Result<Option<Base64>> {
        self.prove_transaction(hash).await
    }

    async fn account_proof(&self, address: Address) -> Result<Base64> {
        self.require_accounts()?;
        self.prove_state(account_key(&address).to_vec()).await
    }

    async fn record_proof(&self, address: Address, key: Base64) -> Result<Base64> {
        self.require_accounts()?;
        self.prove_state(record_key(&address, &key)).await
    }

    async fn state_proof(&self, key: Base64) -> Result<Base64> {
        self.prove_state(key.0.into()).await
    }

    async fn chain_proof(&self) -> Result<Base64> {
        self.prove_chain().await
    }

    async fn epoch_proofs(
        &self,
        from: Option<u64>,
        cursor: Option<String>,
        limit: Option<u32>,
    ) -> Result<Page<Base64>> {
        let paging = self.paging(cursor, limit)?;
        self.read(Long, move |backend| proofs::epochs(backend, from, &paging)).await
    }

    fn subscribe_blocks(&self, from: Option<u64>, detail: Option<Detail>) -> Result<Feed<Block>> {
        feeds::blocks(self, from, detail.unwrap_or_default())
    }

    fn subscribe_transaction(&self, hash: Hash) -> Result<Feed<TransactionStatus>> {
        Ok(feeds::transaction(self, hash))
    }

    fn subscribe_account(
        &self,
        address: Address,
        from: Option<u64>,
    ) -> Result<Feed<TransactionStatus>> {
        feeds::account(self, address, from)
    }

    fn subscribe_blacklist(&self) -> Result<Feed<Blacklist>> {
        Ok(feeds::blacklist(self))
    }
}
