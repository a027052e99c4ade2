//! The bytes of all that is hashed or signed, against `docs/vectors/`.
//!
//! A difference here means that a released format has changed. To add a vector, run this with
//! `FHS_WRITE_VECTORS=1` and check that the diff only adds lines.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use fhs_consensus::crypto::Signer;
use fhs_consensus::{
    AggQc, Approval, Block, Body, Hash, Header, NewView, Phase, ProposalKey, ProposalSignature,
    SystemCall, SystemTransaction, View, Vote, VoteKey, VoteSignature, encode, merkle,
};
use fhs_genesis::Genesis;
use fhs_ledger::accounts::{self, Call, Unsigned};
use fhs_ledger::proof::{Proof, ProofBundle};
use fhs_ledger::{Receipt, Rejection};

use crate::chain::{Chain, account_key, certify, genesis, keys_of, validator_keys};
use crate::proofs::double_vote;

#[derive(Default)]
struct Vectors(BTreeMap<String, String>);

impl Vectors {
    fn add(&mut self, name: &str, bytes: impl AsRef<[u8]>) {
        assert!(self.0.insert(name.into(), const_hex::encode(bytes)).is_none(), "{name} twice");
    }

    /// Adds what validator 1 is asked to sign during `sign`, and its signature.
    fn add_signed(&mut self, name: &str, sign: impl FnOnce(&dyn Signer)) {
        let recorder = Recorder::default();
        sign(&recorder);
        let (message, signature) = recorder.0.into_inner().unwrap();
        self.add(&format!("{name}.message"), message.0);
        self.add(&format!("{name}.signature"), signature);
    }
}

#[derive(Default)]
struct Recorder(Mutex<(Hash, Vec<u8>)>);

impl Signer for Recorder {
    fn proposal_key(&self) -> ProposalKey {
        validator_keys(1).proposal_key()
    }

    fn vote_key(&self) -> VoteKey {
        validator_keys(1).vote_key()
    }

    fn sign_proposal(&self, message: &Hash) -> ProposalSignature {
        let signature = validator_keys(1).sign_proposal(message);
        *self.0.lock().unwrap() = (*message, signature.0.into());
        signature
    }

    fn sign_vote(&self, message: &Hash) -> VoteSignature {
        let signature = validator_keys(1).sign_vote(message);
        *self.0.lock().unwrap() = (*message, signature.0.into());
        signature
    }
}

fn add_accounts(vectors: &mut Vectors, chain: &Chain) {
    let (genesis_hash, sender, to) = (genesis().hash(), account_key(0), account_key(1).address());
    vectors.add("genesis.hash", genesis_hash.0);
    vectors.add("account0.public_key", sender.address().0);
    vectors.add("account1.public_key", to.0);
    let transactions = [
        ("transfer", 0, None, Call::Transfer { to, amount: 250 }),
        ("put", 1, Some(1_900_000_000_000_000), Call::Put { key: b"colour", value: b"green" }),
        ("delete", 2, None, Call::Delete { key: b"colour" }),
    ];
    for (name, nonce, expiry_us, call) in transactions {
        let signed = Unsigned { nonce, expiry_us, call }.sign(&genesis_hash, &sender).unwrap();
        vectors.add(&format!("{name}.bytes"), signed.bytes());
        vectors.add(&format!("{name}.hash"), signed.hash().0);
    }
    let account = chain.state(1, &accounts::account_key(&sender.address()));
    vectors.add("state.account_key", account.key);
    vectors.add("state.account_value", account.value.unwrap());
    vectors.add("state.record_key", accounts::record_key(&sender.address(), b"colour"));
    vectors.add("state.burned_key", accounts::BURNED_KEY);

    vectors.add("receipt.success", encode(&Receipt::Success { fee: 3 }));
    let reason = Rejection::Overdraft { cost: 2, balance: 1 };
    vectors.add("receipt.failed", encode(&Receipt::Failed { fee: 3, reason }));
    let rejections = [
        Rejection::Malformed,
        Rejection::UnknownVersion { found: 2 },
        Rejection::Oversized { size: 2, limit: 1 },
        Rejection::WrongChain,
        Rejection::BadSignature,
        Rejection::WeakKey,
        Rejection::Expired { expiry_us: 1 },
        Rejection::UnknownSender,
        Rejection::UsedNonce { nonce: 1, next: 2 },
        Rejection::NonceGap { nonce: 2, next: 1 },
        Rejection::Overdraft { cost: 2, balance: 1 },
        Rejection::Overflow,
        Rejection::Duplicate,
        Rejection::custom(7, "no"),
    ];
    for reason in rejections {
        vectors
            .add(&format!("receipt.no_effect.{}", reason.name()), encode(&Receipt::from(reason)));
    }
}

fn add_consensus(vectors: &mut Vectors, chain: &Chain) {
    for length in [0, 1, 5] {
        let root = merkle::root((0..length).map(|number| Hash::of(&[number])));
        vectors.add(&format!("list{length}.root"), root.0);
    }
    let (epoch, next) = (chain.0[0].chain.epoch(), chain.0[3].chain.epoch().config());
    vectors.add("epoch0.bytes", encode(epoch.config()));
    vectors.add("epoch0.hash", epoch.config().hash().0);

    let header = chain.0[2].block().header();
    vectors.add("header2.bytes", encode(header));
    vectors.add("header2.hash", header.hash().0);
    vectors.add_signed("proposal", |keys| drop(header.clone().sign(epoch, keys)));
    for (name, phase) in [("vote", Phase::Prepare), ("precommit", Phase::Precommit)] {
        vectors.add_signed(name, |keys| _ = Vote::sign(epoch, header.ballot(phase), 1, keys));
    }
    vectors.add("qc2.bytes", encode(&certify(epoch, header, Phase::Prepare)));
    vectors.add_signed("newview", |keys| _ = NewView::sign(epoch, View(3), View(2), keys));
    vectors.add_signed("approval", |keys| _ = Approval::sign(epoch, next, 1, keys));

    let parts = [(0, View(1)), (1, View(2)), (3, View(2))].map(|(index, claim)| {
        (index, (claim, NewView::sign(epoch, View(3), claim, &keys_of(epoch, index))))
    });
    let agg_qc = AggQc::aggregate(epoch, View(3), &parts.into());
    let transactions = chain.0[1].block().body().transactions[..1].to_vec();
    let body = Body { system: Vec::new(), transactions };
    let after_failure = Header {
        view: View(4),
        agg_qc,
        transactions_root: body.transactions_root(),
        ..crate::chain::child(epoch, header)
    };
    after_failure.verify_justification(epoch).unwrap();
    let block = Block::new(after_failure.sign(epoch, &keys_of(epoch, 1)), body);
    vectors.add("block_with_agg_qc.bytes", block.encoded());
    vectors.add("block_with_agg_qc.hash", block.hash().0);

    vectors.add("change.bytes", chain.0[3].block().body().system[0].transaction().bytes());
    let ban = SystemTransaction::new(SystemCall::Ban(double_vote(chain)));
    vectors.add("ban.bytes", ban.transaction().bytes());
    // A ban gives the summary a listing and a record.
    let (before, empty) = (&chain.0[3].chain, chain.0[4].block());
    let body = Body { system: vec![ban], transactions: Vec::new() };
    let header = Header { system_root: body.system_root(), ..empty.header().clone() };
    let block = Block::new(header.sign(before.epoch(), &keys_of(before.epoch(), 1)), body);
    let banned = before.commit(&block).unwrap();
    vectors.add("summary_with_ban.bytes", encode(banned.summary()));
    vectors.add("summary_with_ban.hash", banned.summary().hash().0);
}

fn add_proofs(vectors: &mut Vectors, chain: &Chain) {
    for (height, step) in chain.0[..2].iter().enumerate() {
        vectors.add(&format!("result{height}.tree_root"), chain.summary(height).tree_root.0);
        vectors.add(&format!("result{height}.state_root"), step.result.state_root.0);
        vectors.add(&format!("result{height}.receipts_root"), step.result.receipts_root.0);
    }
    let account = |number| accounts::account_key(&account_key(number).address());
    let proofs = [
        ("block", Proof::Block(chain.0[2].finality())),
        ("transaction", Proof::Transaction(chain.transaction(1, 0, 2))),
        ("presence", Proof::State(chain.state(1, &account(0)))),
        ("absence", Proof::State(chain.state(1, &account(9)))),
        ("chain", Proof::Chain(chain.summary(1))),
        ("epoch", Proof::Epoch(chain.epochs().remove(0))),
    ];
    for (name, proof) in proofs {
        vectors.add(&format!("proof.{name}"), proof.encode());
    }
    let (epochs, proof) = (chain.epochs(), Proof::Evidence(double_vote(chain)));
    vectors.add(
        "bundle.evidence",
        ProofBundle { genesis_hash: genesis().hash(), epochs, proof }.encode(),
    );
}

fn docs(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name)
}

#[test]
fn no_format_has_changed() {
    let (chain, mut vectors) = (Chain::sample(), Vectors::default());
    add_accounts(&mut vectors, &chain);
    add_consensus(&mut vectors, &chain);
    add_proofs(&mut vectors, &chain);
    let (vectors_file, genesis_file) = (docs("vectors/vectors.json"), docs("vectors/genesis.json"));
    if std::env::var_os("FHS_WRITE_VECTORS").is_some() {
        fs::write(&vectors_file, serde_json::to_string_pretty(&vectors.0).unwrap() + "\n").unwrap();
        fs::write(&genesis_file, serde_json::to_string_pretty(&genesis()).unwrap() + "\n").unwrap();
    }

    assert_eq!(Genesis::read(genesis_file).unwrap(), genesis());
    let saved: BTreeMap<String, String> =
        serde_json::from_slice(&fs::read(vectors_file).unwrap()).unwrap();
    assert!(saved.keys().eq(vectors.0.keys()), "the list of vectors differs");
    for (name, value) in &vectors.0 {
        assert_eq!(*value, saved[name], "{name}");
    }
}

#[test]
fn the_formats_page_quotes_only_true_vectors() {
    let page = fs::read_to_string(docs("formats.md")).unwrap();
    let vectors = fs::read_to_string(docs("vectors/vectors.json")).unwrap();
    let runs = page.split(|c: char| !c.is_ascii_hexdigit());
    let quoted: Vec<_> = runs.filter(|run| run.len() >= 16).collect();
    assert!(quoted.len() > 10);
    for hex in quoted {
        assert!(vectors.contains(hex), "{hex} is in no vector");
    }
}

/// The vectors come from a plain rebuild of the tree, so this ties the real executor to them.
#[cfg(feature = "store")]
#[test]
fn the_executor_reaches_the_same_results() {
    use std::sync::Arc;

    use fhs_consensus::{Commit, Committed};
    use fhs_ledger::{Executor, Store};

    let (chain, directory) = (Chain::sample(), tempfile::tempdir().unwrap());
    let application = Arc::new(accounts::Accounts);
    let store =
        Store::open(directory.path(), &genesis(), &*application, Default::default()).unwrap();
    let executor = Executor::new(store.clone(), application);
    for step in &chain.0[1..] {
        let block = Committed { block: Arc::new(step.block().clone()), state: step.chain.clone() };
        executor
            .commit(&Commit { blocks: vec![block], proof: step.finality() }, |it| {
                vec![false; it.len()]
            })
            .unwrap();
    }
    for step in &chain.0 {
        assert_eq!(store.result(step.result.height).unwrap(), Some(step.result));
    }
}
