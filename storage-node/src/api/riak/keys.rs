//! Lists a bucket's keys, in order and a page at a time, whole or by the `$key` index.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use epochring_blob::bucket;
use epochring_store::KeyRange;
use epochring_store::blocks::Blocks;

use super::{RiakError, meta};
use crate::api::Api;
use crate::error::Result;

/// What starts a binary in Erlang's external term format. Its length follows.
const ERLANG_BINARY: [u8; 2] = [0x83, 0x6d];

pub(super) struct Lister {
    blocks: Arc<Blocks>,
    bucket: String,
    /// `None` after the last page.
    range: Option<KeyRange>,
    /// How many more keys are wanted, if that has a limit.
    left: Option<usize>,
}

#[derive(Default)]
pub(super) struct Page {
    pub keys: Vec<String>,
    /// Where to go on, once the limit is reached.
    pub continuation: Option<String>,
    pub is_last: bool,
}

/// A query of an index.
pub(super) struct Query<'a> {
    pub index: &'a str,
    /// One for an exact match, or the first and the last of a range.
    pub terms: &'a [&'a str],
    pub has_regex: bool,
    pub limit: Option<usize>,
    pub continuation: Option<&'a str>,
}

impl Lister {
    pub fn of_bucket(api: &Api, bucket: &str) -> Self {
        let range = Some(KeyRange::default());
        Self { blocks: api.blocks.clone(), bucket: bucket.into(), range, left: None }
    }

    pub fn of_query(api: &Api, bucket: &str, query: Query<'_>) -> Result<Self, RiakError> {
        let Query { index, terms, has_regex, limit, continuation } = query;
        let mut range = match (index, terms) {
            ("$bucket", _) => KeyRange::default(),
            ("$key", [first @ last] | [first, last]) => {
                KeyRange { start: (*first).into(), end: Some(format!("{last}\u{1}")) }
            }
            _ if terms.iter().all(|it| meta::check_index(&index.to_lowercase(), it).is_ok()) => {
                return Err(RiakError::Unsupported("secondary indexes but $key and $bucket"));
            }
            _ => return Err(RiakError::Bad(format!("Invalid query: {index} with {terms:?}"))),
        };
        if has_regex {
            return Err(RiakError::Unsupported("term_regex"));
        }
        if let Some(continuation) = continuation {
            let last = decode_continuation(continuation);
            let last = last.ok_or_else(|| RiakError::Bad("Invalid \"continuation\"".into()))?;
            if last >= range.start {
                range.resume_after(&last);
            }
        }
        Ok(Self { range: Some(range), left: limit, ..Self::of_bucket(api, bucket) })
    }

    /// There is at least one page, which may be empty.
    pub async fn next(&mut self) -> Result<Option<Page>> {
        let Some(mut range) = self.range.take() else { return Ok(None) };
        let mut keys = self.blocks.list_page(&self.bucket, &range).await?;
        let has_more = range.advance(&keys);
        keys.truncate(self.left.unwrap_or(usize::MAX));
        self.left = self.left.map(|left| left - keys.len());
        let continuation = keys.last().filter(|_| self.left == Some(0));
        let continuation = continuation.map(|last| encode_continuation(last));
        self.range = Some(range).filter(|_| has_more && continuation.is_none());
        Ok(Some(Page { keys, continuation, is_last: self.range.is_none() }))
    }
}

/// The buckets that hold a value. Those of blocks are left out, and what is in the blocks counts.
pub(super) async fn buckets(api: &Api) -> Result<Vec<String>> {
    let mut names = std::collections::BTreeSet::from_iter(api.coordinator.buckets().await?);
    names.extend(api.blocks.buckets().await?);
    let mut with_values = Vec::new();
    for name in names.into_iter().filter(|it| ![bucket::BLOCKS, bucket::CATALOG].contains(&&**it)) {
        if !api.blocks.list_page(&name, &KeyRange::default()).await?.is_empty() {
            with_values.push(name);
        }
    }
    Ok(with_values)
}

fn encode_continuation(key: &str) -> String {
    BASE64_STANDARD
        .encode([&ERLANG_BINARY[..], &(key.len() as u32).to_be_bytes(), key.as_bytes()].concat())
}

fn decode_continuation(text: &str) -> Option<String> {
    // If the client did not escape it, its plus signs have become spaces.
    let bytes = BASE64_STANDARD.decode(text.replace(' ', "+")).ok()?;
    let (length, key) = bytes.strip_prefix(&ERLANG_BINARY)?.split_first_chunk()?;
    let is_whole = key.len() == u32::from_be_bytes(*length) as usize;
    String::from_utf8(key.to_vec()).ok().filter(|_| is_whole)
}
