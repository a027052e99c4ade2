//! Bytes that the user gives as an argument, in a file or on standard input.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use base64_simd::STANDARD;
use clap::ValueEnum;
use fhs_consensus::limits::MAX_BLOCK_BYTES;
use fhs_genesis::text;
use serde_json::Value;

/// No chain takes a larger transaction.
pub(crate) const MAX_VALUE_BYTES: u64 = MAX_BLOCK_BYTES as u64;

/// The file name that stands for standard input.
pub(crate) const STDIN: &str = "-";

/// How bytes are spelled.
#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Encoding {
    #[default]
    Text,
    Hex,
    Base64,
}

impl Encoding {
    pub(crate) fn decode(self, spelled: &[u8]) -> anyhow::Result<Vec<u8>> {
        match self {
            Self::Text => Ok(spelled.to_vec()),
            Self::Hex => const_hex::decode(spelled.trim_ascii()).context("this is not hex"),
            Self::Base64 => base64_simd::forgiving_decode_to_vec(spelled)
                .map_err(|_| anyhow!("this is not base64")),
        }
    }

    /// The bytes of the argument called `name`.
    pub(crate) fn argument(self, name: &str, argument: &OsStr) -> anyhow::Result<Vec<u8>> {
        self.decode(argument.as_encoded_bytes()).with_context(|| format!("cannot read {name}"))
    }
}

/// What to call `path` in a message.
pub(crate) fn name(path: &Path) -> String {
    if path == STDIN { "standard input".into() } else { path.display().to_string() }
}

/// The exact bytes of a file or of standard input.
pub(crate) fn read(path: &Path, max_bytes: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut fill = |source: &mut dyn Read| source.take(max_bytes + 1).read_to_end(&mut bytes);
    let outcome = match path == STDIN {
        true => fill(&mut io::stdin()),
        false => File::open(path).and_then(|mut file| fill(&mut file)),
    };
    let size = outcome.with_context(|| format!("cannot read {}", name(path)))?;
    ensure!(size as u64 <= max_bytes, "{} is over the limit of {max_bytes} bytes", name(path));
    Ok(bytes)
}

/// The same, but in UTF-8 and with no byte-order mark, if an editor saved it with one.
pub(crate) fn read_text(path: &Path, max_bytes: u64) -> anyhow::Result<Vec<u8>> {
    let bytes = read(path, max_bytes)?;
    match bytes[..] {
        [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
            Ok(text::decode(bytes).map_err(|problem| problem.in_file(path))?.into_bytes())
        }
        _ => Ok(bytes),
    }
}

/// The bytes in `text`: base64, alone or as the `transaction` of a JSON object.
pub(crate) fn unwrap_base64(text: &[u8]) -> anyhow::Result<Vec<u8>> {
    let bytes = match serde_json::from_slice(text) {
        Ok(Value::String(encoded)) => STANDARD.decode_to_vec(encoded).ok(),
        Ok(Value::Object(object)) => object
            .get("transaction")
            .and_then(Value::as_str)
            .and_then(|encoded| STANDARD.decode_to_vec(encoded).ok()),
        Err(cause) if text.contains(&b'{') => bail!("this is not valid JSON: {cause}"),
        _ => base64_simd::forgiving_decode_to_vec(text).ok(),
    };
    let bytes = bytes.filter(|bytes| !bytes.is_empty());
    bytes.context("expected base64, or JSON with base64 under \"transaction\"")
}
