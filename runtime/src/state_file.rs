//! A small file of JSON that is replaced whole, and outlasts a flipped bit.
//!
//! It is the same line twice. The line's first member is the CRC-32 of all that follows it.

use std::io;
use std::path::Path;

use crate::files;

/// How a file of format version 1 starts, which is one object with no checksum.
const UNCHECKED_START: &[u8] = br#"{"format""#;

const PREFIX_BYTES: usize = r#"{"crc":"00000000","#.len();

fn prefix(rest: &[u8]) -> Vec<u8> {
    format!(r#"{{"crc":"{:08x}","#, crc32fast::hash(rest)).into_bytes()
}

/// Writes an object that has members, as [`files::replace`] does.
pub fn write(path: &Path, json: &[u8]) -> io::Result<()> {
    let rest = [json.strip_prefix(b"{").expect("it is an object"), b"\n"].concat();
    files::replace(path, &[prefix(&rest), rest].concat().repeat(2))
}

/// The object, unless there is no such file. It is empty if both copies are damaged.
pub fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let Some(bytes) = files::read_if_present(path)? else { return Ok(None) };
    if bytes.starts_with(UNCHECKED_START) {
        return Ok(Some(bytes));
    }
    let is_whole = |line: &&[u8]| {
        line.split_at_checked(PREFIX_BYTES).is_some_and(|(found, rest)| found == prefix(rest))
    };
    let (first, second) = bytes.split_at(bytes.len() / 2);
    Ok(Some([first, second].into_iter().find(is_whole).unwrap_or_default().to_vec()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_leaves_the_object_as_it_was() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state.json");
        write(&path, br#"{"format":2,"next":9}"#).unwrap();
        let whole = std::fs::read(&path).unwrap();
        for bit in 0..8 * whole.len() {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            std::fs::write(&path, bytes).unwrap();
            let found: serde_json::Value =
                serde_json::from_slice(&read(&path).unwrap().unwrap()).unwrap();
            assert_eq!([&found["format"], &found["next"]], [2, 9]);
        }
    }
}
