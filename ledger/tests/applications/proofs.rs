//! The light client accepts each honest proof, and nothing made from one.

use fhs_consensus::{
    Evidence, ExecutionResult, FinalityProof, Hash, Header, Height, Invalid, Phase, Qc, Transition,
    Vote,
};
use fhs_ledger::proof::{EpochProof, Proof, ProofBundle, ProofError};
use fhs_ledger::{LightClient, Receipt, Rejection, accounts};
use rand::RngExt;

use crate::chain::{Chain, account_key, certify, child, finalize, keys_of, validator};

fn fresh(chain: &Chain) -> LightClient {
    LightClient::new(chain.0[0].chain.epoch().clone())
}

fn advanced(chain: &Chain) -> LightClient {
    let mut client = fresh(chain);
    for proof in chain.epochs() {
        client.advance(&proof).unwrap();
    }
    client
}

fn account(number: u8) -> [u8; 33] {
    accounts::account_key(&account_key(number).address())
}

/// Validator 1 of epoch 1 votes for two blocks.
pub(crate) fn double_vote(chain: &Chain) -> Evidence {
    let (epoch, header) = (chain.0[3].chain.epoch(), chain.0[4].block().header());
    let twin = Header { time_us: header.time_us + 1, ..header.clone() };
    let vote = |h: &Header| Vote::sign(epoch, h.ballot(Phase::Prepare), 1, &keys_of(epoch, 1));
    Evidence::double_vote(vote(header), vote(&twin))
}

/// Checks `proof` as the answer to the question that `honest` answers.
fn check(client: &LightClient, proof: &Proof, honest: &Proof) -> Result<(), ProofError> {
    match (proof, honest) {
        (Proof::Block(proof), Proof::Block(_)) => client.verify_block(proof).map(drop),
        (Proof::Transaction(proof), Proof::Transaction(honest)) => {
            client.verify_transaction(proof, honest.transaction).map(drop)
        }
        (Proof::State(proof), Proof::State(honest)) => {
            client.verify_state(proof, &honest.key).map(drop)
        }
        (Proof::Chain(proof), Proof::Chain(_)) => client.verify_chain(proof).map(drop),
        (Proof::Epoch(proof), Proof::Epoch(_)) => client.verify_epoch(proof).map(drop),
        (Proof::Evidence(proof), Proof::Evidence(_)) => client.verify_evidence(proof).map(drop),
        _ => Err(ProofError::OtherSubject { what: "kind of fact" }),
    }
}

fn assert_no_byte_can_change(make: impl Fn(&Chain) -> Proof) {
    let (chain, mut rng) = (Chain::sample(), crate::seeded());
    let (client, honest) = (advanced(&chain), make(&chain));
    let verdict = |bytes: &[u8]| check(&client, &Proof::decode(bytes)?, &honest);
    let bytes = honest.encode();
    assert_eq!(Proof::decode(&bytes).as_ref(), Ok(&honest));
    assert_eq!(verdict(&bytes), Ok(()));
    assert!(verdict(&[&bytes[..], &[0]].concat()).is_err());
    for position in 0..bytes.len() {
        let mut altered = bytes.clone();
        altered[position] ^= 1 << rng.random_range(0..8);
        assert!(verdict(&altered).is_err(), "byte {position} of {} can change", bytes.len());
        assert!(verdict(&bytes[..position]).is_err(), "it can be cut to {position} bytes");
    }
}

#[test]
fn no_byte_of_a_block_proof_can_change() {
    assert_no_byte_can_change(|chain| Proof::Block(chain.0[4].finality()));
}

#[test]
fn no_byte_of_a_transaction_proof_can_change() {
    assert_no_byte_can_change(|chain| Proof::Transaction(chain.transaction(1, 1, 3)));
}

#[test]
fn no_byte_of_a_presence_proof_can_change() {
    assert_no_byte_can_change(|chain| Proof::State(chain.state(6, &account(1))));
}

#[test]
fn no_byte_of_an_absence_proof_can_change() {
    assert_no_byte_can_change(|chain| Proof::State(chain.state(6, &account(9))));
}

#[test]
fn no_byte_of_a_chain_proof_can_change() {
    assert_no_byte_can_change(|chain| Proof::Chain(chain.summary(6)));
}

#[test]
fn no_byte_of_an_epoch_proof_can_change() {
    assert_no_byte_can_change(|chain| Proof::Epoch(chain.epochs().remove(1)));
}

#[test]
fn no_byte_of_evidence_can_change() {
    assert_no_byte_can_change(|chain| Proof::Evidence(double_vote(chain)));
}

#[test]
fn proofs_show_what_the_chain_holds() {
    let chain = Chain::sample();
    let client = advanced(&chain);
    let overdraft = Rejection::Overdraft { cost: 999, balance: 750 };
    let receipts = [
        (1, 0, Receipt::SUCCESS),
        (1, 1, Receipt::Failed { fee: 0, reason: overdraft }),
        (1, 2, Rejection::UsedNonce { nonce: 0, next: 2 }.into()),
        (3, 0, Receipt::SUCCESS),
    ];
    for (height, index, receipt) in receipts {
        for executed in height..=6 {
            let proof = chain.transaction(height, index, executed);
            let proved = client.verify_transaction(&proof, proof.transaction);
            assert_eq!((proved, &proof.receipt), (Ok(Height(height as u64)), &receipt));
        }
    }
    for (height, balance) in [(0, 1000), (6, 1250)] {
        let proof = chain.state(height, &account(1));
        assert_eq!(client.verify_state(&proof, &account(1)).unwrap().height.0, height as u64);
        assert_eq!(accounts::decode_account(&proof.value.unwrap()).unwrap().balance, balance);
    }
    assert_eq!(client.verify_evidence(&double_vote(&chain)).unwrap().name, "node5");
}

#[test]
fn presence_and_absence_cannot_be_swapped() {
    let chain = Chain::sample();
    let client = advanced(&chain);
    let (mut present, mut absent) = (chain.state(6, &account(1)), chain.state(6, &account(9)));
    assert!(client.verify_state(&absent, &account(1)).is_err());
    std::mem::swap(&mut present.value, &mut absent.value);
    for proof in [present, absent] {
        let refusal = ProofError::RootMismatch { root: "state" };
        assert_eq!(client.verify_state(&proof, &proof.key), Err(refusal));
    }
}

#[test]
fn epochs_are_followed_in_order_and_only_as_announced() {
    let chain = Chain::sample();
    let (mut client, epochs) = (fresh(&chain), chain.epochs());
    let unknown = ProofError::UnknownEpoch { epoch: 2, first: 0, last: 0 };
    assert_eq!(client.verify_block(&chain.0[6].finality()), Err(unknown));
    assert!(client.advance(&epochs[1]).is_err());

    let mut usurped = epochs[0].clone();
    usurped.config.validators[0] = validator(20);
    let unannounced = EpochProof { finality: chain.0[2].finality(), ..epochs[0].clone() };
    for proof in [usurped, unannounced] {
        assert_eq!(client.advance(&proof).unwrap_err(), ProofError::NotAnnounced { epoch: 1 });
    }
    assert_eq!(client.advance(&epochs[0]).unwrap().id(), chain.0[3].chain.epoch().id());
    assert!(client.advance(&epochs[0]).is_err());
    assert_eq!(client.advance(&epochs[1]).unwrap().id(), chain.0[7].chain.epoch().id());
}

#[test]
fn a_seal_is_never_final() {
    let chain = Chain::sample();
    let old = chain.0[0].chain.epoch();
    let seal = child(old, chain.0[3].block().header());
    assert_eq!(seal.transition, Transition::Seal);
    for client in [fresh(&chain), advanced(&chain)] {
        assert_eq!(client.verify_block(&finalize(old, &seal)), Err(Invalid::NotFinal.into()));
    }
}

#[test]
fn an_epochs_keys_count_only_for_its_own_heights() {
    let chain = Chain::sample();
    let (client, retired) = (advanced(&chain), chain.0[3].chain.epoch());
    // Epoch 1 made heights 4 and 5. A rival for its last block is no better than a later one.
    for height in [2, 3, 5, 6, 1000].map(Height) {
        let forged = Header { height, ..chain.0[4].block().header().clone() };
        let refusal = ProofError::OutsideEpoch { epoch: 1, height };
        assert_eq!(client.verify_block(&finalize(retired, &forged)), Err(refusal));
    }
    // Nor may a header at one of its heights speak of a later state, time or set.
    let own = chain.0[4].block().header();
    let executed = ExecutionResult { height: Height(1000), ..own.executed };
    for forged in [
        Header { executed, ..own.clone() },
        Header { time_us: 2 * own.time_us, ..own.clone() },
        Header { transition: Transition::Change(Hash::default()), ..own.clone() },
    ] {
        let refusal = ProofError::OutsideEpoch { epoch: 1, height: own.height };
        assert_eq!(client.verify_block(&finalize(retired, &forged)), Err(refusal));
    }
    let relabelled = finalize(retired, &Header { epoch: 2, ..chain.0[7].block().header().clone() });
    assert_eq!(client.verify_block(&relabelled), Err(Invalid::Signature { what: "QC" }.into()));
    assert!(chain.0[1..].iter().all(|step| client.verify_block(&step.finality()).is_ok()));
}

#[test]
fn a_certified_block_is_not_yet_final() {
    let chain = Chain::sample();
    let (client, epoch, header) =
        (fresh(&chain), chain.0[0].chain.epoch(), chain.0[1].block().header());
    let late = Header { view: header.view + 2, ..child(epoch, header) };
    let cases = [
        (vec![header.clone()], certify(epoch, header, Phase::Prepare)),
        (vec![header.clone()], certify(epoch, header, Phase::Precommit)),
        (vec![header.clone(), late.clone()], certify(epoch, &late, Phase::Prepare)),
        (vec![], Qc::anchor(epoch)),
    ];
    for (headers, qc) in cases {
        assert!(client.verify_block(&FinalityProof { headers, qc }).is_err());
    }
}

#[test]
fn a_checkpoint_stands_in_for_the_epochs_before_it() {
    let chain = Chain::sample();
    let (spec, epochs) = (chain.0[0].chain.epoch().spec(), chain.epochs());
    let trusted = chain.0[5].block().hash();
    let client = LightClient::from_checkpoint(spec.clone(), trusted, &epochs[1]).unwrap();
    assert!(client.verify_chain(&chain.summary(6)).is_ok());
    assert!(client.verify_block(&chain.0[4].finality()).is_err());

    let mut usurped = epochs[1].clone();
    usurped.config.validators[0] = validator(20);
    for proof in [&epochs[0], &usurped] {
        assert!(LightClient::from_checkpoint(spec.clone(), trusted, proof).is_err());
    }
}

#[test]
fn a_bundle_keeps_its_bytes_and_a_newer_version_is_refused() {
    let chain = Chain::sample();
    let proof = Proof::Chain(chain.summary(6));
    let bundle = ProofBundle { genesis_hash: Hash::of(b"chain"), epochs: chain.epochs(), proof };
    let mut bytes = bundle.encode();
    assert_eq!(ProofBundle::decode(&bytes), Ok(bundle));
    assert!(Proof::decode(&bytes).is_err());
    bytes[8] = 2;
    assert_eq!(ProofBundle::decode(&bytes), Err(ProofError::Version { found: 2, known: 1 }));
}
