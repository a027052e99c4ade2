//! Runs one target on input after input, and watches for panics and large allocations.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::mutate::{Sample, mutate};

/// A decoder may reserve one largest block on the word of a length field, and no more.
const ALLOCATION_BYTES: u64 = 12 << 20;
const ALLOCATION_PER_INPUT_BYTE: u64 = 64;
const MOST_FINDINGS: usize = 8;

/// Whether the input was accepted, or else what is wrong with how it was handled.
pub(crate) type Verdict = Result<bool, String>;

type Decode<'a> = Box<dyn FnMut(&[u8]) -> Verdict + 'a>;

pub(crate) struct Target<'a> {
    samples: Vec<Sample>,
    decode: Decode<'a>,
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) executions: u64,
    pub(crate) accepted: u64,
    pub(crate) most_allocated_bytes: u64,
    /// The first input for each cause.
    pub(crate) findings: BTreeMap<String, Vec<u8>>,
}

impl<'a> Target<'a> {
    pub(crate) fn new(samples: Vec<Sample>, decode: impl FnMut(&[u8]) -> Verdict + 'a) -> Self {
        Self { samples, decode: Box::new(decode) }
    }

    /// The verdict on `input`, and the most memory that it took at once.
    pub(crate) fn execute(&mut self, input: &[u8]) -> (Verdict, u64) {
        let mut verdict = Ok(false);
        let allocated = allocation_counter::measure(|| {
            verdict =
                catch_unwind(AssertUnwindSafe(|| (self.decode)(input))).unwrap_or_else(|panic| {
                    let text = panic.downcast_ref::<String>().map(String::as_str);
                    Err(format!(
                        "a panic: {}",
                        text.or(panic.downcast_ref().copied()).unwrap_or("")
                    ))
                });
        });
        let allowed = ALLOCATION_BYTES + ALLOCATION_PER_INPUT_BYTE * input.len() as u64;
        // Printing a panic's backtrace allocates too.
        if verdict.is_ok() && allocated.bytes_max > allowed {
            verdict = Err("a large allocation".into());
        }
        (verdict, allocated.bytes_max)
    }

    /// Tries mutants for as long as `goes_on` holds of their number.
    pub(crate) fn fuzz(&mut self, seed: u64, goes_on: impl Fn(u64) -> bool) -> Result<Outcome> {
        // Mutants of a sample that is itself refused would never get past the first check.
        for (number, sample) in self.samples.clone().iter().enumerate() {
            let verdict = self.execute(&sample.bytes).0;
            ensure!(verdict == Ok(true), "sample {number} is not accepted: {verdict:?}");
        }
        let (mut random, mut outcome) = (StdRng::seed_from_u64(seed), Outcome::default());
        while goes_on(outcome.executions) && outcome.findings.len() < MOST_FINDINGS {
            let input = mutate(&self.samples, &mut random);
            let (verdict, allocated_bytes) = self.execute(&input);
            outcome.executions += 1;
            outcome.most_allocated_bytes = outcome.most_allocated_bytes.max(allocated_bytes);
            match verdict {
                Ok(is_accepted) => outcome.accepted += u64::from(is_accepted),
                Err(cause) => drop(outcome.findings.entry(cause).or_insert(input)),
            }
        }
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;
    use crate::targets::canonical;

    fn causes(decode: impl FnMut(&[u8]) -> Verdict) -> Vec<String> {
        let mut target = Target::new(vec![Sample::of(&(vec![7u8; 40], true))], decode);
        target.fuzz(1, |executions| executions < 500).unwrap().findings.into_keys().collect()
    }

    fn length(input: &[u8]) -> usize {
        input.first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes) as usize)
    }

    #[test]
    fn finds_a_planted_bug_of_each_kind() {
        let trusting = |input: &[u8]| {
            assert!(length(input) != 41, "off by one");
            Ok(true)
        };
        assert_eq!(causes(trusting), ["a panic: off by one"]);
        let greedy =
            |input: &[u8]| Ok(black_box(Vec::<u8>::with_capacity(length(input))).is_empty());
        assert_eq!(causes(greedy), ["a large allocation"]);
        let lax = |input: &[u8]| {
            let decoded = borsh::from_slice::<(Vec<u8>, u8)>(input);
            canonical(
                input,
                decoded.map(|(bytes, flag)| fhs_consensus::encode(&(bytes, flag != 0))),
            )
        };
        assert_eq!(causes(lax), ["two encodings of one value"]);
    }
}
