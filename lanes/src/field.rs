//! Eight numbers at once, modulo a prime that is just below a power of two.

use std::arch::x86_64::*;
use std::marker::PhantomData;

use crate::{LANES, Number};

/// The multiplier takes 52 bits of each operand.
const LIMB_BITS: u32 = 52;
const LIMB_MASK: u64 = (1 << LIMB_BITS) - 1;
const LIMBS: usize = 5;

/// One bit for each lane.
pub(crate) type Mask = __mmask8;

/// The prime `2^(208 + TOP_BITS) − GAP`.
pub(crate) trait Prime: Copy {
    /// 47 or 48.
    const TOP_BITS: u32;
    /// Below 2^33.
    const GAP: u64;
}

/// Each lane's number in five limbs, lowest first. Four are below 2^52, and the last is below
/// `2^TOP_BITS + 2^11`. So a number may be above the prime, but is below twice that.
#[derive(Clone, Copy)]
pub(crate) struct Element<P>([__m512i; LIMBS], PhantomData<P>);

#[inline]
#[target_feature(enable = "avx512ifma,avx512dq")]
pub(crate) fn splat(word: u64) -> __m512i {
    _mm512_set1_epi64(word as i64)
}

#[inline]
#[target_feature(enable = "avx512ifma,avx512dq")]
pub(crate) fn vector(words: [u64; LANES]) -> __m512i {
    let [a, b, c, d, e, f, g, h] = words.map(u64::cast_signed);
    _mm512_setr_epi64(a, b, c, d, e, f, g, h)
}

/// The lowest `bits` of each lane, and the rest.
#[inline]
#[target_feature(enable = "avx512ifma,avx512dq")]
fn split(limb: __m512i, bits: u32) -> (__m512i, __m512i) {
    (_mm512_and_si512(limb, splat((1 << bits) - 1)), _mm512_srlv_epi64(limb, splat(bits.into())))
}

/// Brings every limb but the last below 2^52.
#[inline]
#[target_feature(enable = "avx512ifma,avx512dq")]
fn ripple(limbs: &mut [__m512i]) {
    for index in 1..limbs.len() {
        let (low, carry) = split(limbs[index - 1], LIMB_BITS);
        (limbs[index - 1], limbs[index]) = (low, _mm512_add_epi64(limbs[index], carry));
    }
}

/// Adds `a·b` at a limb's place.
#[inline]
#[target_feature(enable = "avx512ifma,avx512dq")]
fn add_product(sum: &mut [__m512i], place: usize, a: __m512i, b: __m512i) {
    sum[place] = _mm512_madd52lo_epu64(sum[place], a, b);
    sum[place + 1] = _mm512_madd52hi_epu64(sum[place + 1], a, b);
}

impl<P: Prime> Element<P> {
    /// Each number must be below `2^(208 + TOP_BITS)`.
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn new(numbers: [Number; LANES]) -> Self {
        let limbs = numbers.map(|[a, b, c, d]| {
            [a, a >> 52 | b << 12, b >> 40 | c << 24, c >> 28 | d << 36, d >> 16]
        });
        let limb = |index: usize| vector(limbs.map(|limbs| limbs[index] & LIMB_MASK));
        Self(std::array::from_fn(limb), PhantomData)
    }

    /// The same small number in every lane.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn small(number: u32) -> Self {
        let mut limbs = [splat(0); LIMBS];
        limbs[0] = splat(number.into());
        Self(limbs, PhantomData)
    }

    /// Each lane's number, below the prime.
    #[target_feature(enable = "avx512ifma,avx512dq")]
    #[allow(unsafe_code, reason = "there is no safe way to read a vector's lanes")]
    pub(crate) fn numbers(&self) -> [Number; LANES] {
        // SAFETY: both types are 40 words, and any bits will do for either.
        let limbs: [[u64; LANES]; LIMBS] = unsafe { std::mem::transmute(self.canonical()) };
        std::array::from_fn(|lane| {
            let [a, b, c, d, e] = limbs.map(|limb| limb[lane]);
            [a | b << 52, b >> 12 | c << 40, c >> 24 | d << 28, d >> 36 | e << 16]
        })
    }

    /// From limbs below 2^62.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    fn carried(mut limbs: [__m512i; LIMBS]) -> Self {
        let (top, excess) = split(limbs[4], P::TOP_BITS);
        (limbs[0], limbs[4]) = (_mm512_madd52lo_epu64(limbs[0], excess, splat(P::GAP)), top);
        ripple(&mut limbs);
        Self(limbs, PhantomData)
    }

    /// A number has reached the prime if adding the gap takes it past the power of two.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    fn canonical(&self) -> [__m512i; LIMBS] {
        let mut limbs = self.0;
        limbs[0] = _mm512_add_epi64(limbs[0], splat(P::GAP));
        ripple(&mut limbs);
        let (top, excess) = split(limbs[4], P::TOP_BITS);
        limbs[4] = top;
        self.replaced(_mm512_test_epi64_mask(excess, excess), &Self(limbs, PhantomData)).0
    }

    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn equals(&self, other: &Self) -> Mask {
        let mut is_zero = Mask::MAX;
        for limb in self.sub(other).canonical() {
            is_zero &= _mm512_testn_epi64_mask(limb, limb);
        }
        is_zero
    }

    /// This or its negative, whichever is odd in the lanes of `odd` and even in the others. Zero
    /// stays zero.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn with_parity(&self, odd: Mask) -> Self {
        self.negated(odd ^ _mm512_test_epi64_mask(self.canonical()[0], splat(1)))
    }

    /// With `other` in these lanes.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn replaced(&self, lanes: Mask, other: &Self) -> Self {
        let mut limbs = self.0;
        for (limb, other) in limbs.iter_mut().zip(other.0) {
            *limb = _mm512_mask_blend_epi64(lanes, *limb, other);
        }
        Self(limbs, PhantomData)
    }

    /// With its negative in these lanes.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn negated(&self, lanes: Mask) -> Self {
        self.replaced(lanes, &Self::small(0).sub(self))
    }

    /// With lane `i` and lane `i ^ distance` swapped.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn swapped(&self, distance: u64) -> Self {
        let order = _mm512_xor_si512(vector([0, 1, 2, 3, 4, 5, 6, 7]), splat(distance));
        Self(self.0.map(|limb| _mm512_permutexvar_epi64(order, limb)), PhantomData)
    }

    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn add(&self, other: &Self) -> Self {
        let mut limbs = self.0;
        for (limb, other) in limbs.iter_mut().zip(other.0) {
            *limb = _mm512_add_epi64(*limb, other);
        }
        Self::carried(limbs)
    }

    /// Adds twice the prime first, limb by limb, so that none goes below zero.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn sub(&self, other: &Self) -> Self {
        let top = (1 << P::TOP_BITS) - 1;
        let prime = [LIMB_MASK + 1 - P::GAP, LIMB_MASK, LIMB_MASK, LIMB_MASK, top];
        let mut limbs = self.0;
        for (index, limb) in limbs.iter_mut().enumerate() {
            *limb =
                _mm512_sub_epi64(_mm512_add_epi64(*limb, splat(2 * prime[index])), other.0[index]);
        }
        Self::carried(limbs)
    }

    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn times(&self, factor: u8) -> Self {
        let mut limbs = self.0;
        for limb in &mut limbs {
            *limb = _mm512_mullo_epi64(*limb, splat(factor.into()));
        }
        Self::carried(limbs)
    }

    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn mul(&self, other: &Self) -> Self {
        let mut product = [splat(0); 2 * LIMBS];
        for i in 0..LIMBS {
            for j in 0..LIMBS {
                add_product(&mut product, i + j, self.0[i], other.0[j]);
            }
        }
        Self::reduced(product)
    }

    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn square(&self) -> Self {
        let mut product = [splat(0); 2 * LIMBS];
        for i in 0..LIMBS {
            for j in 0..i {
                add_product(&mut product, i + j, self.0[i], self.0[j]);
            }
        }
        for limb in &mut product {
            *limb = _mm512_add_epi64(*limb, *limb);
        }
        for i in 0..LIMBS {
            add_product(&mut product, 2 * i, self.0[i], self.0[i]);
        }
        Self::reduced(product)
    }

    /// No limb of a product passes 2^56, and the last stays below 2^47.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    fn reduced(mut product: [__m512i; 2 * LIMBS]) -> Self {
        ripple(&mut product[LIMBS..]);
        // 2^260 is this much, which is below 2^38. What spills into a sixth limb is below 2^33.
        let wrap = splat(P::GAP << (LIMB_BITS - P::TOP_BITS));
        let mut sum = [product[0], product[1], product[2], product[3], product[4], splat(0)];
        for place in 0..LIMBS {
            add_product(&mut sum, place, product[LIMBS + place], wrap);
        }
        let [mut limbs @ .., spill] = sum;
        add_product(&mut limbs, 0, spill, wrap);
        Self::carried(limbs)
    }

    /// Raises each base to `exponent`. Each step waits for the last, so two cost little more than one.
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn powers<const N: usize>(bases: [Self; N], exponent: Number) -> [Self; N] {
        let mul = |mut factors: [Self; N], others: &[Self; N]| {
            for (factor, other) in factors.iter_mut().zip(others) {
                *factor = factor.mul(other);
            }
            factors
        };
        let mut table = [[Self::small(1); N]; 16];
        for digit in 1..table.len() {
            table[digit] = mul(table[digit - 1], &bases);
        }
        let mut powers = table[0];
        for place in (0..64).rev() {
            for _ in 0..4 {
                for power in &mut powers {
                    *power = power.square();
                }
            }
            powers = mul(powers, &table[(exponent[place / 16] >> (place % 16 * 4)) as usize % 16]);
        }
        powers
    }
}

/// The lanes for which `holds` is true.
pub(crate) fn mask(holds: [bool; LANES]) -> Mask {
    holds.iter().rev().fold(0, |mask, &holds| mask << 1 | Mask::from(holds))
}

#[cfg(test)]
#[allow(unsafe_code, reason = "the processor's features are found at run time")]
mod tests {
    use num_bigint::BigUint;
    use rand::RngExt;
    use rand::rngs::StdRng;

    use super::*;

    type Limbs = [[u64; LANES]; LIMBS];

    /// Limbs at the ends of their range, where a carry would be lost, far more often than by chance.
    fn extreme<P: Prime>(rng: &mut StdRng) -> Element<P> {
        let limbs: Limbs = std::array::from_fn(|index| {
            let most = if index == 4 { (1 << P::TOP_BITS) + 2047 } else { LIMB_MASK };
            let of_prime = [most + 1 - P::GAP, most, most, most, most - 2048][index];
            std::array::from_fn(|_| match rng.random_range(0..8) {
                0 => 0,
                1 => rng.random_range(0..3),
                2 => most,
                3 => rng.random_range(0..=most),
                4 => most.min(of_prime + rng.random_range(0..3) - 1),
                _ => of_prime,
            })
        });
        Element(unsafe { std::mem::transmute::<Limbs, [__m512i; LIMBS]>(limbs) }, PhantomData)
    }

    /// Also requires that the limbs keep to their bounds.
    fn value<P: Prime>(element: &Element<P>, lane: usize) -> BigUint {
        let limbs = unsafe { std::mem::transmute::<[__m512i; LIMBS], Limbs>(element.0) };
        let limbs = limbs.map(|limb| limb[lane]);
        assert!(
            limbs.iter().all(|limb| *limb <= LIMB_MASK) && limbs[4] < (1 << P::TOP_BITS) + 2048
        );
        limbs.iter().rev().fold(BigUint::ZERO, |sum, limb| (sum << LIMB_BITS) + *limb)
    }

    fn whole(number: Number) -> BigUint {
        BigUint::from_bytes_le(number.map(u64::to_le_bytes).as_flattened())
    }

    #[target_feature(enable = "avx512ifma,avx512dq")]
    fn check<P: Prime>(rng: &mut StdRng) {
        let p = (BigUint::from(1u8) << (208 + P::TOP_BITS)) - P::GAP;
        for round in 0..20_000 {
            let (x, y, odd) = (extreme::<P>(rng), extreme::<P>(rng), rng.random());
            let results =
                [x.add(&y), x.sub(&y), x.mul(&y), x.square(), x.times(255), x.with_parity(odd)];
            let (numbers, equal) = (x.numbers(), x.equals(&y));
            for lane in 0..LANES {
                let (a, b) = (value(&x, lane) % &p, value(&y, lane) % &p);
                let signed = if a.bit(0) == (odd >> lane & 1 == 1) { a.clone() } else { &p - &a };
                let expected = [&a + &b, &a + &p - &b, &a * &b, &a * &a, &a * 255u8, signed];
                assert_eq!(results.map(|it| value(&it, lane) % &p), expected.map(|it| it % &p));
                assert_eq!((whole(numbers[lane]), equal >> lane & 1 == 1), (a.clone(), a == b));
                assert_eq!(value(&Element::<P>::new(numbers), lane), a);
            }
            if round % 200 == 0 {
                let exponent = rng.random();
                let [power] = Element::powers([x], exponent);
                assert_eq!(value(&power, 0) % &p, value(&x, 0).modpow(&whole(exponent), &p));
            }
        }
    }

    #[test]
    #[ignore = "needs AVX-512 IFMA"]
    fn both_fields_agree_with_big_integers_in_lanes() {
        let mut rng = crate::test_rng();
        unsafe {
            check::<crate::ed25519::Field>(&mut rng);
            check::<crate::secp256k1::Field>(&mut rng);
        }
    }
}
