//! Checks senders' Ed25519 signatures in batches.
//!
//! The rules are ZIP-215's, under which a batch and a single check always agree. Nodes batch
//! differently, so any other rules would let a crafted signature split them.

use curve25519_dalek::Scalar;
use curve25519_dalek::constants::ED25519_BASEPOINT_COMPRESSED;
use ed25519_zebra::batch::{Item, Verifier};
use ed25519_zebra::{Signature, VerificationKeyBytes};
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Address;
use fhs_lanes::Multiple;
use sha2::{Digest, Sha512};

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

/// A signature, with what it should be a signature of.
struct Claim<'a> {
    /// Its transaction's place among those that are being checked.
    position: usize,
    key: [u8; 32],
    signature: &'a [u8; 64],
    message: Hash,
}

impl<'a> Claim<'a> {
    fn of(genesis_hash: &Hash, position: usize, bytes: &'a [u8]) -> Result<Self, Rejection> {
        let signed = Signed::parse(bytes)?;
        signed.check_chain(genesis_hash)?;
        if is_small_order(&signed.sender) {
            return Err(Rejection::WeakKey);
        }
        let message = signed.message(genesis_hash);
        Ok(Self { position, key: signed.sender.0, signature: signed.signature, message })
    }

    fn item(&self) -> Item {
        let key = VerificationKeyBytes::from(self.key);
        Item::from((key, Signature::from_bytes(self.signature), &self.message.0))
    }

    fn holds(&self) -> bool {
        self.item().verify_single().is_ok()
    }
}

/// One verdict for each transaction, in order.
pub(super) fn verify_all(
    genesis_hash: &Hash,
    transactions: &[&Transaction],
) -> Vec<Result<(), Rejection>> {
    let mut claims = Vec::with_capacity(transactions.len());
    let mut verdicts = Vec::with_capacity(transactions.len());
    for (position, transaction) in transactions.iter().enumerate() {
        let claim = Claim::of(genesis_hash, position, transaction.bytes());
        verdicts.push(claim.map(|claim| claims.push(claim)));
    }
    for batch in claims.chunks(BATCH).filter(|batch| !all_hold(batch)) {
        let is_one_part = batch.len() <= PART;
        for part in batch.chunks(PART).filter(|part| is_one_part || !all_hold(part)) {
            for claim in part.iter().filter(|claim| !claim.holds()) {
                verdicts[claim.position] = Err(Rejection::BadSignature);
            }
        }
    }
    verdicts
}

fn all_hold(claims: &[Claim<'_>]) -> bool {
    match claims {
        [only] => only.holds(),
        _ if fhs_lanes::is_supported() => all_hold_in_lanes(claims),
        _ => all_hold_by_library(claims),
    }
}

fn all_hold_by_library(claims: &[Claim<'_>]) -> bool {
    let mut verifier = Verifier::new();
    claims.iter().for_each(|claim| verifier.queue(claim.item()));
    verifier.verify(rand::rng()).is_ok()
}

/// A signature (R, s) by A holds if 8·(R + k·A − s·B) is the identity, where k is its challenge.
/// This sums those with random weights of 128 bits, so that no two errors can cancel.
fn all_hold_in_lanes(claims: &[Claim<'_>]) -> bool {
    // The short scalars go last, since a vector takes as long as its longest.
    let (mut long, mut short) = (Vec::with_capacity(2 * claims.len() + 1), Vec::new());
    let mut of_base = Scalar::ZERO;
    for Claim { key, signature, message, .. } in claims {
        let [r, s]: [[u8; 32]; 2] = std::array::from_fn(|half| signature.as_chunks().0[half]);
        let Some(s) = Scalar::from_canonical_bytes(s).into_option() else { return false };
        let digest = Sha512::new().chain_update(r).chain_update(key).chain_update(message.0);
        let challenge = Scalar::from_bytes_mod_order_wide(&digest.finalize().into());
        let weight = Scalar::from(rand::random::<u128>());
        of_base -= weight * s;
        long.push(Multiple { point: *key, scalar: (weight * challenge).to_bytes() });
        short.push(Multiple { point: r, scalar: weight.to_bytes() });
    }
    long.push(Multiple { point: ED25519_BASEPOINT_COMPRESSED.0, scalar: of_base.to_bytes() });
    long.append(&mut short);
    fhs_lanes::ed25519_sum_vanishes(&long)
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use curve25519_dalek::edwards::{CompressedEdwardsY, EdwardsPoint};

    use super::*;

    /// Signs as anyone may: with `twist` added to the key and to R, and `offset` added to s.
    fn signature(secret: u8, twist: usize, offset: Scalar) -> ([u8; 32], [u8; 64]) {
        let [a, r] = [0, 1].map(|it| Scalar::from_bytes_mod_order(Hash::of(&[it, secret]).0));
        let encode = |it| (EdwardsPoint::mul_base(it) + EIGHT_TORSION[twist]).compress().0;
        let (key, point) = (encode(&a), encode(&r));
        let digest = Sha512::digest([point, key, Hash::default().0].as_flattened());
        let s = r + a * Scalar::from_bytes_mod_order_wide(&digest.into()) + offset;
        (key, [point, s.to_bytes()].as_flattened().try_into().unwrap())
    }

    /// Requires that a batch holds just if each of its signatures does.
    #[track_caller]
    fn verdict(signed: &[([u8; 32], [u8; 64])]) -> bool {
        let message = Hash::default();
        let claims = signed.iter().map(|(key, signature)| Claim {
            position: 0,
            key: *key,
            signature,
            message,
        });
        let claims = Vec::from_iter(claims);
        assert_eq!(all_hold(&claims), claims.iter().all(Claim::holds));
        assert_eq!(all_hold(&claims), all_hold_by_library(&claims));
        all_hold(&claims)
    }

    #[test]
    fn a_batch_holds_just_if_each_signature_does() {
        let good = (0..150).map(|it| signature(it, usize::from(it % 8), Scalar::ZERO));
        let good = Vec::from_iter(good);
        assert!((2..20).chain([150]).all(|count| verdict(&good[..count])));
        for bit in 0..8 * 96 {
            let mut batch = good[..9].to_vec();
            let (key, signature) = &mut batch[bit % 9];
            *key.iter_mut().chain(signature).nth(bit / 8).unwrap() ^= 1 << (bit % 8);
            assert!(!verdict(&batch), "bit {bit}");
        }
        assert!(!verdict(&[signature(0, 0, Scalar::ONE), signature(1, 0, -Scalar::ONE)]));

        // s plus the group's order, which is the same number but not its canonical form.
        let (mut batch, mut carry) = ([good[0], good[1]], 1);
        for (byte, order) in batch[0].1[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
            [*byte, carry] = (u16::from(*byte) + u16::from(order) + u16::from(carry)).to_le_bytes();
        }
        assert!(!verdict(&batch));
    }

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
