//! The four tags that an event is filed under, and filters on them.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

/// Keeps keys short, and lets a chunk's header give a tag's length in one byte.
pub const TAG_BYTES_MAX: usize = 128;
const _: () = assert!(TAG_BYTES_MAX <= u8::MAX as usize);

/// Epochs have at most ten digits, which lasts until 2286, so that keys list in time order.
pub const EPOCH_END: u64 = 10_000_000_000;

/// How far ahead of a relocator's clock an event's own epoch is still believed.
pub const FUTURE_SECONDS_MAX: u64 = 5;

/// The type that rejected input is kept under. Only a filter that names it selects it.
pub const REJECTED_TYPE: &str = "_rejected";

/// What all events of a chunk have in common.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tags {
    /// The second, in Unix time.
    pub epoch: u64,
    pub dc: String,
    /// The event's `type`.
    pub kind: String,
    pub subtype: String,
}

/// Selects chunks by their tags. An empty list accepts every value but [`REJECTED_TYPE`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TagFilter {
    pub dcs: Vec<String>,
    pub types: Vec<String>,
    pub subtypes: Vec<String>,
}

impl TagFilter {
    /// Whether a chunk with these tags is selected.
    pub fn matches(&self, tags: &Tags) -> bool {
        let accepts = |list: &[String], tag| list.is_empty() || list.contains(tag);
        accepts(&self.dcs, &tags.dc)
            && (tags.kind != REJECTED_TYPE || !self.types.is_empty())
            && accepts(&self.types, &tags.kind)
            && accepts(&self.subtypes, &tags.subtype)
    }
}

/// Reads as `all`, or as `type=a,b dc=1`, whatever the order of the values.
impl fmt::Display for TagFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists = [("type", &self.types), ("subtype", &self.subtypes), ("dc", &self.dcs)];
        let part = |(tag, values): (&str, &Vec<String>)| {
            let values = Vec::from_iter(BTreeSet::from_iter(values.iter().map(String::as_str)));
            (!values.is_empty()).then(|| format!("{tag}={}", values.join(",")))
        };
        let parts = Vec::from_iter(lists.into_iter().filter_map(part)).join(" ");
        f.write_str(if parts.is_empty() { "all" } else { &parts })
    }
}
