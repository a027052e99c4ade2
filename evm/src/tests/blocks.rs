//! What holds for a block as a whole, and from one block to the next.

use super::*;
use crate::Hardfork;
use crate::fault::Fault;
use crate::outcome::CROWD;

/// `JUMPDEST PUSH0 JUMP`
const ENDLESS: &str = "5b 5f 56";

#[test]
fn a_block_uses_no_more_than_its_gas() {
    let mut chain = Chain::new(&Settings { block_gas_limit: 2_000_000, ..settings(ENDLESS) });
    let burn = |sender, nonce| wallet(sender).sign(Call { gas: 900_000, ..call(nonce) });
    let small = wallet(2).sign(Call { to: Some(Address::ZERO), ..call(0) });
    let results = chain.push(&[burn(0, 0), burn(0, 1), burn(1, 0), burn(1, 1), small]);

    let burnt = Receipt::Failed { fee: 9_000_000, reason: Fault::OutOfGas.into() };
    let (full, gap) = (Rejection::BlockFull, Rejection::NonceGap { nonce: 1, next: 0 });
    let receipts = Vec::from_iter(results.iter().map(|(receipt, _)| receipt.clone()));
    let paid = Receipt::Success { fee: 210_000 };
    assert_eq!(receipts, [burnt.clone(), burnt.clone(), full.into(), gap.into(), paid]);
    let last = results[4].1.as_ref().unwrap();
    assert_eq!((last.index, last.cumulative_gas_used), (2, 1_821_000));
    assert_eq!(chain.run(&burn(1, 0)), burnt);
}

#[test]
fn the_last_256_hashes_come_from_the_state_alone() {
    // Stores the hash of the block that the call's data names in slot 0.
    let settings = settings("5f 35 40 5f 55");
    let mut chain = Chain::new(&settings);
    (0..300).for_each(|_| drop(chain.push(&[])));
    chain.evm = Evm::new(&genesis(&settings)).unwrap();
    for (nonce, (back, is_known)) in (0..).zip([(1, true), (256, true), (257, false), (0, false)]) {
        let number = chain.context.height.0 - back;
        chain.run(&wallet(0).sign(Call { input: word(number), ..call(nonce) }));
        let expected = if is_known { block_hash(number) } else { Hash::default() };
        assert_eq!(chain.slot(0), U256::from_be_bytes(expected.0), "{back} back");
    }
}

#[test]
fn only_before_cancun_can_an_old_contract_destroy_itself() {
    for (hardfork, survives) in [(Hardfork::Shanghai, false), (Hardfork::Cancun, true)] {
        // `CALLER SELFDESTRUCT`
        let mut settings = Settings { hardfork, ..settings("33 ff") };
        let storage = &mut settings.alloc.0.get_mut(&CONTRACT).unwrap().storage;
        storage.insert(B256::ZERO, B256::with_last_byte(7));
        let mut chain = Chain::new(&settings);
        assert!(chain.run(&wallet(0).sign(call(0))).is_success());
        assert_eq!(Account::read(&chain.state, CONTRACT).code_hash().is_some(), survives);
        assert_eq!(chain.slot(0), U256::from(if survives { 7 } else { 0 }));
    }
}

#[test]
fn a_flood_of_topics_is_indexed_as_a_crowd() {
    // Logs four topics, each the gas that is left, until little is.
    let mut chain = Chain::new(&settings("5b 5a5a5a5a 5f5f a4 5a 611000 10 5f 57"));
    let outcome = chain.push(&[wallet(0).sign(call(0))]).remove(0).1.unwrap();
    assert!(outcome.logs.len() > 80);
    let subjects = outcome.subjects();
    assert!(subjects.len() == 3 && subjects.contains(&fhs_genesis::Address(CROWD.0)));
}
