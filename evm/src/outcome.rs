//! What Ethereum calls a receipt. The node keeps it as the transaction's output.

use alloy_primitives::{Address, B256, Bytes, Log, TxKind};
use alloy_rlp::{RlpDecodable, RlpEncodable};
use fhs_consensus::Hash;
use fhs_ledger::Output;

/// Longer revert data is left out. A trace still gives it.
pub(crate) const MAX_REVERT_BYTES: usize = 1024;

/// A transaction that logs more words than this allows is indexed by [`CROWD`] in their place, so
/// that a block's index stays small. Every search of the index asks for that word too.
const GAS_PER_SUBJECT: u64 = 4000;
pub(crate) const CROWD: B256 = B256::repeat_byte(0xfe);

/// What came of a transaction that had an effect. Its output is this, as an RLP list.
#[derive(Clone, Debug, PartialEq, Eq, RlpEncodable, RlpDecodable)]
#[non_exhaustive]
pub struct Outcome {
    /// Its place among the block's Ethereum transactions that had an effect.
    pub index: u64,
    /// Its EIP-2718 type.
    pub transaction_type: u8,
    /// Its sender.
    pub from: Address,
    /// Its nonce.
    pub nonce: u64,
    /// Its recipient, unless it creates a contract.
    pub to: TxKind,
    /// Whether it succeeded.
    pub is_success: bool,
    /// The gas that it used.
    pub gas_used: u64,
    /// The gas that the block had used by its end.
    pub cumulative_gas_used: u64,
    /// What it paid for each, in wei.
    pub gas_price: u128,
    /// How many logs the block had before it.
    pub first_log: u64,
    /// Its logs.
    pub logs: Vec<Log>,
    /// What it reverted with, if that is no more than 1,024 bytes.
    pub revert_data: Bytes,
}

impl Outcome {
    /// Reads an output, and gives the transaction's Ethereum hash too.
    pub fn decode(output: &Output) -> Option<(B256, Self)> {
        Some((output.alias?.0.into(), alloy_rlp::decode_exact(&output.data).ok()?))
    }

    pub(crate) fn output(&self, hash: B256) -> Output {
        Output::new(Some(Hash(hash.0)), alloy_rlp::encode(self))
    }

    /// Where a transaction that creates a contract puts it.
    pub fn contract_address(&self) -> Option<Address> {
        self.to.is_create().then(|| self.from.create(self.nonce))
    }

    /// The words that the node indexes it by: its parties, and its logs' addresses and indexed
    /// arguments. An argument that is an address is the same word as that account.
    pub(crate) fn subjects(&self) -> Vec<fhs_genesis::Address> {
        let recipient = self.to.into_to().or_else(|| self.contract_address()).unwrap_or_default();
        let parties = [self.from.into_word(), recipient.into_word()];
        let emitters = self.logs.iter().map(|log| log.address.into_word());
        let arguments = self.logs.iter().flat_map(|log| log.topics().iter().skip(1).copied());
        let mut words = distinct(parties.into_iter().chain(emitters).chain(arguments));
        if words.len() as u64 > self.gas_used / GAS_PER_SUBJECT {
            words = distinct(parties.into_iter().chain([CROWD]));
        }
        words
    }
}

fn distinct(words: impl Iterator<Item = B256>) -> Vec<fhs_genesis::Address> {
    let mut words = Vec::from_iter(words.map(|word| fhs_genesis::Address(word.0)));
    words.sort_unstable();
    words.dedup();
    words
}
