//! Blocks, the transactions in them, and fees.

use alloy_consensus::{EMPTY_OMMER_ROOT_HASH, EMPTY_ROOT_HASH};
use alloy_primitives::{Address, B64, B256, Bloom, Bytes, U64};
use fhs_consensus::Height;
use serde::Serialize;
use serde_json::{Value, json};

use super::chain::{Head, Mined, Reader};
use super::error::{Error, Result};
use super::logs::check_block_logs;
use super::objects::{ReceiptObject, TransactionObject};
use super::params::{Arguments, BlockId, quantity};
use crate::transaction::Signed;

/// A longer history is cut to its newest blocks, as the specification allows.
const MAX_FEE_HISTORY_BLOCKS: u64 = 128;
const MAX_PERCENTILES: usize = 100;

#[derive(Serialize)]
#[serde(untagged)]
enum Transactions {
    Hashes(Vec<B256>),
    Whole(Vec<TransactionObject>),
}

#[derive(Serialize)]
pub(super) struct BlockObject {
    #[serde(flatten)]
    header: Value,
    size: U64,
    transactions: Transactions,
    uncles: [B256; 0],
    withdrawals: [(); 0],
}

fn gas_used(mined: &[Mined]) -> u64 {
    mined.last().map_or(0, |last| last.outcome.cumulative_gas_used)
}

/// The roots are this chain's own. Fields of Ethereum that mean nothing here are zero or empty.
pub(super) fn header(reader: &Reader<'_>, head: &Head, mined: &[Mined]) -> Result<Value> {
    let number = head.moment.number;
    let result = reader.committed.result(Height(number))?.ok_or_else(|| Error::damaged(number))?;
    let gas = reader.gas(number)?;
    Ok(json!({
        "hash": head.hash,
        "parentHash": head.moment.parent,
        "number": quantity(number),
        "timestamp": quantity(head.moment.timestamp()),
        "gasLimit": quantity(gas.block_limit),
        "gasUsed": quantity(gas_used(mined)),
        "baseFeePerGas": quantity(gas.price),
        "logsBloom": mined.iter().flat_map(|it| &it.outcome.logs).collect::<Bloom>(),
        "stateRoot": B256::from(result.state_root.0),
        "receiptsRoot": B256::from(result.receipts_root.0),
        // go-ethereum's client refuses an empty block with any other root.
        "transactionsRoot": if mined.is_empty() { EMPTY_ROOT_HASH } else { head.transactions_root },
        "mixHash": head.moment.parent,
        "miner": Address::ZERO,
        "difficulty": U64::ZERO,
        "nonce": B64::ZERO,
        "extraData": Bytes::new(),
        "sha3Uncles": EMPTY_OMMER_ROOT_HASH,
        "withdrawalsRoot": EMPTY_ROOT_HASH,
        "blobGasUsed": U64::ZERO,
        "excessBlobGas": U64::ZERO,
        "parentBeaconBlockRoot": B256::ZERO,
    }))
}

/// The block that the first argument names, with its transactions.
fn named(reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<Option<(Head, Vec<Mined>)>> {
    let number = reader.number(arguments.get(0)?)?;
    number.map(|number| Ok((reader.head(number)?, reader.mined(number)?))).transpose()
}

pub(super) fn block(reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<Option<BlockObject>> {
    let is_whole: bool = arguments.or_default(1)?;
    let Some((head, mined)) = named(reader, arguments)? else { return Ok(None) };
    let transactions = match is_whole && !mined.is_empty() {
        true => Transactions::Whole(whole(reader, &head, &mined)?),
        false => Transactions::Hashes(mined.iter().map(|mined| mined.hash).collect()),
    };
    let (header, size) = (header(reader, &head, &mined)?, quantity(head.size_bytes));
    Ok(Some(BlockObject { header, size, transactions, uncles: [], withdrawals: [] }))
}

fn whole(reader: &Reader<'_>, head: &Head, mined: &[Mined]) -> Result<Vec<TransactionObject>> {
    let damaged = || Error::damaged(head.moment.number);
    let block = reader.committed.block(Height(head.moment.number))?.ok_or_else(damaged)?;
    let all = Vec::from_iter(block.body().all());
    let object = |mined: &Mined| {
        let signed = Signed::parse(all.get(mined.position as usize)?.bytes()).ok()?;
        Some(TransactionObject::mined(head, mined, &signed))
    };
    mined.iter().map(object).collect::<Option<_>>().ok_or_else(damaged)
}

pub(super) fn transaction_count(
    reader: &Reader<'_>,
    arguments: &Arguments<'_>,
) -> Result<Option<U64>> {
    Ok(named(reader, arguments)?.map(|(_, mined)| U64::from(mined.len())))
}

pub(super) fn uncle_count(reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<Option<U64>> {
    Ok(reader.number(arguments.get(0)?)?.map(|_| U64::ZERO))
}

pub(super) fn transaction_at(
    reader: &Reader<'_>,
    arguments: &Arguments<'_>,
) -> Result<Option<TransactionObject>> {
    let index: U64 = arguments.get(1)?;
    let Some((head, mined)) = named(reader, arguments)? else { return Ok(None) };
    let Some(mined) = mined.get(index.saturating_to::<usize>()) else { return Ok(None) };
    Ok(Some(TransactionObject::mined(&head, mined, &reader.signed(head.moment.number, mined)?)))
}

pub(super) fn receipts(
    reader: &Reader<'_>,
    arguments: &Arguments<'_>,
) -> Result<Option<Vec<ReceiptObject>>> {
    let Some((head, mined)) = named(reader, arguments)? else { return Ok(None) };
    check_block_logs(head.moment.number, mined.iter().map(|it| it.outcome.logs.len()).sum())?;
    Ok(Some(mined.iter().map(|mined| ReceiptObject::new(&head, mined)).collect()))
}

pub(super) fn receipt(reader: &Reader<'_>, hash: B256) -> Result<Option<ReceiptObject>> {
    Ok(reader.find(hash)?.map(|(head, mined)| ReceiptObject::new(&head, &mined)))
}

/// Rewards are all zero: transactions run in the order that they came, so a tip buys nothing.
pub(super) fn fee_history(reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<Value> {
    let count = arguments.get::<U64>(0)?.to::<u64>().min(MAX_FEE_HISTORY_BLOCKS);
    let newest = reader.require(arguments.get::<BlockId>(1)?)?;
    let percentiles: Vec<f64> = arguments.or_default(2)?;
    let is_in_range = percentiles.iter().all(|percentile| (0.0..=100.0).contains(percentile));
    if percentiles.len() > MAX_PERCENTILES || !percentiles.is_sorted() || !is_in_range {
        return Err(Error::invalid("expected up to 100 rising percentiles, from 0 to 100"));
    }
    let oldest = (newest + 1).saturating_sub(count).max(reader.oldest().min(newest));
    let (mut prices, mut ratios) = (Vec::new(), Vec::new());
    for number in oldest..=newest {
        let gas = reader.gas(number)?;
        prices.push(quantity(gas.price));
        ratios.push(gas_used(&reader.mined(number)?) as f64 / gas.block_limit as f64);
    }
    prices.push(quantity(reader.rules(newest)?.gas.price));
    let mut history =
        json!({ "oldestBlock": quantity(oldest), "baseFeePerGas": prices, "gasUsedRatio": ratios });
    if !percentiles.is_empty() {
        history["reward"] = json!(vec![vec![U64::ZERO; percentiles.len()]; ratios.len()]);
    }
    Ok(history)
}
