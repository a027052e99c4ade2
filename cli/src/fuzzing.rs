//! The command's own parsers, for this project's fuzz targets. Not a stable interface.

use std::path::Path;

use clap::ValueEnum;
use fhs_genesis::Genesis;

use crate::input::{self, Encoding};

/// Reads and checks the file of a validator change, and gives what `approve` would show.
pub fn change(path: &Path, genesis: &Genesis) -> anyhow::Result<String> {
    crate::validators::review(path, genesis)
}

/// Reads a file for `tx log --lines` in each encoding, and counts its entries.
pub fn lines(file: &[u8]) -> Vec<anyhow::Result<usize>> {
    let count = |&encoding| crate::tx::count_lines(file.to_vec(), encoding);
    Encoding::value_variants().iter().map(count).collect()
}

/// Reads a saved transaction or proof.
pub fn saved(path: &Path) -> anyhow::Result<Vec<u8>> {
    input::unwrap_base64(&input::read_text(path, input::MAX_VALUE_BYTES)?)
}
