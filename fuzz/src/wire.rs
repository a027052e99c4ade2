//! What peers send: frames and blocks.

use anyhow::{Context, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Block, Hash, Height, Signers, encode};
use fhs_driver::{Batch, Note, Outline, Piece, Purpose};
use fhs_node::wire::{self, Control, Hello, Request, Response, Status};

use crate::batches;
use crate::chain::Chain;
use crate::replica::messages;
use crate::target::{Target, Verdict, canonical};

pub(crate) fn target(chain: &Chain) -> Result<Target<'_>> {
    let (height, block) = (Height(2), chain.blocks[1].encoded());
    let status = Status { height, links: Signers(vec![5]), ..Status::default() };
    let controls = messages(chain)?.into_iter().map(Control::Consensus);
    let controls = controls.chain([Control::Status(status)]).map(|control| encode(&control));
    let requests = [
        Request::Block(Hash::of(b"")),
        Request::Range { from: height, count: 9 },
        Request::Epochs(1),
        Request::Manifest,
        Request::Chunk { height, from: Hash::default() },
    ];
    let snapshot = chain.store.snapshot(None)?.context("there is no snapshot")?;
    let responses = [
        Response::Block(block.clone()),
        Response::Range {
            blocks: vec![block.clone(); 2],
            proof: chain.finality(height)?.into(),
            height,
        },
        Response::Epochs(chain.store.epoch_proofs(1, 8)?),
        Response::Manifest(snapshot.manifest().clone().into()),
        Response::Chunk(vec![1; 40]),
    ];
    let transactions = encode(&("a batch", "", "of transactions"));
    let hello = encode(&Hello { version: "1.2.0-rc.1".into(), takes_transactions: true });
    let outlines =
        [batches::outline(&chain.blocks[0], false)?, batches::outline(&chain.blocks[1], true)?];
    let pieces = batches::pieces(chain, Purpose::Handover).map(|piece| piece.encode());
    let batch = Batch::encode(&chain.blocks[0].body().transactions);
    Ok(Target::default()
        .with(b'n', batches::notes(chain)?.iter().map(encode), round_trip::<Note>)
        .with(b'o', outlines.iter().map(encode), round_trip::<Outline>)
        .with(b'p', pieces, |input| {
            canonical(input, Piece::decode(&input.to_vec().into()).map(|it| it.encode().into()))
        })
        .with(b't', [batch], |input| {
            let batch = Batch::decode(input.to_vec().into());
            canonical(input, batch.map(|it| Batch::encode(it.transactions()).into()))
        })
        .with(b'c', controls, round_trip::<Control>)
        .with(b'q', requests.iter().map(encode), round_trip::<Request>)
        .with(b'r', responses.iter().map(encode), round_trip::<Response>)
        .with(b'b', chain.blocks.iter().map(|block| block.encoded().to_vec()), rebuild_block)
        .with(b'a', [transactions, hello], |input| Ok(wire::decode_any(input) > 0)))
}

fn round_trip<T: BorshSerialize + BorshDeserialize>(input: &[u8]) -> Verdict {
    canonical(input, borsh::from_slice::<T>(input).map(|value| encode(&value)))
}

fn rebuild_block(input: &[u8]) -> Verdict {
    let rebuild = |block: Block| Block::new(block.signed_header().clone(), block.body().clone());
    let block = Block::decode(input.to_vec().into()).map(rebuild);
    canonical(input, block.map(|block| block.encoded().to_vec()))
}
