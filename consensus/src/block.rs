//! Blocks and their bodies.

use std::fmt;

use borsh::BorshDeserialize;
use bytes::{BufMut, Bytes};

use crate::error::{at_most, ensure};
use crate::limits::{MAX_BLOCK_TRANSACTIONS, MAX_ENCODED_BLOCK_BYTES, MAX_SYSTEM_TRANSACTIONS};
use crate::{
    Hash, Header, Height, Invalid, SignedHeader, SystemTransaction, Transaction, View, encode,
    merkle,
};

/// A block's transactions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Body {
    /// Evidence, then at most one validator change.
    pub system: Vec<SystemTransaction>,
    /// The application's transactions.
    pub transactions: Vec<Transaction>,
}

impl Body {
    /// The value for [`Header::system_root`].
    pub fn system_root(&self) -> Hash {
        merkle::root(self.system.iter().map(SystemTransaction::hash))
    }

    /// The value for [`Header::transactions_root`].
    pub fn transactions_root(&self) -> Hash {
        merkle::root(self.transactions.iter().map(Transaction::hash))
    }

    /// Whether it holds no transaction of either kind.
    pub fn is_empty(&self) -> bool {
        self.system.is_empty() && self.transactions.is_empty()
    }

    /// Every transaction in the order of receipts: the system's, then the application's.
    pub fn all(&self) -> impl Iterator<Item = &Transaction> {
        self.system.iter().map(SystemTransaction::transaction).chain(&self.transactions)
    }
}

/// A signed header and its body.
///
/// It keeps its encoding, which its application transactions point into, so that it is sent,
/// stored and served without being copied or encoded again. The encoding is the Borsh form of the
/// signed header, the system transactions and the application transactions.
#[derive(Clone, PartialEq, Eq)]
pub struct Block {
    hash: Hash,
    signed: SignedHeader,
    body: Body,
    encoded: Bytes,
}

impl Block {
    /// Joins a header to the body that its roots were computed from.
    pub fn new(signed: SignedHeader, mut body: Body) -> Self {
        let mut encoded = encode(&(&signed, &body.system, body.transactions.len() as u32));
        let mut offset = encoded.len();
        encoded.reserve_exact(body.transactions.iter().map(Transaction::block_bytes).sum());
        for transaction in &body.transactions {
            encoded.put_u32_le(transaction.bytes.len() as u32);
            encoded.put_slice(&transaction.bytes);
        }
        let encoded = Bytes::from(encoded);
        for transaction in &mut body.transactions {
            let end = offset + transaction.block_bytes();
            transaction.bytes = encoded.slice(offset + 4..end);
            offset = end;
        }
        Self { hash: signed.header.hash(), signed, body, encoded }
    }

    /// Parses a block and hashes its body against the header. No signature is checked.
    pub fn decode(encoded: Bytes) -> Result<Self, Invalid> {
        at_most("the block's size", encoded.len(), MAX_ENCODED_BLOCK_BYTES)?;
        let mut rest = &encoded[..];
        let signed: SignedHeader = read(&mut rest)?;
        signed.header.check_format()?;
        let system = read_list(&encoded, &mut rest, MAX_SYSTEM_TRANSACTIONS)?;
        let transactions = read_list(&encoded, &mut rest, MAX_BLOCK_TRANSACTIONS)?;
        ensure(rest.is_empty(), Invalid::malformed("block", "bytes left over"))?;
        let system = system.iter().map(SystemTransaction::parse).collect::<Result<_, _>>()?;
        let body = Body { system, transactions };
        let header = &signed.header;
        let matches = header.system_root == body.system_root()
            && header.transactions_root == body.transactions_root();
        ensure(matches, Invalid::BodyMismatch)?;
        Ok(Self { hash: header.hash(), signed, body, encoded })
    }

    /// The bytes that [`Block::decode`] reads.
    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// The header's hash.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// The header.
    pub fn header(&self) -> &Header {
        &self.signed.header
    }

    /// The header with its author's signature.
    pub fn signed_header(&self) -> &SignedHeader {
        &self.signed
    }

    /// The transactions.
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// The header's view.
    pub fn view(&self) -> View {
        self.header().view
    }

    /// The header's height.
    pub fn height(&self) -> Height {
        self.header().height
    }

    /// The parent's hash.
    pub fn parent(&self) -> Hash {
        self.header().parent.block()
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {:?} (view {}, height {})", self.hash, self.view(), self.height())
    }
}

fn read<T: BorshDeserialize>(rest: &mut &[u8]) -> Result<T, Invalid> {
    T::deserialize(rest).map_err(|cause| Invalid::malformed("block", cause))
}

/// Reads a list of byte strings from `rest`, as slices of the `whole` that it lies in.
fn read_list(whole: &Bytes, rest: &mut &[u8], limit: usize) -> Result<Vec<Transaction>, Invalid> {
    let count = read::<u32>(rest)? as usize;
    at_most("the number of transactions", count, limit)?;
    let mut list = Vec::with_capacity(count.min(rest.len() / 4));
    for _ in 0..count {
        let length = read::<u32>(rest)? as usize;
        let bytes = rest.split_off(..length);
        let bytes =
            bytes.ok_or_else(|| Invalid::malformed("block", "a transaction is cut short"))?;
        list.push(Transaction::new(whole.slice_ref(bytes)));
    }
    Ok(list)
}
