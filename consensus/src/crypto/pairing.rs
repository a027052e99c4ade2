//! The curve arithmetic of a vote, put together from blst's parts so that no work is done twice.
//!
//! blst's own check hashes the message and walks the public key's multiples each time. A validator
//! has hashed the message to vote for it, and a small set has few sums of keys. Keeping both saves
//! a quarter of each view's largest cost.
#![allow(unsafe_code, reason = "blst has no safe interface to these parts")]

use std::cell::Cell;

use blst::{
    blst_fp, blst_fp_add, blst_fp_cneg, blst_fp_mul, blst_fp6, blst_fp12, blst_fp12_mul_by_xy00z0,
    blst_fp12_sqr, blst_hash_to_g1, blst_p1, blst_p1_affine, blst_p1_to_affine, blst_p2_affine,
    blst_precompute_lines, blst_scalar, blst_sign_pk_in_g2,
};

use crate::Hash;

pub(super) const SIGNATURE_TAG: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";

/// The magnitude of BLS12-381's parameter. Miller's loop doubles for each bit after the first, and
/// adds for each of those that is set.
const PARAMETER: u64 = 0xd201_0000_0001_0000;
const STEPS: usize = (PARAMETER.ilog2() + PARAMETER.count_ones() - 1) as usize;

thread_local! {
    /// The message that this thread last signed, on the curve.
    static LAST_SIGNED: Cell<Option<(Hash, blst_p1)>> = const { Cell::new(None) };
}

/// All of a pairing that depends only on its point in G2.
pub(super) struct Lines([blst_fp6; STEPS]);

impl Lines {
    /// `point` must not be infinity.
    pub(super) fn of(point: &blst_p2_affine) -> Self {
        let mut lines = [blst_fp6::default(); STEPS];
        // SAFETY: blst writes one line for each of the 68 steps.
        unsafe { blst_precompute_lines(lines.as_mut_ptr(), point) };
        Self(lines)
    }
}

const _: () = assert!(STEPS == 68);

fn on_curve(message: &Hash) -> blst_p1 {
    if let Some((_, point)) = LAST_SIGNED.get().filter(|(signed, _)| signed == message) {
        return point;
    }
    let (mut point, bytes, tag) = (blst_p1::default(), &message.0, SIGNATURE_TAG);
    // SAFETY: each pointer comes with its slice's length.
    unsafe {
        blst_hash_to_g1(
            &mut point,
            bytes.as_ptr(),
            bytes.len(),
            tag.as_ptr(),
            tag.len(),
            [].as_ptr(),
            0,
        );
    }
    point
}

/// The point that a signature of `message` is a multiple of.
pub(super) fn hashed(message: &Hash) -> blst_p1_affine {
    let mut affine = blst_p1_affine::default();
    // SAFETY: both are references to values of the right types.
    unsafe { blst_p1_to_affine(&mut affine, &on_curve(message)) };
    affine
}

pub(super) fn sign(secret: &blst_scalar, message: &Hash) -> blst_p1 {
    let (point, mut signature) = (on_curve(message), blst_p1::default());
    LAST_SIGNED.set(Some((*message, point)));
    // SAFETY: all three are references to values of the right types.
    unsafe { blst_sign_pk_in_g2(&mut signature, &point, secret) };
    signature
}

/// Whether the product of these pairings is one. No point may be infinity.
pub(super) fn product_is_one(terms: &[(blst_p1_affine, &Lines)]) -> bool {
    // A line's second and third coefficients are to be scaled by −2x and 2y.
    let scales = terms.iter().map(|(point, _)| [doubled(&point.x, true), doubled(&point.y, false)]);
    let scales: Vec<_> = scales.collect();
    let (one, mut steps) = (blst_fp12::default(), 0..STEPS);
    let mut product = one;
    let at = &raw mut product;
    for bit in (0..PARAMETER.ilog2()).rev() {
        // SAFETY: here and below each pointer is to a live value, and blst lets an output be an input.
        unsafe { blst_fp12_sqr(at, at) };
        for step in steps.by_ref().take(1 + (PARAMETER >> bit & 1) as usize) {
            for ((_, lines), scales) in terms.iter().zip(&scales) {
                let mut line = lines.0[step];
                for (coefficient, scale) in line.fp2[1..].iter_mut().zip(scales) {
                    for half in coefficient.fp.each_mut().map(std::ptr::from_mut) {
                        unsafe { blst_fp_mul(half, half, scale) };
                    }
                }
                unsafe { blst_fp12_mul_by_xy00z0(at, at, &line) };
            }
        }
    }
    // The parameter's sign would only invert the result.
    product.final_exp() == one
}

fn doubled(value: &blst_fp, is_negated: bool) -> blst_fp {
    let (mut sum, mut result) = (blst_fp::default(), blst_fp::default());
    // SAFETY: all are references to values of the right type.
    unsafe {
        blst_fp_add(&mut sum, value, value);
        blst_fp_cneg(&mut result, &sum, is_negated);
    }
    result
}

#[cfg(test)]
mod tests {
    use blst::min_sig::{AggregateSignature, SecretKey};

    use super::*;

    fn key(seed: u8) -> SecretKey {
        SecretKey::key_gen(&[seed; 32], &[]).unwrap()
    }

    #[test]
    fn signatures_are_those_that_blst_makes() {
        for (seed, message) in [(1, b"a"), (2, b"a"), (2, b"b"), (1, b"a")] {
            let (key, message) = (key(seed), Hash::of(message));
            let ours = AggregateSignature::from(sign((&key).into(), &message)).to_signature();
            assert_eq!(ours, key.sign(&message.0, SIGNATURE_TAG, &[]));
        }
    }

    #[test]
    fn a_product_is_one_exactly_when_blst_finds_it_so() {
        let mut ones = 0;
        for case in 0..16u8 {
            // e(a·H, b·G) · e(−c·H′, d·G), which is one if H = H′ and the secrets are the same two.
            let [a, b, c, d] = [0, 1, 2, 3].map(|bit| key(case >> bit & 1));
            for other in [b"m", b"n"] {
                let first: blst_p1_affine = a.sign(b"m", SIGNATURE_TAG, &[]).into();
                let mut negated = c.sign(other, SIGNATURE_TAG, &[]).compress();
                negated[0] ^= 0x20;
                let second = blst::min_sig::Signature::uncompress(&negated).unwrap().into();
                let keys = [&b, &d].map(|key| blst_p2_affine::from(key.sk_to_pk()));
                let theirs = blst_fp12::miller_loop(&keys[0], &first)
                    * blst_fp12::miller_loop(&keys[1], &second);
                let ours = product_is_one(&[
                    (first, &Lines::of(&keys[0])),
                    (second, &Lines::of(&keys[1])),
                ]);
                assert_eq!(ours, theirs.final_exp() == blst_fp12::default(), "case {case}");
                ones += u32::from(ours);
            }
        }
        assert_eq!(ones, 6);
    }
}
