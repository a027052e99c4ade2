//! A short chain with one of everything, from which the samples come. It is the same in every run.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use fhs_consensus::crypto::{SecretKeys, SharedSigner};
use fhs_consensus::limits::PROTOCOL_VERSION;
use fhs_consensus::{
    AggQc, Approval, Ballot, Block, Body, ChainState, Change, Commit, Committed, Epoch,
    EpochConfig, Evidence, FinalityProof, Header, Height, NewView, Phase, Qc, Spec, Startup,
    SystemCall, SystemTransaction, Transaction, Transition, ValidatorIndex, View, Vote,
};
use fhs_genesis::{AccountKey, Address, Allocation, Genesis, NetworkSecret, ValidatorSecret};
use fhs_ledger::accounts::{Accounts, Call};
use fhs_ledger::store::Options;
use fhs_ledger::{Executor, LightClient, Store};
use fhs_testkit::Wallet;
use tempfile::TempDir;

use crate::remembering::RememberingScheme;

const QUORUM: [ValidatorIndex; 3] = [0, 1, 3];

pub(crate) struct Chain {
    pub(crate) genesis: Genesis,
    pub(crate) store: Arc<Store>,
    pub(crate) keys: Vec<Arc<SecretKeys>>,
    pub(crate) first_epoch: Arc<Epoch>,
    pub(crate) blocks: Vec<Arc<Block>>,
    pub(crate) evidence: Vec<Evidence>,
    /// It knows every epoch.
    pub(crate) client: LightClient,
    _directory: TempDir,
}

fn remembering(genesis: &Genesis, epoch: &Epoch) -> Result<Arc<Epoch>> {
    let (rotation, scheme) = (Arc::new(genesis.rotation), Arc::new(RememberingScheme));
    let spec = Spec::simulated(genesis.hash(), genesis.protocol, rotation, scheme);
    Ok(Arc::new(Epoch::new(spec, epoch.config().clone(), epoch.anchor())?))
}

impl Chain {
    /// Of the key of the one account in genesis.
    pub(crate) const FUNDED_SEED: [u8; 32] = [9; 32];

    pub(crate) fn build() -> Result<Self> {
        let secrets = [1, 2, 3, 4].map(|seed| ValidatorSecret::from_seed(&[seed; 32]));
        let entries = (0..).zip(&secrets).map(|(index, secret)| {
            let network_key = NetworkSecret::from_seed(&[100 + index; 32]).network_key();
            secret.entry(&format!("node{index}"), &format!("127.0.0.1:76{index}0"), network_key)
        });
        let (mut genesis, key) =
            (Genesis::new("fuzz", entries.collect()), AccountKey::from_seed(&Self::FUNDED_SEED));
        genesis.params.flat_fee = 1;
        genesis.accounts = vec![Allocation { address: key.address(), balance: 1 << 100 }];
        let (directory, wallet) =
            (TempDir::with_prefix("fhs-fuzz-")?, Wallet::new(key, genesis.hash()));
        let first_epoch = genesis.chain_state()?.epoch().clone();
        let mut chain = Self {
            store: Store::open(directory.path(), &genesis, &Accounts, Options::default())?,
            keys: secrets.iter().map(ValidatorSecret::signer).collect(),
            client: LightClient::new(remembering(&genesis, &first_epoch)?),
            blocks: Vec::new(),
            evidence: Vec::new(),
            genesis,
            first_epoch,
            _directory: directory,
        };

        let transfers = (0..3).map(|seed| wallet.transfer(Address([seed; 32]), 5));
        let mut transactions: Vec<_> = transfers.collect();
        transactions.push(wallet.put(b"key", &[7; 100]));
        transactions.push(wallet.sign(4, Call::Delete { key: b"other" }));
        chain.append(1, Vec::new(), transactions)?;
        chain.evidence = chain.offences();
        chain.append(2, vec![SystemCall::Ban(chain.evidence[0].clone())], Vec::new())?;
        chain.append(1, Vec::new(), Vec::new())?;
        chain.append(1, vec![SystemCall::Change(chain.change())], Vec::new())?;
        // Enough accounts for the state tree to branch.
        let many = (5..60).map(|nonce| wallet.transfer_at(nonce, Address([nonce as u8; 32]), 1));
        chain.append(1, Vec::new(), many.collect())?;
        (0..3).try_for_each(|_| chain.append(1, Vec::new(), Vec::new()))?;
        for proof in chain.store.epoch_proofs(1, 8)? {
            chain.client.advance(&proof)?;
        }
        Ok(chain)
    }

    /// The state at block 0, with a keyring that checks no signature twice.
    pub(crate) fn remembering_genesis(&self) -> Result<ChainState> {
        let epoch = remembering(&self.genesis, &self.first_epoch)?;
        Ok(ChainState::genesis(epoch, self.genesis.time_us))
    }

    /// The first validator, at genesis.
    pub(crate) fn startup(&self, genesis: &ChainState, keys: &SharedSigner) -> Startup {
        Startup {
            identity: self.genesis.validators[0].network_key,
            signers: vec![keys.clone()].into(),
            committed: genesis.clone(),
            proof: None,
            results: self.store.result(Height(0)).ok().flatten().into_iter().collect(),
            tree: Vec::new(),
            safety: <_>::default(),
            pending: Vec::new(),
        }
    }

    pub(crate) fn vote(&self, epoch: &Epoch, ballot: Ballot, signer: ValidatorIndex) -> Vote {
        Vote::sign(epoch, ballot, signer, &*self.keys[usize::from(signer)])
    }

    pub(crate) fn qc(&self, epoch: &Epoch, header: &Header) -> Qc {
        let ballot = header.ballot(Phase::Prepare);
        let votes = QUORUM.map(|signer| self.vote(epoch, ballot, signer));
        Qc::aggregate(epoch, ballot, &votes.each_ref()).expect("the votes are well formed")
    }

    fn agg_qc(&self, epoch: &Epoch, view: View, claim: View) -> Option<AggQc> {
        let sign =
            |signer: u16| NewView::sign(epoch, view, claim, &*self.keys[usize::from(signer)]);
        AggQc::aggregate(epoch, view, &BTreeMap::from(QUORUM.map(|by| (by, (claim, sign(by))))))
    }

    /// One offence of each kind, against the first block.
    fn offences(&self) -> Vec<Evidence> {
        let (epoch, honest) = (&self.first_epoch, self.blocks[0].signed_header());
        let sign =
            |header: Header| header.sign(epoch, &*self.keys[usize::from(honest.header.author)]);
        let twin = sign(Header { time_us: 999, ..honest.header.clone() });
        let [a, b] =
            [honest, &twin].map(|one| self.vote(epoch, one.header.ballot(Phase::Prepare), 2));
        let leap = sign(Header { view: View(9), ..honest.header.clone() });
        vec![
            Evidence::double_vote(a, b),
            Evidence::equivocation(honest.clone(), twin),
            Evidence::UnjustifiedProposal(leap.into()),
        ]
    }

    pub(crate) fn change(&self) -> Change {
        let mut next = EpochConfig { number: 1, ..self.first_epoch.config().clone() };
        next.validators[0].weight = 2;
        let approve =
            |by: u16| Approval::sign(&self.first_epoch, &next, by, &*self.keys[usize::from(by)]);
        Change { approvals: QUORUM.map(approve).into(), next }
    }

    /// Commits a block `views` after the last.
    fn append(
        &mut self,
        views: u64,
        calls: Vec<SystemCall>,
        transactions: Vec<Transaction>,
    ) -> Result<()> {
        let state = self.store.chain();
        let (epoch, tip) = (state.epoch(), state.summary());
        let body =
            Body { system: calls.into_iter().map(SystemTransaction::new).collect(), transactions };
        let change = body.system.last().and_then(SystemTransaction::change);
        let parent = self.blocks.last().filter(|block| block.header().epoch == epoch.number());
        let view = tip.view + views;
        let header = Header {
            version: PROTOCOL_VERSION,
            epoch: epoch.number(),
            view,
            height: tip.height + 1,
            time_us: tip.time_us + 1000,
            author: state.primary(view),
            parent: parent
                .map_or_else(|| Qc::anchor(epoch), |block| self.qc(epoch, block.header())),
            agg_qc: self.agg_qc(epoch, View(view.0 - 1), tip.view).filter(|_| views > 1),
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition: change.map_or(Transition::None, |one| Transition::Change(one.next.hash())),
            executed: self.store.result(tip.settled_height)?.context("a result is missing")?,
        };
        let (view, height, parent) = (view + 1, header.height + 1, self.qc(epoch, &header));
        let child = Header { view, height, parent, agg_qc: None, ..header.clone() };
        let proof =
            FinalityProof { qc: self.qc(epoch, &child), headers: vec![header.clone(), child] };
        let keys = &*self.keys[usize::from(header.author)];
        let block = Arc::new(Block::new(header.sign(epoch, keys), body));
        let blocks = vec![Committed { state: state.commit(&block)?, block: block.clone() }];
        let executor = Executor::new(self.store.clone(), Arc::new(Accounts));
        executor.commit(&Commit { blocks, proof }, |it| vec![false; it.len()])?;
        self.blocks.push(block);
        Ok(())
    }

    pub(crate) fn finality(&self, height: Height) -> Result<FinalityProof> {
        self.store.finality_proof(height)?.context("a finality proof is missing")
    }
}
