//! A manifest lists the chunks of one epoch in one DC, under the key `<epoch>-<dc>`.
//!
//! It is a set, since several relocators add to it. Its entries are chunk keys less
//! `<epoch>:`, joined by `|`.

use std::collections::BTreeSet;

use crate::block::ChunkId;
use crate::key::{escape, parse_second, unescape};
use crate::{ChunkKey, FormatError, Result};

/// What joins the members of a set.
pub const SEPARATOR: &str = "|";

/// An entry that ends so says that the chunk, which is in a block, is no longer listed.
pub const UNLISTED: &str = ".unlisted";

/// The chunk that an entry hides, if it is such an entry.
pub fn unlisted_by(entry: &ChunkKey) -> Option<ChunkId> {
    ChunkId::of(&entry.as_str().strip_suffix(UNLISTED)?.parse().ok()?)
}

/// The key of the manifest that lists a chunk.
pub fn key_for(chunk: &ChunkKey) -> String {
    key(chunk.tags().epoch, &chunk.tags().dc)
}

pub fn key(epoch: u64, dc: &str) -> String {
    format!("{epoch}-{}", escape(dc))
}

/// How a chunk is listed in its manifest.
pub fn entry_for(chunk: &ChunkKey) -> &str {
    chunk.as_str().split_once(':').map_or("", |(_epoch, entry)| entry)
}

/// Splits a manifest's key into its epoch and its DC, which stays escaped.
pub fn parse_key(key: &str) -> Result<(u64, &str)> {
    key.split_once('-')
        .filter(|(_, dc)| !dc.contains(|c: char| c == ':' || c.is_control()))
        .filter(|(_, dc)| unescape(dc).is_some())
        .and_then(|(epoch, dc)| Some((parse_second(epoch)?, dc)))
        .ok_or_else(|| FormatError::invalid(format_args!("{key:?} is not <epoch in seconds>-<dc>")))
}

/// The members of a stored set.
pub fn entries(value: &[u8]) -> Result<impl Iterator<Item = &str>> {
    let text = str::from_utf8(value).map_err(FormatError::invalid)?;
    Ok(text.split(SEPARATOR).filter(|entry| !entry.is_empty()))
}

/// The members of a stored set, whether or not they are text.
pub fn split(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|byte| SEPARATOR.as_bytes() == [*byte]).filter(|entry| !entry.is_empty())
}

/// The set that has each member of some others, once.
pub fn union<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let members = BTreeSet::from_iter(values.into_iter().flat_map(split));
    Vec::from_iter(members).join(SEPARATOR.as_bytes())
}

/// The chunk that an entry names. The short form `<type>:<subtype>:<chunk>` takes the
/// manifest's DC.
pub fn chunk_key(manifest_key: &str, entry: &str) -> Result<ChunkKey> {
    let (epoch, dc) = parse_key(manifest_key)?;
    match entry.matches(':').count() {
        2 => format!("{epoch}:{dc}:{entry}").try_into(),
        _ => format!("{epoch}:{entry}").try_into(),
    }
}

/// Every chunk that a stored manifest names.
pub fn chunk_keys(manifest_key: &str, value: &[u8]) -> Result<Vec<ChunkKey>> {
    entries(value)?.map(|entry| chunk_key(manifest_key, entry)).collect()
}
