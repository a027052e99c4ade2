//! Sums of multiples of points, on either curve: four doublings for each hex digit, shared by all
//! terms, and one addition for each term.
//!
//! Lanes cannot branch, so a curve's formulas must be complete: right for equal points, for
//! opposite ones and for the identity.

use std::arch::x86_64::*;

use crate::field::{Element, Mask, Prime};
use crate::{LANES, Number};

/// A number's 64 hex digits, each from −8 to 7, and what the last one carries.
const DIGITS: usize = 65;

/// A point in each lane, by its `N` coordinates.
pub(crate) type Point<P, const N: usize> = [Element<P>; N];

/// A curve's formulas.
pub(crate) struct Group<P, const N: usize, Add, Double, Negate> {
    pub(crate) identity: Point<P, N>,
    pub(crate) add: Add,
    pub(crate) double: Double,
    pub(crate) negate: Negate,
}

struct Term<P, const N: usize> {
    /// The point, up to eight times.
    table: [Point<P, N>; 8],
    /// For each place, lowest first, a byte for each lane.
    digits: [i64; DIGITS],
}

fn digits(scalars: &[Number; LANES]) -> [i64; DIGITS] {
    let mut digits = [[0; LANES]; DIGITS];
    for (lane, scalar) in scalars.iter().enumerate() {
        let mut carry = 0;
        for (place, digits) in digits.iter_mut().enumerate() {
            let word = scalar.get(place / 16).unwrap_or(&0);
            let digit = (word >> (place % 16 * 4)) as u8 % 16 + carry;
            carry = u8::from(digit >= 8);
            digits[lane] = digit.wrapping_sub(16 * carry);
        }
    }
    digits.map(i64::from_le_bytes)
}

impl<P: Prime, const N: usize, Add, Double, Negate> Group<P, N, Add, Double, Negate>
where
    Add: Fn(&Point<P, N>, &Point<P, N>) -> Point<P, N>,
    Double: Fn(&Point<P, N>) -> Point<P, N>,
    Negate: Fn(&mut Point<P, N>, Mask),
{
    /// In each lane, the sum of that lane's points times their scalars.
    #[target_feature(enable = "avx512ifma,avx512dq")]
    pub(crate) fn sum(&self, terms: &[(Point<P, N>, [Number; LANES])]) -> Point<P, N> {
        let prepare = |(point, scalars): &(Point<P, N>, _)| {
            let mut table = [*point; 8];
            for index in 1..table.len() {
                table[index] = (self.add)(&table[index - 1], point);
            }
            Term { table, digits: digits(scalars) }
        };
        let terms = Vec::from_iter(terms.iter().map(prepare));
        let is_unused = |place: &usize| terms.iter().all(|term| term.digits[*place] == 0);
        let mut sum = self.identity;
        for place in (0..DIGITS).rev().skip_while(is_unused) {
            for _ in 0..4 {
                sum = (self.double)(&sum);
            }
            for term in terms.iter().filter(|term| term.digits[place] != 0) {
                sum = (self.add)(&sum, &self.pick(term, place));
            }
        }
        sum
    }

    /// The multiple that each lane's digit names.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    fn pick(&self, term: &Term<P, N>, place: usize) -> Point<P, N> {
        let digits = _mm512_cvtepi8_epi64(_mm_cvtsi64_si128(term.digits[place]));
        let mut picked = self.identity;
        for (index, coordinate) in picked.iter_mut().enumerate() {
            for (size, multiple) in (1..).zip(&term.table) {
                let lanes =
                    _mm512_cmpeq_epi64_mask(_mm512_abs_epi64(digits), _mm512_set1_epi64(size));
                *coordinate = coordinate.replaced(lanes, &multiple[index]);
            }
        }
        (self.negate)(&mut picked, _mm512_movepi64_mask(digits));
        picked
    }
}
