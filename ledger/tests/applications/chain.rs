//! A short chain with real signatures and no node, from which to make proofs.

use std::collections::BTreeMap;

use fhs_consensus::crypto::{SecretKeys, Signer};
use fhs_consensus::{
    Approval, Block, Body, ChainState, Change, Epoch, EpochConfig, ExecutionResult, FinalityProof,
    Hash, Header, NetworkKey, Params, Phase, Qc, SystemCall, SystemTransaction, Transaction,
    Transition, Validator, Vote,
};
use fhs_genesis::{AccountKey, Allocation, Genesis};
use fhs_ledger::accounts::{Accounts, Call, Unsigned};
use fhs_ledger::proof::{ChainProof, EpochProof, StateProof, TransactionProof};
use fhs_ledger::roots::{self, BlockReceipts};
use fhs_ledger::{Application, Context, Receipt, TreeProof};

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) fn account_key(number: u8) -> AccountKey {
    AccountKey::from_seed(&[number; 32])
}

/// Validator `number` is named `node{number}`.
pub(crate) fn validator_keys(number: u8) -> SecretKeys {
    SecretKeys::from_seed(&[100 + number; 32])
}

pub(crate) fn validator(number: u8) -> Validator {
    let keys = validator_keys(number);
    Validator {
        name: format!("node{number}"),
        weight: 1,
        address: format!("127.0.0.1:{}", 7600 + 10 * u16::from(number)),
        network_key: NetworkKey(account_key(200 + number).address().0),
        proposal_key: keys.proposal_key(),
        vote_key: keys.vote_key(),
        proof_of_possession: keys.proof_of_possession(),
    }
}

/// Validators 0 to 3, and accounts 0 to 2 with 1,000 each.
pub(crate) fn genesis() -> Genesis {
    let mut genesis = Genesis::new("vectors", (0..4).map(validator).collect());
    genesis.time_us = 1_800_000_000_000_000;
    // Spelled out, so that a new default does not change the vectors.
    genesis.params = Params {
        max_block_bytes: 2 << 20,
        max_transaction_bytes: 128 << 10,
        timeout_ms: 1_000,
        max_timeout_ms: 6_000,
        heartbeat_ms: 60_000,
        max_clock_drift_ms: 10_000,
        ban_views: 1_000_000,
        evidence_views: 100_000,
        suspend_after_misses: 3,
        suspension_views: 256,
        max_suspension_views: 16_384,
        flat_fee: 0,
        byte_fee: 0,
    };
    let fund = |number| Allocation { address: account_key(number).address(), balance: 1000 };
    genesis.accounts = (0..3).map(fund).collect();
    genesis.accounts.sort();
    genesis
}

pub(crate) fn keys_of(epoch: &Epoch, index: u16) -> SecretKeys {
    validator_keys(epoch.validator(index).unwrap().name["node".len()..].parse().unwrap())
}

/// The QC of the epoch's first three validators.
pub(crate) fn certify(epoch: &Epoch, header: &Header, phase: Phase) -> Qc {
    let ballot = header.ballot(phase);
    let votes = [0, 1, 2].map(|index| Vote::sign(epoch, ballot, index, &keys_of(epoch, index)));
    Qc::aggregate(epoch, ballot, &votes.each_ref()).unwrap()
}

/// An empty child of the very next view.
pub(crate) fn child(epoch: &Epoch, parent: &Header) -> Header {
    Header {
        view: parent.view + 1,
        height: parent.height + 1,
        time_us: parent.time_us + 1000,
        parent: certify(epoch, parent, Phase::Prepare),
        system_root: Body::default().system_root(),
        transactions_root: Body::default().transactions_root(),
        transition: match parent.transition {
            Transition::None => Transition::None,
            _ => Transition::Seal,
        },
        ..parent.clone()
    }
}

/// What the epoch's validators would sign to make `header` final, whether or not they should.
pub(crate) fn finalize(epoch: &Epoch, header: &Header) -> FinalityProof {
    let child = child(epoch, header);
    let qc = certify(epoch, &child, Phase::Prepare);
    FinalityProof { headers: vec![header.clone(), child], qc }
}

/// The chain after one block.
pub(crate) struct Step {
    pub(crate) chain: ChainState,
    pub(crate) result: ExecutionResult,
    state: Map,
    /// Absent at height 0.
    block: Option<(Block, Vec<Receipt>, FinalityProof)>,
}

impl Step {
    fn new(chain: ChainState, state: Map, receipts_root: Hash) -> Self {
        let state_root = roots::state_root(tree(&state, b"").0, chain.summary().hash());
        let result = ExecutionResult { height: chain.height(), state_root, receipts_root };
        Self { chain, result, state, block: None }
    }

    pub(crate) fn block(&self) -> &Block {
        &self.block.as_ref().unwrap().0
    }

    pub(crate) fn finality(&self) -> FinalityProof {
        self.block.as_ref().unwrap().2.clone()
    }

    fn receipts(&self) -> &[Receipt] {
        &self.block.as_ref().unwrap().1
    }
}

/// One step for each height.
pub(crate) struct Chain(pub(crate) Vec<Step>);

impl Chain {
    /// Height 1 holds a transfer, an overdraft, a replay and 30 puts. Heights 3 and 5 each end an
    /// epoch, replacing every validator. Height 7 carries the result of height 6.
    pub(crate) fn sample() -> Self {
        let (genesis, mut state) = (genesis(), Map::new());
        Accounts.genesis(&genesis, &mut state);
        let receipts_root = roots::genesis_receipts_root(genesis.hash());
        let mut chain = Self(vec![Step::new(genesis.chain_state().unwrap(), state, receipts_root)]);

        let sign = |sender, nonce, call: Call<'_>| {
            let unsigned = Unsigned { nonce, expiry_us: None, call };
            unsigned.sign(&genesis.hash(), &account_key(sender)).unwrap()
        };
        let to = account_key(1).address();
        let pay = |nonce, amount| sign(0, nonce, Call::Transfer { to, amount });
        let puts =
            (0..30).map(|key| sign(1, key.into(), Call::Put { key: &[key], value: &[7; 40] }));
        chain.push(None, [pay(0, 250), pay(1, 999), pay(0, 250)].into_iter().chain(puts).collect());
        for next in [None, Some(4), None, Some(8), None, None] {
            chain.push(next, Vec::new());
        }
        chain
    }

    /// Commits a block. With `next`, it hands over to the four validators from that number on.
    fn push(&mut self, next: Option<u8>, transactions: Vec<Transaction>) {
        let last = self.0.last().unwrap();
        let (epoch, summary) = (last.chain.epoch(), last.chain.summary());
        let change = next.map(|first| {
            let next = EpochConfig {
                number: epoch.number() + 1,
                validators: (first..first + 4).map(validator).collect(),
                params: epoch.params().clone(),
            };
            let approve = |index| Approval::sign(epoch, &next, index, &keys_of(epoch, index));
            Change { approvals: (0..3).map(approve).collect(), next }
        });
        let transition =
            change.as_ref().map_or(Transition::None, |c| Transition::Change(c.next.hash()));
        let system = change.map(|change| SystemTransaction::new(SystemCall::Change(change)));
        let body = Body { system: Vec::from_iter(system), transactions };
        let header = Header {
            version: 1,
            epoch: epoch.number(),
            view: summary.view + 1,
            height: summary.height + 1,
            time_us: summary.time_us + 1000,
            author: 1,
            parent: match summary.height == epoch.anchor().height {
                true => Qc::anchor(epoch),
                false => certify(epoch, last.block().header(), Phase::Prepare),
            },
            agg_qc: None,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition,
            executed: last.result,
        };
        let (context, finality) =
            (Context::of_block(&last.chain, &header), finalize(epoch, &header));
        let block = Block::new(header.sign(epoch, &keys_of(epoch, 1)), body);

        let mut state = last.state.clone();
        let mut receipts = vec![Receipt::SUCCESS; block.body().system.len()];
        for transaction in &block.body().transactions {
            receipts.push(Accounts.execute(&context, &mut state, transaction, &mut Vec::new()));
        }
        let receipts_root = BlockReceipts::new(&block, &receipts).after(last.result.receipts_root);
        let step = Step::new(last.chain.commit(&block).unwrap(), state, receipts_root);
        self.0.push(Step { block: Some((block, receipts, finality)), ..step });
    }

    pub(crate) fn epochs(&self) -> Vec<EpochProof> {
        let proof = |step: &Step| EpochProof {
            config: step.chain.epoch().config().clone(),
            finality: step.finality(),
        };
        vec![proof(&self.0[3]), proof(&self.0[5])]
    }

    /// For a transaction at `height`, by the result for `executed`.
    pub(crate) fn transaction(
        &self,
        height: usize,
        index: u32,
        executed: usize,
    ) -> TransactionProof {
        let link = |step: &Step| BlockReceipts::new(step.block(), step.receipts());
        let later = self.0[height + 1..=executed].iter().map(link).collect();
        let (step, previous_root) = (&self.0[height], self.0[height - 1].result.receipts_root);
        let finality = self.0[executed + 1].finality();
        TransactionProof::new(step.block(), step.receipts(), index, previous_root, later, finality)
            .unwrap()
    }

    pub(crate) fn state(&self, height: usize, key: &[u8]) -> StateProof {
        let step = &self.0[height];
        StateProof {
            key: key.to_vec(),
            value: step.state.get(key).cloned(),
            path: tree(&step.state, key).1,
            summary_hash: step.chain.summary().hash(),
            finality: self.0[height + 1].finality(),
        }
    }

    pub(crate) fn summary(&self, height: usize) -> ChainProof {
        let step = &self.0[height];
        ChainProof {
            summary: step.chain.summary().clone(),
            tree_root: tree(&step.state, b"").0,
            finality: self.0[height + 1].finality(),
        }
    }
}

/// The state tree's root and the path to `key`, built from scratch as `docs/formats.md` says.
fn tree(state: &Map, key: &[u8]) -> (Hash, TreeProof) {
    let leaf = |(key, value): (&Vec<u8>, &Vec<u8>)| {
        let mut leaf = match value.len() {
            length @ ..=32 => [&Hash::of(key).0[..], &[length as u8], value].concat(),
            _ => [&Hash::of(key).0[..], &[255], &Hash::of(value).0].concat(),
        };
        leaf.resize(65, 0);
        leaf
    };
    let mut leaves: Vec<_> = state.iter().map(leaf).collect();
    leaves.sort();
    let nodes = nodes(&leaves, 0, &Hash::of(key).0);
    (Hash::of(&nodes[0]), TreeProof { nodes })
}

fn nodes(leaves: &[Vec<u8>], depth: usize, wanted: &[u8]) -> Vec<Vec<u8>> {
    if leaves.len() <= 24 {
        return vec![[vec![0], leaves.concat()].concat()];
    }
    let digit = |hash: &[u8]| [hash[depth / 2] >> 4, hash[depth / 2] & 15][depth % 2];
    let mut path = vec![vec![1]];
    for child in 0..16 {
        let dealt: Vec<_> = leaves.iter().filter(|leaf| digit(leaf) == child).cloned().collect();
        let below = nodes(&dealt, depth + 1, wanted);
        path[0].extend(Hash::of(&below[0]).0);
        path[0].push(dealt.len().min(255) as u8);
        if child == digit(wanted) {
            path.extend(below);
        }
    }
    path
}
