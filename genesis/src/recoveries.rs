//! The list of the recovery blocks that a node trusts: a hash on each line, and `#` for comments.

use std::path::Path;

use fhs_consensus::Hash;

use crate::{Error, Problem, text};

const HEADING: &str =
    "# This node takes these recovery blocks as final, though no quorum signed them.";

fn read_text(path: &Path) -> Result<String, Error> {
    match path.try_exists() {
        Ok(false) => Ok(HEADING.into()),
        _ => text::read(path, text::SMALL_FILE_BYTES),
    }
}

pub(crate) fn read(path: &Path) -> Result<Vec<Hash>, Error> {
    let parse = |(number, line): (u64, &str)| {
        let word = text::trim(line.split('#').next().unwrap_or_default());
        let problem = |cause| Problem::at(format!("line {number}"), cause).in_file(path);
        (!word.is_empty()).then(|| word.parse().map_err(problem))
    };
    (1..).zip(read_text(path)?.lines()).filter_map(parse).collect()
}

pub(crate) fn add(path: &Path, block: Hash) -> Result<(), Error> {
    if read(path)?.contains(&block) {
        return Ok(());
    }
    text::replace(path, &format!("{}\n{block}\n", read_text(path)?.trim_end()))
}
