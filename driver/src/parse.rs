//! What the parsers of notes, batches and outlines share.

use std::io;

use borsh::BorshDeserialize;

/// The most batches that one note or outline names.
pub(crate) const MAX_NAMED_BATCHES: usize = 2048;

/// What no honest node sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it sent {0}")]
pub struct Malformed(pub(crate) &'static str);

pub(crate) fn read_list<T: BorshDeserialize>(
    reader: &mut impl io::Read,
    limit: usize,
) -> io::Result<Vec<T>> {
    let count = u32::deserialize_reader(reader)? as usize;
    if count > limit {
        let cause = format!("a list holds {count} items, over the limit of {limit}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
    }
    (0..count).map(|_| T::deserialize_reader(reader)).collect()
}
