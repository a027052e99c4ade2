//! The trait between a node and what its transactions mean.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use fhs_consensus::{ChainState, Epoch, Hash, Header, Height, Params, Transaction};
use fhs_genesis::{Address, Genesis};

use crate::{BlockExecution, Description, Details, Receipt, Rejection};

/// What a chain's transactions mean. Only [`name`](Self::name), [`inspect`](Self::inspect) and
/// [`execute`](Self::execute) have to be written.
///
/// A node admits a transaction to its mempool after `inspect`, [`authenticate`](Self::authenticate)
/// and [`admit`](Self::admit). Once a block commits, it authenticates those of its transactions
/// that it has not admitted itself, and executes the authentic ones in order.
///
/// Every method must return for any bytes, without a panic: a faulty primary can put anything in a
/// block. `genesis`, `authenticate` and `execute` must also give the same result on every machine,
/// so they may use no clock, randomness, file or state of their own.
pub trait Application: Send + Sync + 'static {
    /// The name by which a genesis file asks for this application.
    fn name(&self) -> &str;

    /// Writes the state at height 0.
    fn genesis(&self, _genesis: &Genesis, _state: &mut dyn State) {}

    /// Parses `transaction`, cheaply, for the mempool. No signature is checked.
    fn inspect(&self, context: &Context, transaction: &Transaction) -> Result<Envelope, Rejection>;

    /// Checks signatures, and gives one verdict for each transaction, in order. A verdict must not
    /// depend on the rest of the batch. A node calls this from several threads at once.
    fn authenticate(
        &self,
        _genesis_hash: &Hash,
        transactions: &[&Transaction],
    ) -> Vec<Result<(), Rejection>> {
        vec![Ok(()); transactions.len()]
    }

    /// The sender and nonce of an authentic transaction whose envelope has none, for a format in
    /// which only the signature gives the sender away.
    ///
    /// A node asks after `authenticate`, so a memo of its results can answer at once.
    fn recover_sequence(&self, _transaction: &Transaction) -> Option<(Address, u64)> {
        None
    }

    /// Checks an inspected transaction against committed state, and returns its sender's account if
    /// it has a sender.
    ///
    /// The default refuses an unknown sender, a used nonce and a cost above the balance. A nonce
    /// that is ahead passes: the mempool holds that transaction until the gap is filled.
    fn admit(
        &self,
        state: &dyn StateRead,
        _transaction: &Transaction,
        envelope: &Envelope,
    ) -> Result<Option<Account>, Rejection> {
        let Some((sender, nonce)) = &envelope.sequence else { return Ok(None) };
        let account = self.account(state, sender).ok_or(Rejection::UnknownSender)?;
        if *nonce < account.nonce {
            return Err(Rejection::UsedNonce { nonce: *nonce, next: account.nonce });
        }
        if envelope.max_cost > account.balance {
            return Err(Rejection::Overdraft { cost: envelope.max_cost, balance: account.balance });
        }
        Ok(Some(account))
    }

    /// [`admit`](Self::admit), for an application that needs the context too. A node calls this one.
    fn admit_in(
        &self,
        _context: &Context,
        state: &dyn StateRead,
        transaction: &Transaction,
        envelope: &Envelope,
    ) -> Result<Option<Account>, Rejection> {
        self.admit(state, transaction, envelope)
    }

    /// The most [work](Envelope::work) that a block on top of `state` may hold, if there is a limit.
    ///
    /// An honest primary keeps to it. A faulty one may not, so execution must answer whatever lies
    /// beyond it with [`Rejection::BlockFull`].
    fn work_limit(&self, _state: &dyn StateRead) -> Option<u64> {
        None
    }

    /// The account at `address`. An application whose envelopes name a sender must provide this.
    fn account(&self, _state: &dyn StateRead, _address: &Address) -> Option<Account> {
        None
    }

    /// Carries out one authentic transaction, and pushes each address whose history should show it
    /// onto `touched`, once.
    ///
    /// Nothing is rolled back, so check first and write last. With [`Receipt::NoEffect`], nothing
    /// may have been written.
    fn execute(
        &self,
        context: &Context,
        state: &mut dyn State,
        transaction: &Transaction,
        touched: &mut Vec<Address>,
    ) -> Receipt;

    /// Tells `note` of a few keys that executing `transaction` will probably read. A node fetches a
    /// whole block's together, which is quicker than one by one. A wrong guess only costs time.
    fn foresee(&self, _transaction: &Transaction, _note: &mut dyn FnMut(&[u8])) {}

    /// Starts on a block, even an empty one. The default hands each of its transactions to
    /// [`execute`](Self::execute).
    ///
    /// Write this to do something once a block, to carry a count from one transaction to the next,
    /// or to give transactions [outputs](crate::Output). Then only dry runs call `execute`.
    fn begin_block<'a>(
        &'a self,
        context: &'a Context,
        state: &'a mut dyn State,
    ) -> Box<dyn BlockExecution + 'a> {
        Box::new(OneByOne { application: self, context, state })
    }

    /// Whether the node should remember, for ever, the hash of each transaction that had an effect,
    /// and answer the same bytes with [`Rejection::Duplicate`] instead of executing them again.
    ///
    /// An application that has nonces has no need of it.
    fn at_most_once(&self) -> bool {
        false
    }

    /// Says what a transaction asks for, so that queries, history and the explorer can show it.
    ///
    /// A node asks only about transactions that had an effect, and so are authentic. The answer is
    /// not stored and not part of consensus, so a later release may improve it.
    fn describe(&self, _transaction: &Transaction) -> Option<Description> {
        None
    }
}

impl dyn Application {
    /// [`Application::inspect`], with the checks of size and expiry that hold for any application.
    pub fn screen(
        &self,
        context: &Context,
        transaction: &Transaction,
    ) -> Result<Envelope, Rejection> {
        let (size, limit) =
            (transaction.bytes().len() as u64, context.params.max_transaction_bytes);
        if size > limit {
            return Err(Rejection::Oversized { size, limit });
        }
        let envelope = self.inspect(context, transaction)?;
        context.check_expiry(envelope.expiry_us)?;
        Ok(envelope)
    }
}

/// How an application that knows only single transactions executes a block.
struct OneByOne<'a, A: ?Sized> {
    application: &'a A,
    context: &'a Context,
    state: &'a mut dyn State,
}

impl<A: Application + ?Sized> BlockExecution for OneByOne<'_, A> {
    fn execute(&mut self, transaction: &Transaction, details: &mut Details) -> Receipt {
        self.application.execute(self.context, self.state, transaction, &mut details.touched)
    }
}

/// The block that a transaction is in or, at admission, the earliest that it could be in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Context {
    /// Identifies the chain. Signatures should cover it.
    pub genesis_hash: Hash,
    /// The block's height.
    pub height: Height,
    /// The block's time, in microseconds since 1970, UTC.
    pub time_us: u64,
    /// The parameters of the block's epoch.
    pub params: Params,
    /// The hash of the block before. For block 1 it is the genesis hash.
    pub parent: Hash,
    /// The block's epoch, whose keys can check what its validators sign. A node always gives it.
    pub epoch: Option<Arc<Epoch>>,
}

impl Context {
    /// A context from its parts, with the genesis hash as its parent, and no epoch.
    pub fn new(genesis_hash: Hash, height: Height, time_us: u64, params: Params) -> Self {
        Self { genesis_hash, height, time_us, params, parent: genesis_hash, epoch: None }
    }

    /// For executing the block with this header, on top of `parent`.
    pub fn of_block(parent: &ChainState, header: &Header) -> Self {
        Self::after(parent, header.time_us)
    }

    /// For a block on top of `parent`, made at `now_us`.
    pub fn after(parent: &ChainState, now_us: u64) -> Self {
        let epoch = parent.epoch();
        Self {
            genesis_hash: epoch.spec().genesis_hash(),
            height: parent.height() + 1,
            time_us: now_us.max(parent.summary().time_us),
            params: epoch.params().clone(),
            parent: parent.summary().block,
            epoch: Some(epoch.clone()),
        }
    }

    /// The chain's fee for a transaction of `size` bytes. It saturates.
    pub fn fee(&self, size: usize) -> u128 {
        self.params.byte_fee.saturating_mul(size as u128).saturating_add(self.params.flat_fee)
    }

    /// Refuses an expiry that lies before this block's time.
    pub fn check_expiry(&self, expiry_us: Option<u64>) -> Result<(), Rejection> {
        match expiry_us {
            Some(expiry_us) if expiry_us < self.time_us => Err(Rejection::Expired { expiry_us }),
            _ => Ok(()),
        }
    }
}

/// What the mempool needs to know of a transaction. The default has no sender, expiry or cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// The sender and nonce. One sender's transactions are proposed in nonce order, with no gap.
    pub sequence: Option<(Address, u64)>,
    /// The latest block time at which it can succeed, in microseconds since 1970, UTC.
    pub expiry_us: Option<u64>,
    /// The most that it can take from the sender's balance, fee included.
    pub max_cost: u128,
    /// The most work that executing it can take, in the application's own unit, such as gas. It
    /// counts towards [`Application::work_limit`].
    pub work: u64,
    /// What it offers for its place. See [`Envelope::outbids`].
    pub bid: u128,
}

impl Envelope {
    /// For a transaction that has a sender and a nonce.
    pub fn sequenced(sender: Address, nonce: u64, max_cost: u128) -> Self {
        Self { sequence: Some((sender, nonce)), max_cost, ..Self::default() }
    }

    /// The same with an expiry, or with none.
    pub fn expiring(self, expiry_us: Option<u64>) -> Self {
        Self { expiry_us, ..self }
    }

    /// Whether it may replace a pending transaction with the same sender and nonce: its bid must be
    /// higher, by a tenth at least. So an application that leaves bids at 0 has no replacement.
    pub fn outbids(&self, pending: &Self) -> bool {
        self.bid > pending.bid && self.bid - pending.bid >= pending.bid / 10
    }
}

/// Where a sender stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// What it can spend.
    pub balance: u128,
    /// The next nonce to use, from 0.
    pub nonce: u64,
}

/// Reads an application's state: a map of byte strings, in which an empty value is still a value.
///
/// A read cannot fail. If the disk does, the node notes that and discards what was computed.
pub trait StateRead {
    /// The value at `key`.
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>>;
}

/// Reads and writes an application's state. A read sees all earlier writes.
///
/// Keys that start with `b"\xfffhs/"` are the node's own, and writes to them are ignored.
pub trait State: StateRead {
    /// Sets the value at `key`.
    fn put(&mut self, key: &[u8], value: &[u8]);

    /// Removes the value at `key`, if there is one.
    fn delete(&mut self, key: &[u8]);
}

/// A plain map is a state, for testing an application with no node.
impl StateRead for BTreeMap<Vec<u8>, Vec<u8>> {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        BTreeMap::get(self, key).map(Cow::from)
    }
}

impl State for BTreeMap<Vec<u8>, Vec<u8>> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.insert(key.to_vec(), value.to_vec());
    }

    fn delete(&mut self, key: &[u8]) {
        self.remove(key);
    }
}
