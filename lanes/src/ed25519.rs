//! The curve −x² + y² = 1 + dx²y², in the extended coordinates of Hisil, Wong, Carter and Dawson
//! (2008), whose addition is complete on this curve.

use crate::field::{Element, Mask, Prime, mask};
use crate::multiples::Group;
use crate::{LANES, Multiple, Number};

#[derive(Clone, Copy)]
pub(crate) struct Field;

impl Prime for Field {
    const TOP_BITS: u32 = 47;
    const GAP: u64 = 19;
}

type Coordinate = Element<Field>;
type Point = [Coordinate; 4];

const D: Number =
    [0x75eb_4dca_1359_78a3, 0x0070_0a4d_4141_d8ab, 0x8cc7_4079_7779_e898, 0x5203_6cee_2b6f_fe73];
const ROOT_OF_MINUS_ONE: Number =
    [0xc4ee_1b27_4a0e_a0b0, 0x2f43_1806_ad2f_e478, 0x2b4d_0099_3dfb_d7a7, 0x2b83_2480_4fc1_df0b];

/// (p − 5) / 8, the exponent in the square root of a ratio.
const ROOT: Number = [u64::MAX - 2, u64::MAX, u64::MAX, u64::MAX >> 4];

/// So many terms share their doublings. The tables of more would not fit the processor's cache.
const TERMS_AT_ONCE: usize = 16 * LANES;

/// Fills the lanes that are left over: the identity, no times.
const NOTHING: Multiple = {
    let mut point = [0; 32];
    point[0] = 1;
    Multiple { point, scalar: [0; 32] }
};

#[target_feature(enable = "avx512ifma,avx512dq")]
fn add([x1, y1, z1, t1]: &Point, [x2, y2, z2, t2]: &Point, twice_d: &Coordinate) -> Point {
    let (a, b) = (y1.sub(x1).mul(&y2.sub(x2)), y1.add(x1).mul(&y2.add(x2)));
    let (c, d) = (t2.mul(twice_d).mul(t1), z2.add(z2).mul(z1));
    let (e, f, g, h) = (b.sub(&a), d.sub(&c), d.add(&c), b.add(&a));
    [e.mul(&f), g.mul(&h), f.mul(&g), e.mul(&h)]
}

fn number(bytes: &[u8; 32]) -> Number {
    std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}

/// Two vectors' points and scalars, unless any point is not on the curve.
#[target_feature(enable = "avx512ifma,avx512dq")]
fn decode(multiples: &[Multiple], d: &Coordinate) -> Option<[(Point, [Number; LANES]); 2]> {
    let rows: [[&Multiple; LANES]; 2] = std::array::from_fn(|row| {
        std::array::from_fn(|lane| multiples.get(row * LANES + lane).unwrap_or(&NOTHING))
    });
    let (one, without_sign) = (Element::small(1), |[a, b, c, d]: Number| [a, b, c, d << 1 >> 1]);
    let ys = rows.map(|row| Element::new(row.map(|it| without_sign(number(&it.point)))));
    // x² = u / v, and u·(uv)^ROOT is then a root of that or of its negative.
    let ratios = ys.map(|y| y.square()).map(|yy| (yy.sub(&one), yy.mul(d).add(&one)));
    let powers = Element::powers(ratios.map(|(u, v)| u.mul(&v)), ROOT);
    let term = |row: usize| {
        let ((u, v), y) = (ratios[row], ys[row]);
        let is_root = |x: &Coordinate| x.square().mul(&v).equals(&u);
        let x = u.mul(&powers[row]);
        let x = x.mul(&Element::new([ROOT_OF_MINUS_ONE; LANES])).replaced(is_root(&x), &x);
        let x = x.with_parity(mask(rows[row].map(|it| it.point[31] >= 0x80)));
        let scalars = rows[row].map(|it| number(&it.scalar));
        (is_root(&x) == Mask::MAX).then(|| ([x, y, one, x.mul(&y)], scalars))
    };
    Some([term(0)?, term(1)?])
}

#[target_feature(enable = "avx512ifma,avx512dq")]
pub(crate) fn sum_vanishes(multiples: &[Multiple]) -> bool {
    let (zero, one, d) = (Element::small(0), Element::small(1), Element::new([D; LANES]));
    let twice_d = d.times(2);
    let add = |a: &Point, b: &Point| add(a, b, &twice_d);
    let group = Group {
        identity: [zero, one, one, zero],
        add,
        double: |point: &Point| add(point, point),
        negate: |[x, _, _, t]: &mut Point, lanes| (*x, *t) = (x.negated(lanes), t.negated(lanes)),
    };
    let (mut sum, mut terms) = (group.identity, Vec::new());
    for multiples in multiples.chunks(TERMS_AT_ONCE) {
        terms.clear();
        for multiples in multiples.chunks(2 * LANES) {
            let Some(rows) = decode(multiples, &d) else { return false };
            terms.extend_from_slice(&rows[..multiples.len().div_ceil(LANES)]);
        }
        sum = add(&sum, &group.sum(&terms));
    }
    // Three additions bring the lanes together, and three doublings multiply by the cofactor.
    for distance in [1, 2, 4, 0, 0, 0] {
        sum = add(&sum, &sum.map(|coordinate| coordinate.swapped(distance)));
    }
    let [x, y, z, _] = sum;
    x.equals(&zero) & y.equals(&z) & !z.equals(&zero) == Mask::MAX
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use curve25519_dalek::edwards::CompressedEdwardsY;
    use curve25519_dalek::{EdwardsPoint, Scalar};
    use rand::RngExt;

    use crate::{Multiple, ed25519_sum_vanishes};

    #[test]
    #[ignore = "needs AVX-512 IFMA"]
    fn a_sum_vanishes_in_lanes_just_when_it_does_for_dalek() {
        let mut rng = crate::test_rng();
        for count in (1..40).chain([127, 128, 129, 300]) {
            let (mut multiples, mut sum) = (Vec::new(), EdwardsPoint::default());
            while multiples.len() < count {
                let scalar = match rng.random_range(0..4) {
                    0 => [[0xff; 32], [0x88; 32], [0x77; 32]][rng.random_range(0..3)],
                    1 => Scalar::from(rng.random::<u128>() | 1).to_bytes(),
                    _ => rng.random(),
                };
                // Equal points are where an addition that is not complete would fail.
                let last = multiples.last().filter(|_| rng.random_bool(0.2));
                let point = last.map_or_else(|| rng.random(), |last: &Multiple| last.point);
                if let Some(decoded) = CompressedEdwardsY(point).decompress() {
                    sum += decoded * Scalar::from_bytes_mod_order(scalar);
                    multiples.push(Multiple { point, scalar });
                }
            }
            let point = (EIGHT_TORSION[count % 8] - sum).compress().0;
            multiples.push(Multiple { point, scalar: Scalar::ONE.to_bytes() });
            assert!(ed25519_sum_vanishes(&multiples), "{count} terms");
            for index in 0..multiples.len() {
                let mut changed = multiples.clone();
                changed[index].scalar[rng.random_range(0..32)] ^= 1 << rng.random_range(0..8);
                assert!(!ed25519_sum_vanishes(&changed), "term {index} of {count}");
            }
        }
    }

    #[test]
    #[ignore = "needs AVX-512 IFMA"]
    fn just_the_encodings_that_dalek_takes_are_taken_in_lanes() {
        let mut rng = crate::test_rng();
        // The least and the greatest y, which include all that have two encodings.
        let ends = [(0, 0), (0, 0x80), (0xff, 0x7f), (0xff, 0xff)].map(|(middle, last)| {
            (0..=255).map(move |first| {
                let mut point = [middle; 32];
                (point[0], point[31]) = (first, last);
                point
            })
        });
        let small = EIGHT_TORSION.map(|point| point.compress().0);
        let random = std::iter::repeat_with(|| rng.random()).take(500);
        for (index, point) in ends.into_iter().flatten().chain(small).chain(random).enumerate() {
            let (decoded, one) = (CompressedEdwardsY(point).decompress(), Scalar::ONE.to_bytes());
            let mut multiples = vec![super::NOTHING; index % 20];
            multiples.push(Multiple { point, scalar: [0; 32] });
            assert_eq!(ed25519_sum_vanishes(&multiples), decoded.is_some(), "{point:02x?}");
            if let Some(decoded) = decoded {
                multiples.push(Multiple { point, scalar: one });
                assert_eq!(ed25519_sum_vanishes(&multiples), decoded.is_small_order());
                multiples.push(Multiple { point: (-decoded).compress().0, scalar: one });
                assert!(ed25519_sum_vanishes(&multiples), "{point:02x?}");
            }
        }
    }
}
