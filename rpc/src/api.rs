//! The API, defined once. From this list come the trait that the server implements, the
//! [`Client`](crate::Client)'s methods, the jsonrpsee module and the OpenRPC document.

/// Hands the list to the macro `$expand`. `name: Type as Schema` gives a parameter of a foreign
/// type the schema of one of ours.
#[rustfmt::skip]
macro_rules! api { ($expand:ident) => { $expand! {
    methods {
        /// Which chain the node is on, and how far along.
        "fhs_status" status() -> Status;

        /// The genesis file, with a page of its accounts.
        "fhs_getGenesis" genesis(cursor: Option<String>, limit: Option<u32>) -> GenesisPage;

        /// The connected peers, by network key.
        "fhs_getPeers" peers(cursor: Option<String>, limit: Option<u32>) -> Page<Peer>;

        /// How full the mempool is, and its transactions, oldest first.
        "fhs_getMempool" mempool(cursor: Option<String>, limit: Option<u32>) -> Mempool;

        /// Submits a transaction. Bytes that the node already has get their present status.
        ///
        /// With `wait`, the answer comes once it is no longer pending, or else after `timeout_ms`,
        /// which the node's own limit caps. It then says `pending`, and sending again is harmless.
        "fhs_sendTransaction" send_transaction(
            transaction: Base64,
            wait: Option<bool>,
            timeout_ms: Option<u64>
        ) -> TransactionStatus;

        /// Submits many transactions, and gives a status or an error for each, in order.
        ///
        /// `wait` and `timeout_ms` are as for one transaction, and apply to the whole batch.
        "fhs_sendTransactions" send_transactions(
            transactions: Batch<'_>,
            wait: Option<bool>,
            timeout_ms: Option<u64>
        ) -> Vec<Outcome>;

        /// Runs a signed transaction on the latest committed state, and keeps nothing.
        "fhs_dryRun" dry_run(transaction: Base64) -> DryRun;

        /// A transaction's status and receipt. With `wait`, it waits as `fhs_sendTransaction` does,
        /// also for a transaction that the node has not seen yet.
        "fhs_getTransaction" transaction(
            hash: Hash as Hex,
            wait: Option<bool>,
            timeout_ms: Option<u64>
        ) -> TransactionStatus;

        /// The bytes of a transaction in a committed block, or null.
        "fhs_getRawTransaction" raw_transaction(hash: Hash as Hex) -> Option<Base64>;

        /// A committed block, or null if there is none.
        "fhs_getBlock" block(block: BlockId, detail: Option<Detail>) -> Option<Block>;

        /// Committed blocks from height `from` (by default the oldest kept) up to and including
        /// `to` (by default the newest).
        "fhs_getBlocks" blocks(
            from: Option<u64>,
            to: Option<u64>,
            detail: Option<Detail>,
            cursor: Option<String>,
            limit: Option<u32>
        ) -> Page<Block>;

        /// The receipts of a committed block's transactions, in order, or null if there is no such block.
        "fhs_getReceipts" receipts(
            block: BlockId,
            cursor: Option<String>,
            limit: Option<u32>
        ) -> Option<Page<TransactionStatus>>;

        /// The uncommitted blocks that the node holds, with their certificates.
        "fhs_getBlockTree" block_tree() -> BlockTree;

        /// An account's balance and nonce, now or at a retained `height`.
        "fhs_getAccount" account(address: Address as Bech32, height: Option<u64>) -> Account;

        /// The transactions that an account sent or received, newest first.
        "fhs_getAccountHistory" account_history(
            address: Address as Bech32,
            cursor: Option<String>,
            limit: Option<u32>
        ) -> Page<TransactionStatus>;

        /// One of an account's records, now or at a retained `height`.
        "fhs_getRecord" record(address: Address as Bech32, key: Base64, height: Option<u64>) -> StateValue;

        /// An account's records whose keys start with `prefix`.
        "fhs_getRecords" records(
            address: Address as Bech32,
            prefix: Option<Base64>,
            cursor: Option<String>,
            limit: Option<u32>
        ) -> StatePage;

        /// The value at a key of any application's state, now or at a retained `height`.
        "fhs_getState" state(key: Base64, height: Option<u64>) -> StateValue;

        /// The entries of any application's state whose keys start with `prefix`.
        "fhs_getStateEntries" state_entries(
            prefix: Option<Base64>,
            cursor: Option<String>,
            limit: Option<u32>
        ) -> StatePage;

        /// The validators and parameters of an epoch, by default the current one.
        "fhs_getValidators" validators(epoch: Option<u64>) -> Epoch;

        /// The validators that are banned or suspended as of the newest committed block.
        "fhs_getBlacklist" blacklist() -> Vec<Listing>;

        /// The primaries of the coming views, from the current one on.
        "fhs_getPrimaries" primaries(cursor: Option<String>, limit: Option<u32>) -> Page<Primary>;

        /// Proof that a block is final, or null if there is no such block.
        "fhs_getBlockProof" block_proof(block: BlockId) -> Option<Base64>;

        /// Proof of a transaction's place and receipt, or null if it is in no committed block.
        "fhs_getTransactionProof" transaction_proof(hash: Hash as Hex) -> Option<Base64>;

        /// Proof of an account, or of its absence.
        "fhs_getAccountProof" account_proof(address: Address as Bech32) -> Base64;

        /// Proof of a record, or of its absence.
        "fhs_getRecordProof" record_proof(address: Address as Bech32, key: Base64) -> Base64;

        /// Proof of the value at a key of any application's state, or that there is none. It reflects
        /// every transaction that the node had committed when it was asked.
        "fhs_getStateProof" state_proof(key: Base64) -> Base64;

        /// Proof of the current epoch and blacklist.
        "fhs_getChainProof" chain_proof() -> Base64;

        /// Proofs that epochs began, in order, from epoch `from` (by default 1) on.
        "fhs_getEpochProofs" epoch_proofs(
            from: Option<u64>,
            cursor: Option<String>,
            limit: Option<u32>
        ) -> Page<Base64>;
    }

    subscriptions {
        /// Committed blocks from height `from` (by default the next) on, with no gap or repeat.
        "fhs_subscribeBlocks" subscribe_blocks(from: Option<u64>, detail: Option<Detail>) -> Block;

        /// A transaction's status: at once, and again when it is committed, fails or is dropped.
        /// It ends after `committed` or `failed`.
        "fhs_subscribeTransaction" subscribe_transaction(hash: Hash as Hex) -> TransactionStatus;

        /// The transactions that an account sends or receives, from height `from` (by default the
        /// next) on, with no gap or repeat.
        "fhs_subscribeAccount" subscribe_account(
            address: Address as Bech32,
            from: Option<u64>
        ) -> TransactionStatus;

        /// The blacklist: at once, and after each block that changes it.
        "fhs_subscribeBlacklist" subscribe_blacklist() -> Blacklist;
    }
} }; }

pub(crate) use api;
