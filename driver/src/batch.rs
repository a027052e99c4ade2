//! Transactions that travel together, under one name.

use bytes::{BufMut, Bytes};
use fhs_consensus::{Hash, Transaction};

use crate::Malformed;

/// The most transactions in one batch.
pub const MAX_BATCH_TRANSACTIONS: usize = 4096;

/// A batch is no longer than this, unless it is one transaction.
pub(crate) const MAX_BATCH_BYTES: usize = 256 << 10;

/// What a held batch, and each transaction in it, takes in memory besides its bytes.
const BATCH_OVERHEAD_BYTES: usize = 512;
const TRANSACTION_OVERHEAD_BYTES: usize = 384;

/// Transactions, each after its length as four little-endian bytes.
#[derive(Debug)]
pub struct Batch {
    name: Hash,
    transactions: Vec<Transaction>,
    encoded: Bytes,
}

impl Batch {
    /// Seals `transactions`.
    pub fn new(transactions: Vec<Transaction>) -> Self {
        let encoded = Self::encode(&transactions);
        Self::named(transactions, encoded)
    }

    /// The bytes of a batch of `transactions`.
    pub fn encode(transactions: &[Transaction]) -> Bytes {
        let mut encoded =
            Vec::with_capacity(transactions.iter().map(Transaction::block_bytes).sum());
        for transaction in transactions {
            encoded.put_u32_le(transaction.bytes().len() as u32);
            encoded.put_slice(transaction.bytes());
        }
        encoded.into()
    }

    /// Finds the transactions in `encoded`, without copying or hashing them.
    pub fn split(encoded: &Bytes) -> Result<Vec<Bytes>, Malformed> {
        let (mut rest, mut parts) = (&encoded[..], Vec::new());
        while !rest.is_empty() {
            let part = rest.split_first_chunk().and_then(|(length, tail)| {
                tail.split_at_checked(u32::from_le_bytes(*length) as usize)
            });
            let (bytes, tail) = part.ok_or(Malformed("a transaction that is cut short"))?;
            if parts.len() == MAX_BATCH_TRANSACTIONS {
                return Err(Malformed("a batch of too many transactions"));
            }
            parts.push(encoded.slice_ref(bytes));
            rest = tail;
        }
        Ok(parts)
    }

    /// Parses and hashes a batch. Its transactions point into `encoded`.
    pub fn decode(encoded: Bytes) -> Result<Self, Malformed> {
        let transactions = Self::split(&encoded)?.into_iter().map(Transaction::new).collect();
        Ok(Self::named(transactions, encoded))
    }

    fn named(transactions: Vec<Transaction>, encoded: Bytes) -> Self {
        let hashes: Vec<_> = transactions.iter().map(Transaction::hash).collect();
        Self { name: Hash::tagged("fhs/v1/batch", &hashes), transactions, encoded }
    }

    /// The hash of its transactions' hashes.
    pub fn name(&self) -> Hash {
        self.name
    }

    /// What it holds.
    pub fn transactions(&self) -> &[Transaction] {
        &self.transactions
    }

    /// The bytes that [`Batch::decode`] reads.
    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// What it takes in memory, with its transactions' places in the pool.
    pub(crate) fn memory_bytes(&self) -> usize {
        let overhead_bytes = self.transactions.len() * TRANSACTION_OVERHEAD_BYTES;
        self.encoded.len() + overhead_bytes + BATCH_OVERHEAD_BYTES
    }
}
