//! From a file's bytes to text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::{Error, Problem};

/// Reads a text file of at most `max_bytes`. Every line of the result ends in `\n` alone.
pub fn read(path: &Path, max_bytes: u64) -> Result<String, Error> {
    decode(read_bytes(path, max_bytes)?).map_err(|problem| problem.in_file(path))
}

/// [`read`], for a file of which only the ASCII counts, so that its code page need not be known.
pub(crate) fn read_any_code_page(path: &Path, max_bytes: u64) -> Result<String, Error> {
    // Latin-1 gets the no-break space right, which Western code pages put between thousands.
    let latin1 = |bytes| {
        Ok(String::from_utf8(bytes).unwrap_or_else(|error| {
            let chunks = error.as_bytes().utf8_chunks();
            chunks
                .flat_map(|it| {
                    it.valid().chars().chain(it.invalid().iter().map(|&byte| byte.into()))
                })
                .collect()
        }))
    };
    decode_with(read_bytes(path, max_bytes)?, latin1).map_err(|problem| problem.in_file(path))
}

fn read_bytes(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Error> {
    let failed = |cause| Error::Read { path: path.to_owned(), cause };
    let too_large =
        || Problem::new(format!("the file is over the limit of {max_bytes} bytes")).in_file(path);
    let file = File::open(path).map_err(failed)?;
    let size = file.metadata().map_err(failed)?.len();
    if size > max_bytes {
        return Err(too_large());
    }
    // A pipe or a device has no size, so the limit is applied to the reading too.
    let mut bytes = Vec::with_capacity(size as usize + 1);
    file.take(max_bytes + 1).read_to_end(&mut bytes).map_err(failed)?;
    if bytes.len() as u64 > max_bytes {
        return Err(too_large());
    }
    Ok(bytes)
}

/// The text in `bytes`, as [`read`] would give it for a file.
pub fn decode(bytes: Vec<u8>) -> Result<String, Problem> {
    decode_with(bytes, utf8)
}

fn decode_with(
    bytes: Vec<u8>,
    unmarked: fn(Vec<u8>) -> Result<String, Problem>,
) -> Result<String, Problem> {
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Problem::new("the file is in UTF-32; save it as UTF-8"));
        }
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            let cause = "this is a workbook or an archive, not text; save a sheet as CSV";
            return Err(Problem::new(cause));
        }
        // With no mark, the zero half of the first character gives UTF-16 away.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => unmarked(bytes)?,
    };
    // Old DOS tools end a file with Ctrl-Z, and each careless tool adds one more mark.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    if text.contains('\r') {
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
    Ok(text)
}

fn utf8(bytes: Vec<u8>) -> Result<String, Problem> {
    String::from_utf8(bytes).map_err(|error| {
        let (valid, rest) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
        let count = |end| valid.iter().filter(|&&byte| byte == end).count();
        let line = 1 + count(b'\n').max(count(b'\r'));
        let cause = format!("byte {:#04x} is not UTF-8; save the file as UTF-8", rest[0]);
        Problem::at(format!("line {line}"), cause)
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| Problem::new("the file starts as UTF-16 but is damaged; save it as UTF-8"))
}
