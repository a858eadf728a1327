//! Of a repeated key the last value wins, in the place of the first, as in jq and Python.
//!
//! Settling that at intake means that no reader can settle it differently. Two keys are the
//! same if their JSON form is.

use std::collections::HashMap;

use epochring_blob::msgpack::{self, Reader, Token};
use epochring_blob::{FormatError, json_form};

/// Copies a value whose depth has been checked, leaving out the values that lose.
pub(crate) fn without_repeats(value: &[u8]) -> Result<Vec<u8>, FormatError> {
    let mut out = Vec::with_capacity(value.len());
    copy(&mut Reader::new(value), &mut out)?;
    Ok(out)
}

fn copy(reader: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<(), FormatError> {
    let start = reader.rest();
    let head = reader.token()?;
    if let Token::Map(pairs) = head {
        return copy_map(reader, pairs, out);
    }
    out.extend_from_slice(&start[..start.len() - reader.rest().len()]);
    if let Token::Array(items) = head {
        (0..items).try_for_each(|_| copy(reader, out))?;
    }
    Ok(())
}

fn copy_map(reader: &mut Reader<'_>, pairs: u32, out: &mut Vec<u8>) -> Result<(), FormatError> {
    let mut kept: Vec<(&[u8], &[u8])> = Vec::new();
    let mut places = HashMap::new();
    for _ in 0..pairs {
        let (key, value) = (reader.value()?, reader.value()?);
        let mut name = Vec::new();
        json_form::write_key(&mut Reader::new(key), &mut name)?;
        let place = *places.entry(name).or_insert(kept.len());
        match kept.get_mut(place) {
            Some((_, earlier)) => *earlier = value,
            None => kept.push((key, value)),
        }
    }
    msgpack::write(out, Token::Map(kept.len() as u32));
    kept.into_iter().try_for_each(|(key, value)| {
        out.extend_from_slice(key);
        copy(&mut Reader::new(value), out)
    })
}
