//! Which transactions are refused, and why.

use alloy_consensus::transaction::RlpEcdsaEncodableTx;
use alloy_consensus::{TxEip1559, TxLegacy};
use alloy_primitives::{Signature, address, hex, uint};

use super::*;
use crate::application::padded;
use crate::fault::Fault;
use crate::transaction::Signed;

/// The example of EIP-155, for chain 1.
const EXAMPLE: [u8; 110] = hex!(
    "f86c098504a817c800825208943535353535353535353535353535353535353535880de0b6b3a764000080"
    "25a028ef61340bd939bc2195fe537567866003e1a15d3c71ff63e1590620aa636276"
    "a067cbe9d8997f761aecb703304b3800ccf555c9f3dc64214b297fb1966a3b6d83"
);

fn encoded(
    unsigned: &impl RlpEcdsaEncodableTx,
    signature: Signature,
    is_typed: bool,
) -> Transaction {
    let mut bytes = if is_typed { vec![2] } else { Vec::new() };
    unsigned.rlp_encode_signed(&signature, &mut bytes);
    Transaction::new(bytes)
}

#[test]
fn the_sender_is_known_once_it_has_been_recovered() {
    let chain = Chain::new(&Settings::new(1));
    let transaction = Transaction::new(EXAMPLE.to_vec());
    let sequence = Some((padded(address!("9d8A62f656a8d1615C1294fd71e9CFb3E4855A4F")), 9));
    assert_eq!(chain.evm.inspect(&chain.context, &transaction).unwrap().sequence, None);
    assert_eq!(chain.evm.recover_sequence(&transaction), sequence);
    let envelope = chain.evm.inspect(&chain.context, &transaction).unwrap();
    assert_eq!(
        (envelope.sequence, envelope.work, envelope.bid),
        (sequence, 21_000, 20_000_000_000)
    );
}

#[test]
fn a_bad_transaction_is_refused_and_changes_nothing() {
    let mut chain = Chain::new(&Settings { block_gas_limit: 2_000_000, ..settings("00") });
    let (sign, first) = (|call| wallet(0).sign(call), wallet(0).sign(call(0)));
    assert!(chain.run(&first).is_success());
    chain.assert_refuses(&first, Rejection::UsedNonce { nonce: 0, next: 1 });
    chain.assert_refuses(&sign(Call { chain_id: 1, ..call(1) }), Rejection::WrongChain);
    chain.assert_refuses(&sign(Call { gas_price: 9, ..call(1) }), Fault::Underpriced);
    chain.assert_refuses(&sign(Call { gas: 20_999, ..call(1) }), Fault::IntrinsicGas);
    chain.assert_refuses(&sign(Call { gas: 2_000_001, ..call(1) }), Fault::GasLimit);
    chain.assert_refuses(&sign(Call { gas: u64::MAX, ..call(1) }), Fault::GasLimit);
    chain.assert_refuses(&sign(call(u64::MAX)), Rejection::Overflow);
    let long = Call { to: None, input: vec![0; 49_153].into(), gas: 2_000_000, ..call(1) };
    chain.assert_refuses(&sign(long), Fault::InitcodeSize);
    let poor = Rejection::Overdraft { cost: 2_000_000, balance: 0 };
    chain.assert_refuses(&wallet(9).sign(call(0)), poor);

    let valid = sign(call(1)).bytes().to_vec();
    for kind in [0, 3, 4, 0x7e] {
        chain.assert_refuses(
            &Transaction::new([&[kind], &valid[1..]].concat()),
            Fault::UnsupportedType,
        );
    }
    for bytes in [&[][..], b"hello", &valid[..50], &[&valid[..], &[0]].concat()] {
        chain.assert_refuses(&Transaction::new(bytes.to_vec()), Rejection::Malformed);
    }
}

#[test]
fn odd_signatures_and_fees_are_refused() {
    const ORDER: U256 =
        uint!(0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141_U256);
    let mut chain = Chain::new(&settings("00"));
    let valid = wallet(0).sign(call(0));
    let good = Signed::parse(valid.bytes()).unwrap().signature;
    let unsigned = TxEip1559 {
        chain_id: CHAIN_ID,
        gas_limit: 200_000,
        max_fee_per_gas: PRICE.into(),
        to: CONTRACT.into(),
        ..TxEip1559::default()
    };
    assert_eq!(encoded(&unsigned, good, true), valid);
    let mirrored = Signature::new(good.r(), ORDER - good.s(), !good.v());
    for bad in [
        mirrored,
        Signature::new(U256::ZERO, good.s(), false),
        Signature::new(ORDER, good.s(), false),
    ] {
        chain.assert_refuses(&encoded(&unsigned, bad, true), Rejection::BadSignature);
    }
    let generous = TxEip1559 { max_priority_fee_per_gas: 11, ..unsigned };
    chain.assert_refuses(&encoded(&generous, good, true), Fault::TipAboveFeeCap);

    let legacy = TxLegacy { gas_limit: 21_000, to: CONTRACT.into(), ..TxLegacy::default() };
    let unprotected = encoded(&legacy, good, false);
    chain.assert_refuses(&unprotected, Fault::Unprotected);
    let lax = Settings { allow_unprotected: true, gas_price: 0, ..settings("00") };
    assert!(Chain::new(&lax).run(&unprotected).is_success());
}

#[test]
fn no_changed_bit_spends_the_senders_money() {
    let mut chain = Chain::new(&settings("00"));
    let valid = wallet(0).sign(Call { input: word(7), ..call(0) }).bytes().to_vec();
    let flipped = Vec::from_iter((0..8 * valid.len()).map(|bit| {
        let mut bytes = valid.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        Transaction::new(bytes)
    }));
    assert!(flipped.iter().all(|transaction| chain.admit(transaction).is_err()));
    assert!(chain.push(&flipped).iter().all(|(receipt, _)| !receipt.had_effect()));
}
