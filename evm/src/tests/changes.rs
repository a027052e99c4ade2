//! The lists of who may send and deploy, and the quorum that changes them.

use super::*;
use crate::fault::Fault;
use crate::{Change, ListChange};

/// Creates an empty contract, and stores its address in slot 0.
const FACTORY: &str = "5f5f5f f0 5f 55";

fn signed(chain: &Chain, change: &Change, signers: &[u8]) -> Transaction {
    let approve = |&number: &u8| {
        change.approve(chain.context.genesis_hash, number.into(), &*validator(number).signer())
    };
    change.transaction(signers.iter().map(approve).collect())
}

fn adding(address: Address) -> ListChange {
    ListChange { add: vec![address], ..ListChange::default() }
}

#[test]
fn only_a_quorum_changes_who_may_send() {
    let mut chain =
        Chain::new(&Settings { senders: Some(vec![wallet(0).address()]), ..settings("00") });
    let (old, new) = (wallet(0).sign(call(0)), wallet(1).sign(call(0)));
    chain.assert_refuses(&new, Fault::NotSender);

    let senders = ListChange { remove: vec![wallet(0).address()], ..adding(wallet(1).address()) };
    let change = Change { number: 1, senders, ..Change::default() };
    for signers in [&[][..], &[0, 1], &[0, 1, 1], &[0, 1, 4]] {
        chain.assert_refuses(&signed(&chain, &change, signers), Fault::NoQuorum);
    }
    let elsewhere = Chain::new(&settings("00"));
    chain.assert_refuses(&signed(&elsewhere, &change, &[0, 1, 2]), Fault::NoQuorum);
    for stale in [Change { number: 2, ..change.clone() }, Change { epoch: 1, ..change.clone() }] {
        chain.assert_refuses(&signed(&chain, &stale, &[0, 1, 2]), Fault::StaleChange);
    }
    let useless = Change { block_gas_limit: Some(0), ..change.clone() };
    chain.assert_refuses(&signed(&chain, &useless, &[0, 1, 2]), Rejection::Malformed);

    let approved = signed(&chain, &change, &[3, 0, 2]);
    assert_eq!(chain.admit(&approved), Ok(()));
    assert!(chain.push(&[approved.clone(), new]).iter().all(|(receipt, _)| receipt.is_success()));
    chain.assert_refuses(&old, Fault::NotSender);
    chain.assert_refuses(&approved, Fault::StaleChange);
}

#[test]
fn a_factory_is_no_way_round_the_list_of_deployers() {
    let deployers = Some(vec![wallet(0).address()]);
    let mut chain = Chain::new(&Settings { deployers, ..settings(FACTORY) });
    chain.assert_refuses(&wallet(1).sign(Call { to: None, ..call(0) }), Fault::NotDeployer);
    assert_eq!(chain.run(&wallet(1).sign(call(0))).reason(), Some(&Fault::Reverted.into()));
    assert!(chain.run(&wallet(0).sign(Call { to: None, ..call(0) })).is_success());
    assert!(chain.run(&wallet(0).sign(call(1))).is_success());

    let change = Change { number: 1, deployers: adding(CONTRACT), ..Change::default() };
    assert!(chain.run(&signed(&chain, &change, &[0, 1, 2])).is_success());
    assert!(chain.run(&wallet(1).sign(call(1))).is_success());
    assert_eq!(B256::from(chain.slot(0)), CONTRACT.create(1).into_word());
}

#[test]
fn a_new_price_holds_from_the_next_block() {
    let mut chain = Chain::new(&settings("00"));
    let change = Change { number: 1, gas_price: Some(PRICE + 1), ..Change::default() };
    let results = chain.push(&[signed(&chain, &change, &[0, 1, 2]), wallet(0).sign(call(0))]);
    assert_eq!(results[1].0, Receipt::Success { fee: 210_000 });
    chain.assert_refuses(&wallet(0).sign(call(1)), Fault::Underpriced);
}

#[test]
fn false_changes_use_up_a_blocks_gas() {
    let mut chain = Chain::new(&Settings { block_gas_limit: 2_000_000, ..settings("00") });
    let weak = signed(&chain, &Change { number: 1, ..Change::default() }, &[0, 1]);
    let results = chain.push(&vec![weak; 334]);
    assert_eq!(results[332].0, Rejection::from(Fault::NoQuorum).into());
    assert_eq!(results[333].0, Rejection::BlockFull.into());
}
