//! Finds a transaction's sender from its signature, which costs more than all else that a transfer
//! needs.

use alloy_primitives::{Address, B256, Signature, U256, uint};
use fhs_lanes::{Combination, LANES};
use fhs_ledger::Rejection;
use secp256k1::ecdsa::{RecoverableSignature, RecoveryId};
use secp256k1::{Message, PublicKey, SECP256K1};

/// The number of the curve's points.
const ORDER: U256 = uint!(0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141_U256);

/// A signature, and the hash that it signs.
#[derive(Clone, Copy)]
pub(crate) struct Seal {
    pub(crate) signature: Signature,
    pub(crate) hash: B256,
}

impl Seal {
    /// EIP-2 refuses an `s` in the upper half, which anyone could make from the lower one.
    fn is_in_range(&self) -> bool {
        (U256::ONE..ORDER).contains(&self.signature.r())
            && (U256::ONE..=ORDER >> 1).contains(&self.signature.s())
    }

    pub(crate) fn signer(&self) -> Result<Address, Rejection> {
        if !self.is_in_range() {
            return Err(Rejection::BadSignature);
        }
        let id = if self.signature.v() { RecoveryId::One } else { RecoveryId::Zero };
        RecoverableSignature::from_compact(&self.signature.as_bytes()[..64], id)
            .and_then(|it| SECP256K1.recover_ecdsa(Message::from_digest(self.hash.0), &it))
            .map(|key| address_of(&key))
            .map_err(|_| Rejection::BadSignature)
    }

    /// The key is (s·R − hash·G) / r.
    fn combination(&self, r_inverse: U256) -> Combination {
        let (signature, hash) = (&self.signature, U256::from_be_bytes(self.hash.0));
        Combination {
            x: signature.r().into_limbs(),
            is_odd: signature.v(),
            a: signature.s().mul_mod(r_inverse, ORDER).into_limbs(),
            b: hash.mul_mod(ORDER - r_inverse, ORDER).into_limbs(),
        }
    }
}

pub(crate) fn address_of(key: &PublicKey) -> Address {
    Address::from_raw_public_key(&key.serialize_uncompressed()[1..])
}

/// [`Seal::signer`] for each, in a fraction of the time if the processor allows.
pub(crate) fn signers(seals: &[Seal]) -> Vec<Result<Address, Rejection>> {
    let pairs = seals.iter().zip(signers_in_lanes(seals));
    pairs.map(|(seal, found)| found.map_or_else(|| seal.signer(), Ok)).collect()
}

/// Gives nothing for a seal that is bad, or that is not worth a vector.
fn signers_in_lanes(seals: &[Seal]) -> Vec<Option<Address>> {
    let mut signers = vec![None; seals.len()];
    let mut usable = Vec::from_iter((0..seals.len()).filter(|at| seals[*at].is_in_range()));
    // Alone, one is quicker without.
    usable.truncate(usable.len() - usize::from(usable.len() % LANES == 1));
    if usable.is_empty() || !fhs_lanes::is_supported() {
        return signers;
    }
    let inverses = inverses(Vec::from_iter(usable.iter().map(|at| seals[*at].signature.r())));
    for (places, inverses) in usable.chunks(LANES).zip(inverses.chunks(LANES)) {
        let combinations = std::array::from_fn(|lane| match places.get(lane) {
            Some(at) => seals[*at].combination(inverses[lane]),
            None => Combination::default(),
        });
        for (at, key) in places.iter().zip(fhs_lanes::secp256k1_combine(&combinations)) {
            let key = key.map(|key| key.map(|it| U256::from_limbs(it).to_be_bytes::<32>()));
            signers[*at] = key.map(|key| Address::from_raw_public_key(key.as_flattened()));
        }
    }
    signers
}

/// Inverts numbers between 0 and the order, all with one inversion of their product.
fn inverses(mut numbers: Vec<U256>) -> Vec<U256> {
    let (mut product, mut before) = (U256::ONE, Vec::with_capacity(numbers.len()));
    for number in &numbers {
        before.push(product);
        product = product.mul_mod(*number, ORDER);
    }
    let mut inverse = product.inv_mod(ORDER).expect("the order is prime");
    for (number, before) in numbers.iter_mut().zip(before).rev() {
        (*number, inverse) = (inverse.mul_mod(before, ORDER), inverse.mul_mod(*number, ORDER));
    }
    numbers
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};
    use secp256k1::SecretKey;

    use super::*;

    /// Any number, but often one at the edge of a range.
    fn number(rng: &mut StdRng) -> U256 {
        let near = [U256::ZERO, ORDER >> 1, ORDER, U256::ONE << rng.random_range(0..256usize)];
        match near.get(rng.random_range(0..12)) {
            Some(near) => near.wrapping_add(U256::from(rng.random_range(0..5))) - U256::from(2),
            None => U256::from_limbs(rng.random()) >> rng.random_range(0..2usize),
        }
    }

    /// R is a small multiple of the generator, and the hash is as many times s. The two halves of
    /// the sum are then equal, or else cancel and leave no key.
    fn colliding(rng: &mut StdRng) -> Seal {
        let (times, s) = (U256::from(rng.random_range(1..20)), number(rng));
        let point = SecretKey::from_byte_array(times.to_be_bytes()).unwrap().public_key(SECP256K1);
        let r = U256::from_be_slice(&point.serialize()[1..]);
        Seal { signature: Signature::new(r, s, rng.random()), hash: s.mul_mod(times, ORDER).into() }
    }

    #[test]
    #[ignore = "needs AVX-512 IFMA"]
    fn just_the_signers_that_libsecp256k1_finds_are_found_in_lanes() {
        let seed = std::env::var("FHS_TEST_SEED").map_or(rand::random(), |it| it.parse().unwrap());
        println!("FHS_TEST_SEED={seed}");
        let (rng, mut found) = (&mut StdRng::seed_from_u64(seed), 0);
        for count in (0..40).cycle().take(1000) {
            let seals = Vec::from_iter((0..count).map(|_| match rng.random_range(0..5) {
                0 => colliding(rng),
                _ => {
                    let signature = Signature::new(number(rng), number(rng), rng.random());
                    Seal { signature, hash: number(rng).into() }
                }
            }));
            let expected = Vec::from_iter(seals.iter().map(Seal::signer));
            assert_eq!(signers(&seals), expected);
            let in_lanes = signers_in_lanes(&seals).into_iter().flatten().count();
            assert!(in_lanes + 1 >= expected.iter().flatten().count());
            found += expected.iter().flatten().count();
        }
        assert!(found > 3000, "only {found} were good");
    }
}
