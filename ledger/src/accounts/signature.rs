//! Checks senders' Ed25519 signatures in batches.
//!
//! The rules are ZIP-215's, under which a batch and a single check always agree. Nodes batch
//! differently, so any other rules would let a crafted signature split them.

use ed25519_zebra::batch::{Item, Verifier};
use ed25519_zebra::{Signature, VerificationKeyBytes};
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Address;

use super::transaction::Signed;
use crate::Rejection;

/// Beyond this a batch gets little cheaper for each signature, and a forgery spoils more work.
const BATCH: usize = 2048;

/// A failed batch is tried again in parts of this size, and a failed part one by one. So even if
/// all are forged, no signature is checked more than three times.
const PART: usize = 32;

/// Every encoding of the y coordinate of a point of small order: 0, 1, the two of order eight,
/// p − 1, and the non-canonical p and p + 1. Comparing bytes spares decompressing each key here,
/// and then again in the batch.
const SMALL_ORDER: [[u8; 32]; 7] = [
    padded(0, 0, 0),
    padded(1, 0, 0),
    *b"\x26\xe8\x95\x8f\xc2\xb2\x27\xb0\x45\xc3\xf4\x89\xf2\xef\x98\xf0\
       \xd5\xdf\xac\x05\xd3\xc6\x33\x39\xb1\x38\x02\x88\x6d\x53\xfc\x05",
    *b"\xc7\x17\x6a\x70\x3d\x4d\xd8\x4f\xba\x3c\x0b\x76\x0d\x10\x67\x0f\
       \x2a\x20\x53\xfa\x2c\x39\xcc\xc6\x4e\xc7\xfd\x77\x92\xac\x03\x7a",
    padded(0xec, 0xff, 0x7f),
    padded(0xed, 0xff, 0x7f),
    padded(0xee, 0xff, 0x7f),
];

const fn padded(first: u8, middle: u8, last: u8) -> [u8; 32] {
    let mut bytes = [middle; 32];
    (bytes[0], bytes[31]) = (first, last);
    bytes
}

fn is_small_order(address: &Address) -> bool {
    let mut y = address.0;
    y[31] &= 0x7f;
    SMALL_ORDER.contains(&y)
}

/// One verdict for each transaction, in order.
pub(super) fn verify_all(
    genesis_hash: &Hash,
    transactions: &[&Transaction],
) -> Vec<Result<(), Rejection>> {
    let mut items = Vec::with_capacity(transactions.len());
    let mut verdicts = Vec::with_capacity(transactions.len());
    for (position, transaction) in transactions.iter().enumerate() {
        verdicts.push(item(genesis_hash, transaction).map(|item| items.push((position, item))));
    }
    for batch in items.chunks(BATCH).filter(|batch| !passes(batch)) {
        let is_one_part = batch.len() <= PART;
        for part in batch.chunks(PART).filter(|part| is_one_part || !passes(part)) {
            for (position, item) in part {
                if item.clone().verify_single().is_err() {
                    verdicts[*position] = Err(Rejection::BadSignature);
                }
            }
        }
    }
    verdicts
}

fn item(genesis_hash: &Hash, transaction: &Transaction) -> Result<Item, Rejection> {
    let signed = Signed::parse(transaction.bytes())?;
    signed.check_chain(genesis_hash)?;
    if is_small_order(&signed.sender) {
        return Err(Rejection::WeakKey);
    }
    let key = VerificationKeyBytes::from(signed.sender.0);
    Ok(Item::from((key, Signature::from_bytes(signed.signature), &signed.message(genesis_hash).0)))
}

fn passes(items: &[(usize, Item)]) -> bool {
    if let [(_, only)] = items {
        return only.clone().verify_single().is_ok();
    }
    let mut verifier = Verifier::new();
    for (_, item) in items {
        verifier.queue(item.clone());
    }
    verifier.verify(rand::rng()).is_ok()
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::{ED25519_BASEPOINT_COMPRESSED, EIGHT_TORSION};
    use curve25519_dalek::edwards::CompressedEdwardsY;

    use super::*;

    #[test]
    fn the_table_holds_exactly_the_points_of_small_order() {
        for point in EIGHT_TORSION {
            assert!(is_small_order(&Address(point.compress().0)));
        }
        assert!(!is_small_order(&Address(ED25519_BASEPOINT_COMPRESSED.0)));
        // A y has a second encoding only if it is below 19.
        let non_canonical = (0xed..=0xff).map(|first| padded(first, 0xff, 0x7f));
        for mut bytes in SMALL_ORDER.into_iter().chain(non_canonical) {
            for sign in [0, 0x80] {
                bytes[31] |= sign;
                let point = CompressedEdwardsY(bytes).decompress();
                let expected = point.is_some_and(|point| point.is_small_order());
                assert_eq!(is_small_order(&Address(bytes)), expected, "{bytes:02x?}");
            }
        }
    }
}
