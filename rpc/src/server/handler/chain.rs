//! The node, its peers and mempool, genesis, validators and primaries.

use fhs_consensus::{ChainState, NetworkKey, View};
use fhs_genesis::Genesis;
use serde_json::{Map, Value, json};

use super::paging::{ITEM_BYTES, Paging};
use crate::ErrorKind;
use crate::server::backend::Backend;
use crate::server::caller::Result;
use crate::server::reader::internal;
use crate::types::{Epoch, GenesisPage, Mempool, Page, Peer, Primary, Reason, Status, Time};

pub(in crate::server) fn status(Backend { node, store, genesis, metrics, .. }: &Backend) -> Status {
    let (chain, verdict, node) = (store.chain(), node.verdict(), node.status());
    let list = |reasons: Vec<fhs_monitoring::Reason>| {
        let reasons = reasons.into_iter();
        reasons.map(|it| Reason { code: it.code, message: it.message, cure: it.cure }).collect()
    };
    let (epoch, tip) = (chain.epoch(), chain.summary());
    let complaints = metrics.complaints();
    let seat = epoch.index_of(&node.network_key).and_then(|index| epoch.validator(index).ok());
    Status {
        chain_id: genesis.chain_id.clone(),
        genesis_hash: epoch.spec().genesis_hash(),
        application: genesis.application.clone(),
        protocol: genesis.protocol,
        height: tip.height.0,
        block: tip.block,
        time: Time(tip.time_us),
        oldest_height: store.oldest().0,
        view: node.view.0,
        epoch: epoch.number(),
        syncing: node.syncing,
        lag: node.target.since(tip.height),
        peers: node.peers as u64,
        validator: seat.map(|validator| validator.name.clone()),
        network_key: node.network_key,
        version: env!("CARGO_PKG_VERSION").into(),
        ready: Some(verdict.ready),
        reasons: list(verdict.reasons),
        warnings: list(verdict.warnings),
        missing_validators: verdict.missing_validators,
        slow_primaries: complaints.slow,
        omitting_primaries: complaints.omitting,
        halt_height: node.halt_height.map(|height| height.0),
        peer_versions: metrics.peer_versions(epoch),
    }
}

pub(super) fn peers(backend: &Backend, paging: &Paging) -> Result<Page<Peer>> {
    let first: NetworkKey = paging.cursor()?.unwrap_or_default();
    let mut peers = backend.node.peers();
    peers.retain(|peer| peer.network_key >= first);
    peers.sort_unstable_by_key(|peer| peer.network_key);
    paging.fill(peers, |peer| Ok((peer, ITEM_BYTES)), |peer| peer.network_key.to_string())
}

pub(super) fn mempool(backend: &Backend, paging: &Paging) -> Result<Mempool> {
    let first: u64 = paging.cursor()?.unwrap_or(0);
    let pending = backend.node.pending(first.saturating_sub(1), paging.limit + 1);
    let Page { items, next, .. } =
        paging.fill(pending, |it| Ok((it, ITEM_BYTES)), |it| it.number.to_string())?;
    Ok(Mempool { summary: backend.node.mempool(), items, next })
}

pub(super) fn epoch(Backend { store, .. }: &Backend, number: Option<u64>) -> Result<Epoch> {
    let chain = store.chain();
    let current = chain.epoch().number();
    let number = number.unwrap_or(current);
    if number > current {
        let message = format!("epoch {number} has not begun; the current one is {current}");
        return Err(ErrorKind::NotYet.error(message));
    }
    let found = match number {
        _ if number == current => Some(Epoch::from(&**chain.epoch())),
        0 => store.epoch_config(0)?.map(|config| Epoch::new(&config, 0)),
        _ => store.epoch_proofs(number, 1)?.first().and_then(|proof| {
            let anchor =
                proof.finality.headers.first().filter(|_| proof.config.number == number)?;
            Some(Epoch::new(&proof.config, anchor.height.0))
        }),
    };
    found.ok_or_else(|| missing_epoch(number))
}

pub(super) fn missing_epoch(number: u64) -> crate::RpcError {
    ErrorKind::Pruned.error(format!("this node started from a checkpoint after epoch {number}"))
}

pub(super) fn primaries(backend: &Backend, paging: &Paging) -> Result<Page<Primary>> {
    let (tip, current) = (backend.store.chain(), backend.node.status().view.0);
    // The tip's own child was scheduled by an older blacklist than the coming views will be.
    let mut summary = tip.summary().clone();
    summary.settled_blacklist = summary.blacklist.clone();
    let chain = ChainState::restore(summary, tip.epoch().clone(), tip.previous_epoch().cloned());
    let chain = chain.map_err(internal)?;
    let first = paging.cursor()?.unwrap_or(current).max(current);
    let read = |view| {
        let validator = &chain.epoch().validators()[usize::from(chain.primary(View(view)))];
        Ok((Primary { view, validator: validator.name.clone() }, ITEM_BYTES))
    };
    paging.fill(first..u64::MAX, read, |view| view.to_string())
}

/// The genesis file without its accounts, of which there may be millions.
pub(in crate::server) fn genesis_head(genesis: &Genesis) -> Map<String, Value> {
    let mut head = genesis.clone();
    head.accounts = Vec::new();
    json!(head).as_object().cloned().unwrap_or_default()
}

pub(super) fn genesis(
    head: &Map<String, Value>,
    backend: &Backend,
    paging: &Paging,
) -> Result<GenesisPage> {
    let accounts = backend.genesis.accounts.iter().enumerate().skip(paging.cursor()?.unwrap_or(0));
    let read = |(_, account)| Ok((json!(account), ITEM_BYTES));
    let Page { items, next, .. } =
        paging.fill(accounts, read, |(position, _)| position.to_string())?;
    let mut genesis = head.clone();
    genesis.insert("accounts".into(), items.into());
    let genesis_hash = backend.store.chain().epoch().spec().genesis_hash();
    Ok(GenesisPage { genesis_hash, genesis, next })
}
