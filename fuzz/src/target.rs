//! A group of parsers, and the checks that all of them share.

use std::collections::BTreeMap;

/// A decoder may reserve one largest block on the word of a length field, and no more.
const ALLOCATION_BYTES: u64 = 12 << 20;
const ALLOCATION_PER_INPUT_BYTE: u64 = 64;

/// Whether the input was accepted, or else what is wrong with how it was handled.
pub(crate) type Verdict = Result<bool, String>;

type Check<'a> = Box<dyn FnMut(&[u8]) -> Verdict + 'a>;

struct Parser<'a> {
    samples: Vec<Vec<u8>>,
    check: Check<'a>,
}

/// Parsers by their letters. A letter is never given to another parser, since findings hold it.
#[derive(Default)]
pub(crate) struct Target<'a>(BTreeMap<u8, Parser<'a>>);

impl<'a> Target<'a> {
    /// Adds a parser. `check` must accept each of `samples`.
    pub(crate) fn with(
        mut self,
        letter: u8,
        samples: impl IntoIterator<Item: Into<Vec<u8>>>,
        check: impl FnMut(&[u8]) -> Verdict + 'a,
    ) -> Self {
        let samples = samples.into_iter().map(Into::into).collect();
        let earlier = self.0.insert(letter, Parser { samples, check: Box::new(check) });
        assert!(earlier.is_none(), "two parsers have the letter {}", char::from(letter));
        self
    }

    /// Every parser's samples, each behind its letter.
    pub(crate) fn samples(&self) -> Vec<Vec<u8>> {
        let parsers = self.0.iter();
        let each = parsers.flat_map(|(letter, parser)| {
            parser.samples.iter().map(|sample| [&[*letter], &sample[..]].concat())
        });
        each.collect()
    }

    pub(crate) fn execute(&mut self, input: &[u8]) -> Verdict {
        let Some((letter, rest)) = input.split_first() else { return Ok(false) };
        let Some(parser) = self.0.get_mut(letter) else { return Ok(false) };
        let mut verdict = Ok(false);
        let allocated = allocation_counter::measure(|| verdict = (parser.check)(rest)).bytes_max;
        let allowed = ALLOCATION_BYTES + ALLOCATION_PER_INPUT_BYTE * input.len() as u64;
        require(allocated <= allowed, "a large allocation")?;
        verdict
    }
}

/// Whatever is hashed or signed must have one encoding: `again` is `input` decoded and encoded.
pub(crate) fn canonical<E>(input: &[u8], again: Result<Vec<u8>, E>) -> Verdict {
    match again {
        Ok(again) if again != input => Err("two encodings of one value".into()),
        again => Ok(again.is_ok()),
    }
}

pub(crate) fn require(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

pub(crate) fn text(error: impl ToString) -> String {
    error.to_string()
}
