//! Changes valid samples field by field.

use std::io;
use std::ops::Range;

use borsh::BorshSerialize;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

/// What editors, spreadsheets and attackers put into text.
#[rustfmt::skip]
const WORDS: &[&str] = &[
    "", "0", "-0", "-1", "1.5", "1E+18", "1e999", "0x", "00", "1_000", "1,000", "65536", "4294967296",
    "18446744073709551615", "18446744073709551616", "340282366920938463463374607431768211455",
    "340282366920938463463374607431768211456", "null", "true", "{", "}", "[", "]", "[[", "{}", "[]",
    "\"", "'", "\\", "\\u0000", "\\ud800", "`", ",", ";", "|", ":", "=", ".", "#", "@", "\t", " ", "\n",
    "\r", "\0", "\u{1a}", "\u{1b}[2J", "\u{a0}", "\u{feff}", "\u{200b}", "“", "é", "İ", "ß", "😀",
    "fhs1", "FHS1", "[::]:0", "0000-01-01T00:00:00Z", "9999-12-31T23:59:60.999999999-25:59",
];

/// A valid input, and where its fields lie.
#[derive(Clone, Default)]
pub(crate) struct Sample {
    pub(crate) bytes: Vec<u8>,
    fields: Vec<Range<usize>>,
    is_text: bool,
}

/// Borsh writes each number, length, tag and byte string by itself, which shows us the fields.
impl io::Write for Sample {
    fn write(&mut self, field: &[u8]) -> io::Result<usize> {
        self.fields.push(self.bytes.len()..self.bytes.len() + field.len());
        self.bytes.extend(field);
        Ok(field.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sample {
    /// The Borsh encoding of `value`.
    pub(crate) fn of(value: &impl BorshSerialize) -> Self {
        let mut sample = Self::default();
        value.serialize(&mut sample).expect("writing to memory cannot fail");
        sample
    }

    /// Bytes of unknown layout: a field of any usual width may start anywhere.
    pub(crate) fn opaque(bytes: &[u8]) -> Self {
        let guesses = (0..bytes.len()).flat_map(|at| [1, 4, 8, 16, 32].map(|width| at..at + width));
        let fields = guesses.filter(|field| field.end <= bytes.len()).collect();
        Self { bytes: bytes.to_vec(), fields, is_text: false }
    }

    /// Text, whose fields are its words and each sign between them.
    pub(crate) fn text(text: &str) -> Self {
        let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-".contains(byte);
        let mut sample = Self { is_text: true, ..Self::default() };
        for field in
            text.as_bytes().chunk_by(|a, b| (is_word(a) && is_word(b)) || [*a, *b] == *b"  ")
        {
            io::Write::write_all(&mut sample, field).expect("writing to memory cannot fail");
        }
        sample
    }

    fn field(&self, random: &mut StdRng) -> Range<usize> {
        self.fields.choose(random).cloned().unwrap_or_default()
    }

    /// Some neighbouring fields, such as one item of a list.
    fn run(&self, random: &mut StdRng) -> Range<usize> {
        let first = random.random_range(0..self.fields.len());
        let last = (first + random.random_range(0..24)).min(self.fields.len() - 1);
        self.fields[first].start..self.fields[last].end
    }
}

/// One of `samples` with a few changes.
pub(crate) fn mutate(samples: &[Sample], random: &mut StdRng) -> Vec<u8> {
    let [sample, donor] = [(); 2].map(|()| &samples[random.random_range(0..samples.len())]);
    let count = if random.random_bool(0.6) { 1 } else { random.random_range(2..=5) };
    let mut edits: Vec<_> = (0..count).map(|_| edit(sample, donor, random)).collect();
    // From the end, so that each edit leaves the places of the remaining ones as they are.
    edits.sort_by_key(|(place, _)| std::cmp::Reverse(place.start));
    let mut bytes = sample.bytes.clone();
    for (place, replacement) in edits {
        bytes.splice(place.start.min(bytes.len())..place.end.min(bytes.len()), replacement);
    }
    if sample.is_text && random.random_ratio(1, 20) {
        let units: Vec<_> = String::from_utf8_lossy(&bytes).encode_utf16().collect();
        bytes = [0xfeff].iter().chain(&units).flat_map(|unit| unit.to_le_bytes()).collect();
        bytes.truncate(bytes.len() - random.random_range(0..2));
    }
    bytes
}

/// A place in `sample`, and what to put there.
fn edit(sample: &Sample, donor: &Sample, random: &mut StdRng) -> (Range<usize>, Vec<u8>) {
    let (field, run) = (sample.field(random), sample.run(random));
    let old = &sample.bytes[field.clone()];
    match random.random_range(0..16) {
        0..6 if sample.is_text => {
            let word = WORDS[random.random_range(0..WORDS.len())].as_bytes().to_vec();
            let inside = random.random_range(field.start..=field.end);
            (if random.random_bool(0.7) { field } else { inside..inside }, word)
        }
        0..6 => (field, edge_number(old, random)),
        6..9 => {
            let mut tries = (0..16).map(|_| donor.field(random));
            let alike = tries.find(|other| sample.is_text || other.len() == old.len());
            (field, alike.map_or_else(Vec::new, |other| donor.bytes[other].to_vec()))
        }
        9 | 10 => {
            let at = random.random_range(0..sample.bytes.len());
            (at..at + 1, vec![sample.bytes[at] ^ (1 << random.random_range(0..8))])
        }
        11 => (field, (0..old.len()).map(|_| random.random()).collect()),
        12 => (run, Vec::new()),
        13 => {
            let times = if random.random_ratio(1, 16) { 200 } else { 2 };
            (run.clone(), sample.bytes[run].repeat(times))
        }
        14 => (run, donor.bytes[donor.run(random)].to_vec()),
        _ => (random.random_range(field.start..=field.end)..usize::MAX, Vec::new()),
    }
}

/// A little-endian number of the same width, near the old one or near a power of two.
fn edge_number(old: &[u8], random: &mut StdRng) -> Vec<u8> {
    let (mut bytes, width) = (old.to_vec(), old.len().min(16));
    let value = old[..width].iter().rev().fold(0, |value, &byte| value << 8 | u128::from(byte));
    let base = match random.random_range(0..3) {
        0 => value,
        1 => 0,
        _ => 1 << random.random_range(0..(8 * width).max(1)),
    };
    let new = base.wrapping_add_signed(random.random_range(-2..=2));
    bytes[..width].copy_from_slice(&new.to_le_bytes()[..width]);
    bytes
}
