//! Asking one peer for one thing, and checking as much of the answer as needs no key.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::{Block, FinalityProof, Hash, Height, NetworkKey};
use rand::seq::IndexedRandom;
use rayon::prelude::*;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Syncer;
use crate::network::wire::{Request, Response};
use crate::network::{Fault, Link, Role};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// Consecutive blocks that lead to the proof's first header. Its QC is not yet verified.
pub(super) struct Range {
    pub(super) blocks: Vec<Arc<Block>>,
    pub(super) proof: FinalityProof,
}

/// Sends `request` at once, and runs `check` on the answer on the worker pool. Gives nothing if the
/// peer is slow, gone or lacks it; if `check` fails, the peer is dropped too.
pub(super) fn ask<T: Send + 'static, F>(
    link: Arc<Link>,
    request: Request,
    check: F,
) -> impl Future<Output = Option<T>> + Send + 'static
where
    F: FnOnce(Response) -> Result<T, String> + Send + 'static,
{
    let answer = link.request(request);
    async move {
        let frame = timeout(REQUEST_TIMEOUT, answer).await.ok()?.ok()?;
        let (sender, checked) = oneshot::channel();
        rayon::spawn(move || {
            drop(sender.send(match borsh::from_slice(&frame) {
                Ok(Response::Unavailable) => Ok(None),
                Ok(response) => check(response).map(Some),
                Err(cause) => Err(cause.to_string()),
            }));
        });
        checked.await.ok()?.unwrap_or_else(|cause| {
            link.close(Fault::invalid(format!("its answer to {request:?} is false: {cause}")));
            None
        })
    }
}

pub(super) fn wrong_kind<T>() -> Result<T, String> {
    Err("it is of another kind".to_owned())
}

/// Asks for a block by its hash, and hands it to the driver if it comes.
pub(super) fn fetch(syncer: &Syncer, hash: Hash, from: NetworkKey) {
    let link = syncer.network.link(&from).filter(|link| link.is_ready()).or_else(|| {
        let roster = syncer.network.roster();
        let known = roster.ready().filter(|link| roster.role(&link.key) != Role::Stranger);
        known.collect::<Vec<_>>().choose(&mut rand::rng()).map(|link| Arc::clone(link))
    });
    let (Some(link), Some(sink)) = (link, syncer.sink.get().cloned()) else { return };
    let answer = ask(link, Request::Block(hash), move |response| {
        let Response::Block(encoded) = response else { return wrong_kind() };
        let block = Block::decode(encoded).map_err(|cause| cause.to_string())?;
        (block.hash() == hash).then_some(block).ok_or_else(|| "it is another block".to_owned())
    });
    let fetched = syncer.network.metrics.sync.blocks.clone();
    syncer.network.runtime.spawn(async move {
        if let Some(block) = answer.await {
            fetched.inc();
            sink.fetched(Arc::new(block));
        }
    });
}

/// Asks for up to `count` committed blocks.
pub(super) fn range(
    link: Arc<Link>,
    from: Height,
    count: u16,
) -> impl Future<Output = Option<Range>> + Send + 'static {
    ask(link.clone(), Request::Range { from, count }, move |response| {
        let Response::Range { blocks, proof, height } = response else { return wrong_kind() };
        if blocks.len() > count.into() {
            return Err("it holds more blocks than we asked for".to_owned());
        }
        link.raise_claim(height);
        decode_range(from, blocks, *proof)
    })
}

fn decode_range(from: Height, blocks: Vec<Bytes>, proof: FinalityProof) -> Result<Range, String> {
    let blocks = blocks.into_par_iter().map(|encoded| Block::decode(encoded).map(Arc::new));
    let blocks: Vec<_> = blocks.collect::<Result<_, _>>().map_err(|cause| cause.to_string())?;
    let is_proved = blocks.last().is_some_and(|last| proof.headers.first() == Some(last.header()));
    let is_linked = blocks.array_windows().all(|[parent, child]| child.parent() == parent.hash());
    let is_placed = (0..).zip(&blocks).all(|(offset, block)| block.height() == from + offset);
    if !(is_proved && is_linked && is_placed) {
        return Err("the blocks do not lead from that height to their proof".to_owned());
    }
    Ok(Range { blocks, proof })
}
