//! Transactions, receipts and logs as Ethereum's JSON has them.

use alloy_consensus::transaction::to_eip155_value;
use alloy_primitives::{Address, B256, Bloom, Bytes, Log, U8, U64, U128, U256};
use revm::context::transaction::{AccessList, AccessListItem};
use serde::{Deserialize, Serialize};

use super::chain::{Head, Mined};
use super::params::quantity;
use crate::transaction::Signed;

/// Where a transaction stands. For a pending one, all of it is null.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Place {
    block_hash: Option<B256>,
    block_number: Option<U64>,
    block_timestamp: Option<U64>,
    transaction_index: Option<U64>,
}

impl Place {
    fn new(head: &Head, mined: &Mined) -> Self {
        Self {
            block_hash: Some(head.hash),
            block_number: Some(quantity(head.moment.number)),
            block_timestamp: Some(quantity(head.moment.timestamp())),
            transaction_index: Some(quantity(mined.outcome.index)),
        }
    }
}

/// One entry of an access list.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Access {
    pub(super) address: Address,
    pub(super) storage_keys: Vec<B256>,
}

impl Access {
    pub(super) fn into_list(entries: Vec<Self>) -> AccessList {
        let item = |Self { address, storage_keys }| AccessListItem { address, storage_keys };
        AccessList(entries.into_iter().map(item).collect())
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct TransactionObject {
    hash: B256,
    #[serde(flatten)]
    place: Place,
    #[serde(rename = "type")]
    kind: U8,
    #[serde(skip_serializing_if = "Option::is_none")]
    chain_id: Option<U64>,
    from: Address,
    nonce: U64,
    to: Option<Address>,
    value: U256,
    input: Bytes,
    gas: U64,
    gas_price: U128,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_fee_per_gas: Option<U128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_priority_fee_per_gas: Option<U128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    access_list: Option<Vec<Access>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    y_parity: Option<U8>,
    v: U128,
    r: U256,
    s: U256,
}

impl TransactionObject {
    pub(super) fn pending(hash: B256, from: Address, signed: &Signed) -> Self {
        let (unsigned, parity) = (&*signed.unsigned, signed.signature.v());
        let (is_legacy, tip) = (unsigned.ty() == 0, unsigned.max_priority_fee_per_gas());
        let access = |item: &AccessListItem| Access {
            address: item.address,
            storage_keys: item.storage_keys.clone(),
        };
        let v =
            if is_legacy { to_eip155_value(parity, unsigned.chain_id()) } else { parity.into() };
        Self {
            hash,
            place: Place::default(),
            kind: U8::from(unsigned.ty()),
            chain_id: unsigned.chain_id().map(quantity),
            from,
            nonce: quantity(unsigned.nonce()),
            to: unsigned.to(),
            value: unsigned.value(),
            input: unsigned.input().clone(),
            gas: quantity(unsigned.gas_limit()),
            gas_price: U128::from(unsigned.max_fee_per_gas()),
            max_fee_per_gas: tip.map(|_| U128::from(unsigned.max_fee_per_gas())),
            max_priority_fee_per_gas: tip.map(U128::from),
            access_list: unsigned.access_list().map(|list| list.iter().map(access).collect()),
            y_parity: (!is_legacy).then(|| U8::from(parity)),
            v: U128::from(v),
            r: signed.signature.r(),
            s: signed.signature.s(),
        }
    }

    pub(super) fn mined(head: &Head, mined: &Mined, signed: &Signed) -> Self {
        Self {
            place: Place::new(head, mined),
            gas_price: U128::from(mined.outcome.gas_price),
            ..Self::pending(mined.hash, mined.outcome.from, signed)
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct LogObject {
    address: Address,
    topics: Vec<B256>,
    data: Bytes,
    #[serde(flatten)]
    place: Place,
    transaction_hash: B256,
    log_index: U64,
    /// Blocks are final, so never true.
    removed: bool,
}

impl LogObject {
    /// `offset` counts from the transaction's first log.
    pub(super) fn new(head: &Head, mined: &Mined, offset: u64, log: &Log) -> Self {
        Self {
            address: log.address,
            topics: log.topics().to_vec(),
            data: log.data.data.clone(),
            place: Place::new(head, mined),
            transaction_hash: mined.hash,
            log_index: quantity(mined.outcome.first_log + offset),
            removed: false,
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ReceiptObject {
    transaction_hash: B256,
    transaction_index: U64,
    block_hash: B256,
    block_number: U64,
    #[serde(rename = "type")]
    kind: U8,
    status: U8,
    from: Address,
    to: Option<Address>,
    contract_address: Option<Address>,
    gas_used: U64,
    cumulative_gas_used: U64,
    effective_gas_price: U128,
    logs: Vec<LogObject>,
    logs_bloom: Bloom,
}

impl ReceiptObject {
    pub(super) fn new(head: &Head, mined: &Mined) -> Self {
        let outcome = &mined.outcome;
        let logs = (0..).zip(&outcome.logs);
        Self {
            transaction_hash: mined.hash,
            transaction_index: quantity(outcome.index),
            block_hash: head.hash,
            block_number: quantity(head.moment.number),
            kind: U8::from(outcome.transaction_type),
            status: U8::from(outcome.is_success),
            from: outcome.from,
            to: outcome.to.to().copied(),
            contract_address: outcome.contract_address(),
            gas_used: quantity(outcome.gas_used),
            cumulative_gas_used: quantity(outcome.cumulative_gas_used),
            effective_gas_price: U128::from(outcome.gas_price),
            logs: logs.map(|(offset, log)| LogObject::new(head, mined, offset, log)).collect(),
            logs_bloom: outcome.logs.iter().collect(),
        }
    }
}
