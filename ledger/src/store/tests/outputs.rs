//! Outputs: kept, indexed by alias, proved, verified and pruned with their blocks.

use std::sync::Arc;

use fhs_consensus::{Hash, Height, Transaction};
use fhs_genesis::Address;

use super::chain::{Chain, entries, genesis, tiny};
use crate::store::StoreError;
use crate::store::disk::Part;
use crate::{
    Application, BlockExecution, Context, Details, Envelope, Output, Receipt, Rejection, State,
};

const EVERYONE: Address = Address([1; 32]);

/// Gives each transaction its own bytes as its output.
struct Echo;

impl Application for Echo {
    fn name(&self) -> &str {
        "echo"
    }

    fn inspect(&self, _: &Context, _: &Transaction) -> Result<Envelope, Rejection> {
        Ok(Envelope::default())
    }

    fn execute(
        &self,
        _: &Context,
        _: &mut dyn State,
        _: &Transaction,
        _: &mut Vec<Address>,
    ) -> Receipt {
        Receipt::SUCCESS
    }

    fn begin_block<'a>(
        &'a self,
        _: &'a Context,
        _: &'a mut dyn State,
    ) -> Box<dyn BlockExecution + 'a> {
        Box::new(Self)
    }
}

impl BlockExecution for Echo {
    fn execute(&mut self, transaction: &Transaction, details: &mut Details) -> Receipt {
        details.touched.push(EVERYONE);
        details.output = Some(output(transaction));
        if transaction.bytes() == "void" { Rejection::Malformed.into() } else { Receipt::SUCCESS }
    }
}

fn alias(transaction: &Transaction) -> Hash {
    Hash::of(&transaction.hash().0)
}

fn output(transaction: &Transaction) -> Output {
    Output::new(Some(alias(transaction)), transaction.bytes().to_vec())
}

fn chain(keep_blocks: Option<u64>) -> Chain {
    let mut chain = Chain::of(genesis("echo"), Arc::new(Echo), tiny(keep_blocks));
    (0..40).for_each(|block| drop(chain.push(entries(3 * block..3 * block + 3))));
    chain
}

#[test]
fn an_output_is_found_by_its_alias_and_proved() {
    let mut chain = chain(None);
    // Together these pass the size at which a block's outputs are written ahead of the rest.
    let large = Vec::from_iter((0..3).map(|byte| Transaction::new(vec![byte; 100_000])));
    chain.push([vec![Transaction::new("void")], large.clone()].concat());
    (0..3).for_each(|_| drop(chain.push(Vec::new())));
    chain.reopen();
    let (store, client) = (chain.store(), chain.client());
    assert_eq!(
        store.outputs(Height(41)).unwrap(),
        Vec::from_iter((1..).zip(large.iter().map(output)))
    );

    for (transaction, height) in [(&entries([4])[0], 2), (&large[1], 41)] {
        let mut proof = store.output_proof(&alias(transaction)).unwrap().unwrap();
        assert_eq!(proof.output, output(transaction));
        for name in [alias(transaction), transaction.hash()] {
            assert_eq!(client.verify_output(&proof, name), Ok(Height(height)));
        }
        let plain = store.transaction_proof(&transaction.hash()).unwrap().unwrap();
        assert_eq!(client.verify_transaction(&plain, transaction.hash()), Ok(Height(height)));

        let other = store.output_proof(&alias(&large[2])).unwrap().unwrap();
        assert!(client.verify_output(&other, alias(transaction)).is_err());
        let mut crossed = proof.clone();
        (crossed.output, crossed.path) = (other.output, other.path);
        assert!(client.verify_output(&crossed, transaction.hash()).is_err());
        proof.output.data.push(0);
        assert!(client.verify_output(&proof, transaction.hash()).is_err());
    }
}

#[test]
fn history_is_read_within_a_range() {
    let chain = chain(None);
    chain.settle();
    let found = chain.store().history_within(&EVERYONE, Height(8)..=Height(21), 100).unwrap();
    let expected = (8..=21).flat_map(|height| (0..3).map(move |at| (Height(height), at)));
    assert_eq!(found, Vec::from_iter(expected.rev()));
}

#[test]
fn verify_notices_a_changed_output() {
    let chain = chain(None);
    chain.store().verify(&mut |_| {}).unwrap();
    let mut outputs = chain.store().outputs(Height(5)).unwrap();
    outputs[1].1.data.push(0);
    let mut batch = chain.store().db.batch();
    batch.put_part(Height(5), Part::Outputs, &outputs);
    batch.write().unwrap();
    let error = chain.store().verify(&mut |_| {}).unwrap_err();
    assert!(error.to_string().contains("at height 5"), "{error}");
}

#[test]
fn outputs_and_aliases_are_pruned_with_their_blocks() {
    let mut chain = chain(Some(8));
    for _ in 0..4 {
        chain.settle();
        chain.push(Vec::new());
    }
    let store = chain.store();
    assert!(matches!(store.outputs(Height(1)), Err(StoreError::Pruned { .. })));
    assert_eq!(store.transaction(&alias(&entries([0])[0])).unwrap(), None);
    assert_eq!(store.transaction(&alias(&entries([119])[0])).unwrap().unwrap().height, Height(40));
}
