//! Byzantine validators. They collude, and overhear everything, but hold only their own keys.

mod ambush;
mod batches;
mod schemes;
mod tactics;

use std::collections::BTreeMap;
use std::sync::Arc;

use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{
    AggQc, Ballot, Block, Body, ChainState, Epoch, Hash, Header, Message, NetworkKey, NewView,
    Phase, Qc, Round, ValidatorIndex, View, Vote, VoteSignature,
};

pub(crate) use self::ambush::ambush;
#[cfg(test)]
pub(crate) use self::schemes::Junk;
use crate::network::NodeId;
use crate::world::{Packet, World};

/// Each signer's claim and signature for one view given up on.
pub(crate) type Claims = BTreeMap<ValidatorIndex, (View, VoteSignature)>;

/// All that has been sent so far.
pub(crate) struct Adversary {
    is_listening: bool,
    epochs: Vec<Arc<Epoch>>,
    pub(crate) blocks: BTreeMap<Hash, Arc<Block>>,
    pub(crate) votes: BTreeMap<(Round, Phase, Hash), BTreeMap<ValidatorIndex, Vote>>,
    pub(crate) claims: BTreeMap<Round, Claims>,
    pub(crate) qcs: BTreeMap<Round, Qc>,
    agg_qcs: BTreeMap<Round, AggQc>,
    packets: Vec<Packet>,
    /// The last view in which the idle primary was passed over.
    whispered_in: View,
}

/// A node's place and keys in one epoch.
pub(crate) struct Seat {
    pub(crate) index: ValidatorIndex,
    pub(crate) keys: SharedSigner,
}

impl Adversary {
    pub(crate) fn new(genesis: &ChainState, is_listening: bool) -> Self {
        let mut adversary = Self {
            is_listening,
            epochs: Vec::new(),
            blocks: BTreeMap::new(),
            votes: BTreeMap::new(),
            claims: BTreeMap::new(),
            qcs: BTreeMap::new(),
            agg_qcs: BTreeMap::new(),
            packets: Vec::new(),
            whispered_in: View(0),
        };
        adversary.learn_epoch(genesis.epoch());
        adversary
    }

    pub(crate) fn learn_epoch(&mut self, epoch: &Arc<Epoch>) {
        if epoch.number() == self.epochs.len() as u64 {
            self.epochs.push(epoch.clone());
            let anchor = Qc::anchor(epoch);
            self.qcs.insert(anchor.ballot.round(), anchor);
        }
    }

    fn epoch(&self, number: u64) -> Option<Arc<Epoch>> {
        self.epochs.get(number as usize).cloned()
    }

    pub(crate) fn overhear(&mut self, from: NetworkKey, packet: &Packet) {
        if !self.is_listening {
            return;
        }
        match packet {
            Packet::Proposal(block) => {
                let header = block.header();
                self.qcs.entry(header.parent.ballot.round()).or_insert(header.parent.clone());
                if let Some(agg_qc) = &header.agg_qc {
                    let round = Round { epoch: header.epoch, view: agg_qc.view };
                    self.agg_qcs.entry(round).or_insert(agg_qc.clone());
                }
                self.blocks.insert(block.hash(), block.clone());
            }
            Packet::Message(Message::Vote(vote)) => {
                let key = (vote.ballot.round(), vote.ballot.phase, vote.ballot.block);
                self.votes.entry(key).or_default().insert(vote.signer, vote.clone());
            }
            Packet::Message(Message::NewView(sent)) => {
                let round = Round { epoch: sent.high_qc.ballot.epoch, view: sent.view };
                if let Some(signer) = self.epoch(round.epoch).and_then(|e| e.index_of(&from)) {
                    let claim = (sent.high_qc.view(), sent.signature);
                    self.claims.entry(round).or_default().insert(signer, claim);
                }
            }
            Packet::Message(_) => {}
            _ => return,
        }
        self.packets.push(packet.clone());
    }
}

fn is_quorum(epoch: &Epoch, signers: impl Iterator<Item = ValidatorIndex>) -> bool {
    signers.map(|index| epoch.validators()[usize::from(index)].weight).sum::<u64>()
        >= epoch.quorum()
}

/// What the Byzantine validators can make out of what they have overheard and their own keys.
impl World {
    pub(crate) fn seat(&self, id: NodeId, epoch: &Epoch) -> Option<Seat> {
        let index = epoch.index_of(&self.nodes[id].identity)?;
        let vote_key = epoch.validator(index).ok()?.vote_key;
        let keys = self.nodes[id].signers.iter().find(|keys| keys.vote_key() == vote_key)?;
        Some(Seat { index, keys: keys.clone() })
    }

    fn accomplices<'a>(&'a self, epoch: &'a Epoch) -> impl Iterator<Item = Seat> + 'a {
        self.setup.byzantine.iter().filter_map(|&id| self.seat(id, epoch))
    }

    /// A QC on `ballot`, if the honest votes for it and the Byzantine ones make a quorum.
    pub(crate) fn gather_qc(
        &self,
        epoch: &Epoch,
        ballot: Ballot,
        unsent: Option<Vote>,
    ) -> Option<Qc> {
        let cast = self.adversary.votes.get(&(ballot.round(), ballot.phase, ballot.block));
        let mut votes = cast.cloned().unwrap_or_default();
        votes.extend(unsent.map(|vote| (vote.signer, vote)));
        for Seat { index, keys } in self.accomplices(epoch) {
            votes.insert(index, Vote::sign(epoch, ballot, index, &*keys));
        }
        let is_enough = is_quorum(epoch, votes.keys().copied());
        is_enough.then(|| Qc::aggregate(epoch, ballot, &votes.values().collect::<Vec<_>>()))?
    }

    /// The AggQC for `view` with the lowest claims that a quorum can be found for. The Byzantine
    /// validators claim to know no QC at all.
    pub(crate) fn gather_agg_qc(&self, epoch: &Epoch, view: View) -> Option<AggQc> {
        let round = Round { epoch: epoch.number(), view };
        let mut heard = self.adversary.claims.get(&round).cloned().unwrap_or_default();
        let lowest = epoch.anchor().view;
        for Seat { index, keys } in self.accomplices(epoch) {
            heard.insert(index, (lowest, NewView::sign(epoch, view, lowest, &*keys)));
        }
        let mut heard: Vec<_> = heard.into_iter().collect();
        heard.sort_by_key(|&(_, (claim, _))| claim);
        let mut chosen = Claims::new();
        for (signer, claim) in heard {
            chosen.insert(signer, claim);
            if is_quorum(epoch, chosen.keys().copied()) {
                return AggQc::aggregate(epoch, view, &chosen);
            }
        }
        None
    }

    /// The header of a child of `parent` by `author`, which is valid if its certificates justify it.
    pub(crate) fn draft(
        &self,
        epoch: &Epoch,
        author: ValidatorIndex,
        view: View,
        (parent, agg_qc): (Qc, Option<AggQc>),
    ) -> Header {
        let (height, time_us, executed) = match self.adversary.blocks.get(&parent.block()) {
            Some(block) => (block.height(), block.header().time_us, block.header().executed),
            None => {
                let genesis = crate::world::Database::new(self.genesis.clone());
                (self.genesis.height(), self.genesis.summary().time_us, genesis.last().result)
            }
        };
        Header {
            version: fhs_consensus::limits::PROTOCOL_VERSION,
            epoch: epoch.number(),
            view,
            height: height + 1,
            time_us: time_us + 1,
            author,
            parent,
            agg_qc,
            system_root: Hash::default(),
            transactions_root: Hash::default(),
            transition: fhs_consensus::Transition::None,
            executed,
        }
    }

    /// Gives `header` a body like no other, and signs it.
    pub(crate) fn forge(&mut self, epoch: &Epoch, seat: &Seat, mut header: Header) -> Arc<Block> {
        let body = Body { system: Vec::new(), transactions: vec![self.new_transaction()] };
        header.system_root = body.system_root();
        header.transactions_root = body.transactions_root();
        header.transition = fhs_consensus::Transition::None;
        Arc::new(Block::new(header.sign(epoch, &*seat.keys), body))
    }
}
