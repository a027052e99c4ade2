//! Sums of multiples of points, on either curve: four doublings for each hex digit, shared by all
//! terms, and one addition for each term.
//!
//! Lanes cannot branch, so a curve's formulas must be complete: right for equal points, for
//! opposite ones and for the identity.

use std::arch::x86_64::*;

use crate::field::{Element, Mask, Prime, splat, vector};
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
    /// The scalar plus 0x88…8, by words. Each of its hex digits, less 8, is a digit of the scalar.
    biased: [__m512i; 5],
    /// How many digits the longest lane needs.
    length: usize,
}

#[target_feature(enable = "avx512ifma,avx512dq")]
fn biased(scalars: &[Number; LANES]) -> [__m512i; 5] {
    let words = scalars.map(|scalar| {
        let mut carry = false;
        std::array::from_fn::<_, 5, _>(|index| {
            let word;
            (word, carry) = scalar.get(index).unwrap_or(&0).carrying_add(u64::MAX / 15 * 8, carry);
            word
        })
    });
    std::array::from_fn(|index| vector(words.map(|words| words[index])))
}

/// Each lane's digit at a place.
#[inline]
#[target_feature(enable = "avx512ifma,avx512dq")]
fn digits(biased: &[__m512i; 5], place: usize) -> __m512i {
    let shifted = _mm512_srlv_epi64(biased[place / 16], splat(place as u64 % 16 * 4));
    _mm512_sub_epi64(_mm512_and_si512(shifted, splat(15)), splat(8))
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
            let biased = biased(scalars);
            let is_used = |place| _mm512_cmpneq_epi64_mask(digits(&biased, place), splat(0)) != 0;
            Term {
                table,
                biased,
                length: (0..DIGITS).rposition(is_used).map_or(0, |last| last + 1),
            }
        };
        let terms = Vec::from_iter(terms.iter().map(prepare));
        let mut sum = self.identity;
        for place in (0..terms.iter().map(|term| term.length).max().unwrap_or(0)).rev() {
            for _ in 0..4 {
                sum = (self.double)(&sum);
            }
            for term in terms.iter().filter(|term| place < term.length) {
                sum = (self.add)(&sum, &self.pick(term, place));
            }
        }
        sum
    }

    /// The multiple that each lane's digit names.
    #[inline]
    #[target_feature(enable = "avx512ifma,avx512dq")]
    fn pick(&self, term: &Term<P, N>, place: usize) -> Point<P, N> {
        let digits = digits(&term.biased, place);
        let mut picked = self.identity;
        for (index, coordinate) in picked.iter_mut().enumerate() {
            for (size, multiple) in (1..).zip(&term.table) {
                let lanes = _mm512_cmpeq_epi64_mask(_mm512_abs_epi64(digits), splat(size));
                *coordinate = coordinate.replaced(lanes, &multiple[index]);
            }
        }
        (self.negate)(&mut picked, _mm512_movepi64_mask(digits));
        picked
    }
}
