//! The curve y² = x³ + 7, in projective coordinates, with the complete formulas of Renes, Costello
//! and Batina (2016).

use crate::field::{Element, Mask, Prime, mask};
use crate::multiples::Group;
use crate::{Combination, LANES, Number};

#[derive(Clone, Copy)]
pub(crate) struct Field;

impl Prime for Field {
    const TOP_BITS: u32 = 48;
    const GAP: u64 = 0x1_0000_03d1;
}

type Coordinate = Element<Field>;
type Point = [Coordinate; 3];

const B: u8 = 7;

/// The exponents that give a square root, (p + 1) / 4, and an inverse, p − 2.
const ROOT: Number = [0xffff_ffff_bfff_ff0c, u64::MAX, u64::MAX, u64::MAX >> 2];
const INVERSE: Number = [0xffff_fffe_ffff_fc2d, u64::MAX, u64::MAX, u64::MAX];

const GENERATOR: [Number; 2] = [
    [0x59f2_815b_16f8_1798, 0x029b_fcdb_2dce_28d9, 0x55a0_6295_ce87_0b07, 0x79be_667e_f9dc_bbac],
    [0x9c47_d08f_fb10_d4b8, 0xfd17_b448_a685_5419, 0x5da4_fbfc_0e11_08a8, 0x483a_da77_26a3_c465],
];

#[target_feature(enable = "avx512ifma,avx512dq")]
fn add([x1, y1, z1]: &Point, [x2, y2, z2]: &Point) -> Point {
    let (xx, yy, zz) = (x1.mul(x2), y1.mul(y2), z1.mul(z2));
    let xy = x1.add(y1).mul(&x2.add(y2)).sub(&xx.add(&yy));
    let yz = y1.add(z1).mul(&y2.add(z2)).sub(&yy.add(&zz));
    let xz = x1.add(z1).mul(&x2.add(z2)).sub(&xx.add(&zz));
    let (xx, xz, zz) = (xx.times(3), xz.times(3 * B), zz.times(3 * B));
    let (sum, difference) = (yy.add(&zz), yy.sub(&zz));
    [
        xy.mul(&difference).sub(&yz.mul(&xz)),
        sum.mul(&difference).add(&xx.mul(&xz)),
        yz.mul(&sum).add(&xx.mul(&xy)),
    ]
}

#[target_feature(enable = "avx512ifma,avx512dq")]
fn double([x, y, z]: &Point) -> Point {
    let (yy, zz, xy, yz) = (y.square(), z.square(), x.mul(y), y.mul(z));
    let (difference, yy8, zz) = (yy.sub(&zz.times(9 * B)), yy.times(8), zz.times(3 * B));
    [xy.times(2).mul(&difference), difference.mul(&yy.add(&zz)).add(&yy8.mul(&zz)), yy8.mul(&yz)]
}

/// What y² is on the curve.
#[target_feature(enable = "avx512ifma,avx512dq")]
fn y_squared(x: &Coordinate) -> Coordinate {
    x.square().mul(x).add(&Element::small(B.into()))
}

#[target_feature(enable = "avx512ifma,avx512dq")]
pub(crate) fn combine(combinations: &[Combination; LANES]) -> [Option<[Number; 2]>; LANES] {
    let (zero, one) = (Element::small(0), Element::small(1));
    let x = Element::new(combinations.map(|it| it.x));
    let [y] = Element::powers([y_squared(&x)], ROOT);
    let is_point = y.square().equals(&y_squared(&x));
    let y = y.with_parity(mask(combinations.map(|it| it.is_odd)));

    let [gx, gy] = GENERATOR.map(|number| Element::new([number; LANES]));
    let group = Group {
        identity: [zero, one, zero],
        add: |a: &Point, b: &Point| add(a, b),
        double: |point: &Point| double(point),
        negate: |[_, y, _]: &mut Point, lanes: Mask| *y = y.negated(lanes),
    };
    let [x, y, z] = group.sum(&[
        ([x, y, one], combinations.map(|it| it.a)),
        ([gx, gy, one], combinations.map(|it| it.b)),
    ]);

    let [inverse] = Element::powers([z], INVERSE);
    let (x, y) = (x.mul(&inverse), y.mul(&inverse));
    // Infinity comes out as (0, 0), off the curve. So, all but surely, would a slip in a carry.
    let is_good = is_point & y.square().equals(&y_squared(&x));
    let (x, y) = (x.numbers(), y.numbers());
    std::array::from_fn(|lane| (is_good >> lane & 1 == 1).then_some([x[lane], y[lane]]))
}
