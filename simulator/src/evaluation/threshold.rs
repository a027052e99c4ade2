//! Threshold BLS, as HotStuff uses it: here only so that interpolation can be timed.

use anyhow::anyhow;
use blst::min_sig::{PublicKey, SecretKey, Signature};
use blst::{BLST_ERROR, MultiPoint};
use fhs_consensus::Hash;
use num_bigint::BigUint;

const MESSAGE: &[u8] = b"a vote";
const TAG: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_";

/// The order of BLS12-381's groups.
const ORDER: &[u8] = b"73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001";

/// Enough signature shares on one message to recover the group's signature.
pub(super) struct Shares {
    order: BigUint,
    group_key: PublicKey,
    /// Each signer's point on the polynomial, and its compressed share.
    shares: Vec<(u64, [u8; 48])>,
}

fn little_endian(scalar: &BigUint) -> Vec<u8> {
    let mut bytes = scalar.to_bytes_le();
    bytes.resize(32, 0);
    bytes
}

impl Shares {
    /// Shares a key among `size` holders, and has the last `threshold` of them sign.
    pub(super) fn deal(size: usize, threshold: usize) -> anyhow::Result<Self> {
        let order = BigUint::parse_bytes(ORDER, 16).expect("the order is in hex");
        let coefficient = |power| BigUint::from_bytes_le(&Hash::tagged("coefficient", &power).0);
        let polynomial: Vec<_> = (0..threshold as u64).map(coefficient).collect();
        let key_at = |x: u64| {
            let value = polynomial.iter().rfold(BigUint::ZERO, |sum, c| (sum * x + c) % &order);
            let big_endian: Vec<_> = little_endian(&value).into_iter().rev().collect();
            SecretKey::from_bytes(&big_endian).map_err(|cause| anyhow!("bad share: {cause:?}"))
        };
        let share = |x| Ok((x, key_at(x)?.sign(MESSAGE, TAG, &[]).compress()));
        let shares = (1..=size as u64).rev().take(threshold).map(share);
        let shares = shares.collect::<anyhow::Result<_>>()?;
        Ok(Self { group_key: key_at(0)?.sk_to_pk(), shares, order })
    }

    /// Lagrange's coefficients at zero: t² small products, and one inversion for all of them.
    fn coefficients(&self) -> Vec<BigUint> {
        let (order, one) = (&self.order, || BigUint::from(1u8));
        let points = || self.shares.iter().map(|&(x, _)| x);
        let denominator = |own: u64| {
            let others = points().filter(|&x| x != own);
            let size = others.fold(BigUint::from(own), |product, x| product * x.abs_diff(own));
            let is_negative = points().filter(|&x| x < own).count() % 2 == 1;
            if is_negative { order - size % order } else { size % order }
        };
        let denominators: Vec<_> = points().map(denominator).collect();
        let mut products = vec![one()];
        for denominator in &denominators {
            products.push(&products[products.len() - 1] * denominator % order);
        }
        let inverse = products.pop().and_then(|all| all.modinv(order)).expect("the order is prime");
        let mut rest = points().fold(one(), |product, x| product * x) * inverse % order;
        for (before, denominator) in products.iter_mut().zip(&denominators).rev() {
            *before = &*before * &rest % order;
            rest = rest * denominator % order;
        }
        products
    }

    /// What HotStuff's primary does with a quorum of votes.
    pub(super) fn interpolate(&self) -> Signature {
        let decode = |(_, share): &(_, [u8; 48])| Signature::uncompress(share).ok();
        let points: Vec<_> = self.shares.iter().filter_map(decode).collect();
        let scalars: Vec<_> = self.coefficients().iter().flat_map(little_endian).collect();
        points.mult(&scalars, 255).to_signature()
    }

    pub(super) fn is_signature(&self, signature: &Signature) -> bool {
        signature.verify(true, MESSAGE, TAG, &[], &self.group_key, true) == BLST_ERROR::BLST_SUCCESS
    }
}

#[cfg(test)]
#[test]
fn a_threshold_of_shares_gives_the_group_signature_and_fewer_do_not() {
    let mut shares = Shares::deal(10, 7).unwrap();
    assert!(shares.is_signature(&shares.interpolate()));
    shares.shares.pop();
    assert!(!shares.is_signature(&shares.interpolate()));
}
