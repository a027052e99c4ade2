//! Where a recovery starts from, and what it leaves behind.

use fhs_consensus::{EpochConfig, Hash, Height, Invalid};

use super::chain::{Chain, entries, tiny};
use crate::StoreError;
use crate::store::{Recovery, Save};

#[test]
fn a_recovery_starts_from_the_highest_certified_block_that_any_survivor_holds() {
    let mut source = Chain::new("log", tiny(None));
    source.push(entries([1]));
    let (mut proposer, witness) = (source.sibling(), source.sibling());
    proposer.follow(&source);
    witness.follow(&source);
    // Each block brings its parent's certificate, so the last is the only one that has none.
    let blocks = [2, 3, 4].map(|number| source.propose(entries([number]), 0));
    witness.store().save(Save { blocks: &blocks, ..Save::default() }).unwrap();
    let next = EpochConfig { number: 1, ..source.store().chain().epoch().config().clone() };

    let alone = proposer.store().plan_recovery(&[], next.clone()).unwrap();
    assert_eq!(alone.recovery.header().height, Height(2));
    assert_eq!(alone.certified_left.len(), 1, "the last proof certifies a block that nobody has");
    let refusal = witness.store().check_recovery(&alone.recovery).unwrap_err();
    assert!(refusal.to_string().contains(&blocks[1].hash().to_string()), "{refusal}");

    let plan =
        proposer.store().plan_recovery(&[witness.store().holdings().unwrap()], next).unwrap();
    let recovery = Recovery::decode(plan.recovery.encoded()).unwrap();
    assert_eq!(recovery.header().parent.block(), blocks[1].hash());
    assert_eq!(
        (plan.certified_left.len(), plan.transactions_left),
        (0, vec![Hash::of(b"entry 4")])
    );

    let (block, height) = (recovery.header().hash(), Height(4));
    let untrusted = StoreError::Invalid(Invalid::UntrustedRecovery { block, height });
    assert_eq!(proposer.executor().commit_recovery(&recovery), Err(untrusted));
    proposer.genesis = proposer.genesis.clone().trusting([block]);
    proposer.reopen();
    assert_eq!(proposer.executor().commit_recovery(&recovery), Ok(true));
    let store = proposer.store();
    assert_eq!(store.transaction(&Hash::of(b"entry 3")).unwrap().unwrap().height, Height(3));
    assert_eq!(
        (store.verify(&mut drop).unwrap().height, store.chain().epoch().number()),
        (height, 1)
    );
}
