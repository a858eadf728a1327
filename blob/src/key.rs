//! Bucket names and chunk keys.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{
    AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_decode_str, utf8_percent_encode,
};
use serde::{Deserialize, Serialize};

use crate::{CellId, EPOCH_END, FormatError, Result, TAG_BYTES_MAX, Tags};

/// The buckets that the pipeline keeps its data in.
pub mod bucket {
    /// Chunks, by [`ChunkKey`](super::ChunkKey).
    pub const EVENTS: &str = "events";
    /// Manifests. The only bucket whose values are sets.
    pub const EPOCHS: &str = "epochs";
    pub const COMMITS: &str = "commits";
    /// Blocks of events, by [`BlockName`](crate::block::BlockName).
    pub const BLOCKS: &str = "event-blocks";
    /// The head of each block of events, and whole blocks of results and of commit records. A
    /// block counts from the moment that it is listed here.
    pub const CATALOG: &str = "block-catalog";
    /// One record for each run of a relocator.
    pub const CELLS: &str = "cells";
    /// Which agents' batches each seal holds, so that a failover doubles none.
    pub const CLAIMS: &str = "batch-claims";
    /// Definitions, such as those of substreams.
    pub const REGISTRY: &str = "registry";

    /// The URL of the relocator that each import went to.
    pub const IMPORTS: &str = "imports";

    /// The heartbeats of the consumers in groups, and of the console that runs the graphs.
    pub const MEMBERS: &str = "members";

    /// The fields of each hour's chunks, on a store whose nodes do not note them.
    pub const FIELDS: &str = "fields";

    /// The points of graphs, one for each second.
    pub const GRAPH_SECONDS: &str = "graph-seconds";
    /// Their roll-ups by minute.
    pub const GRAPH_MINUTES: &str = "graph-minutes";
    /// Their roll-ups by hour.
    pub const GRAPH_HOURS: &str = "graph-hours";
    /// Their roll-ups by day.
    pub const GRAPH_DAYS: &str = "graph-days";
    /// Which of those points late events have changed.
    pub const GRAPH_CHANGES: &str = "graph-changes";

    /// The buckets whose values expire, other than those of chunks and results.
    pub const EXPIRING: [&str; 13] = [
        CATALOG,
        BLOCKS,
        EPOCHS,
        COMMITS,
        CELLS,
        CLAIMS,
        IMPORTS,
        MEMBERS,
        FIELDS,
        GRAPH_SECONDS,
        GRAPH_MINUTES,
        GRAPH_HOURS,
        GRAPH_CHANGES,
    ];

    /// All of the pipeline's buckets, other than those of substreams.
    pub fn all_but_substreams() -> impl Iterator<Item = &'static str> {
        EXPIRING.into_iter().chain([EVENTS, REGISTRY, GRAPH_DAYS])
    }

    const SUBSTREAM_PREFIX: &str = "substream-";

    /// The bucket of a substream's results, which have their chunk's key.
    pub fn substream(name: &str) -> String {
        format!("{SUBSTREAM_PREFIX}{name}")
    }

    /// Whether a bucket holds chunks, or results under their chunks' keys.
    pub fn is_keyed_by_chunk(bucket: &str) -> bool {
        bucket == EVENTS || bucket.starts_with(SUBSTREAM_PREFIX)
    }

    /// Whether any good copy of a value in this bucket is as good as any other.
    pub fn is_written_once(bucket: &str) -> bool {
        [COMMITS, BLOCKS, CATALOG].contains(&bucket) || is_keyed_by_chunk(bucket)
    }

    /// Whether blocks may hold values of this bucket.
    pub fn is_compacted(bucket: &str) -> bool {
        [COMMITS, EPOCHS].contains(&bucket) || is_keyed_by_chunk(bucket)
    }

    /// The substream whose results a bucket holds.
    pub fn substream_of(bucket: &str) -> Option<&str> {
        bucket.strip_prefix(SUBSTREAM_PREFIX)
    }
}

/// The prefixes of registry keys, before the `:`. Access rules depend on them.
pub mod registry {
    pub const SUBSTREAM: &str = "substream";
    /// WebAssembly modules, by digest.
    pub const MODULE: &str = "module";
    pub const CURSOR: &str = "cursor";
    /// The position of each named cursor.
    pub const POSITION: &str = "position";
    pub const GRAPH: &str = "graph";
    pub const ALERT: &str = "alert";
    pub const INDEX: &str = "index";
    /// The URLs of sinks and webhooks.
    pub const SECRET: &str = "secret";
    /// How far each graph, alert and sink has come, and why it last failed.
    pub const PROGRESS: &str = "progress";
    pub const LAST_ERROR: &str = "trouble";
}

/// What [`is_plain_name`] asks, for messages.
pub const NAME_RULE: &str = "1 to 64 letters, digits, `-`, `_` or `.`";

/// Whether a text can name something in the registry, with no escapes.
pub fn is_plain_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    (1..=64).contains(&name.len()) && name.bytes().all(is_allowed)
}

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Percent-encodes all but letters, digits, `-`, `_` and `.`.
pub fn escape(tag: &str) -> PercentEncode<'_> {
    utf8_percent_encode(tag, ESCAPED)
}

/// Names a stored value for an error message, in the terms that users know and not by its key.
pub fn describe(bucket: &str, key: &str) -> String {
    let (first, rest) = key.split_once([':', '-']).unwrap_or((key, ""));
    let chunk = || key.parse().map_or("a chunk".into(), |key: ChunkKey| key.describe());
    match (bucket, bucket::substream_of(bucket)) {
        (_, Some(substream)) => format!("the result of {substream} for {}", chunk()),
        (bucket::EVENTS, _) => chunk(),
        (bucket::COMMITS | bucket::EPOCHS, _) => format!("a list of the chunks in second {first}"),
        (bucket::BLOCKS | bucket::CATALOG, _) => {
            key.parse().map_or("a block".into(), |name: crate::block::BlockName| name.describe())
        }
        (bucket::CELLS, _) => format!("the record of the relocator {key}"),
        (bucket::REGISTRY, _) => match (first, &Vec::from_iter(rest.split(':'))[..]) {
            (registry::SECRET, [kind, name, ..]) => format!("the URL of the {kind} {name}"),
            (registry::PROGRESS | registry::LAST_ERROR, [kind, name, ..]) => {
                format!("the state of the {kind} {name}")
            }
            (registry::POSITION, [name, ..]) => format!("the position of the cursor {name}"),
            (kind, [name, ..]) if !name.is_empty() => format!("the {kind} {name}"),
            _ => "a record of the cluster's own".into(),
        },
        _ => format!("a value in the bucket {bucket}"),
    }
}

const LOST_SEAL: &str = ":::lost";

/// Room for three tags and a cell's name that are all escapes.
const KEY_BYTES_MAX: usize = 2048;

pub(crate) fn unescape(part: &str) -> Option<String> {
    let tag = percent_decode_str(part).decode_utf8().ok()?;
    (tag.len() <= TAG_BYTES_MAX).then(|| tag.into_owned())
}

/// Accepts only the plain decimal spelling, so that one second has one key.
pub(crate) fn parse_second(text: &str) -> Option<u64> {
    let is_plain = text == "0" || text.starts_with(|first| matches!(first, '1'..='9'));
    text.parse().ok().filter(|&second| is_plain && second < EPOCH_END)
}

/// The key of a chunk: `<epoch>:<dc>:<cell>:<type>:<subtype>:<chunk>`.
///
/// Writers other than relocators may leave out `<cell>:`. A parsed key keeps its exact
/// spelling, since that is what the store knows it by.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ChunkKey {
    text: String,
    tags: Tags,
}

impl ChunkKey {
    /// The key of the `number`th chunk that a cell wrote.
    pub fn new(tags: Tags, cell: &CellId, number: impl fmt::Display) -> Self {
        let [dc, kind, subtype] = [&tags.dc, &tags.kind, &tags.subtype].map(|tag| escape(tag));
        let text = format!("{}:{dc}:{cell}:{kind}:{subtype}:{number}", tags.epoch);
        Self { text, tags }
    }

    /// A key that is listed in the place of a seal whose own keys are not known. It has no chunk.
    pub fn for_lost_seal(second: u64, dc: &str, cell: &CellId) -> Self {
        let tags =
            Tags { epoch: second, dc: dc.into(), kind: String::new(), subtype: String::new() };
        Self { text: format!("{second}:{}:{cell}{LOST_SEAL}", escape(dc)), tags }
    }

    /// Whether it was made by [`for_lost_seal`](Self::for_lost_seal).
    pub fn stands_for_a_loss(&self) -> bool {
        self.text.ends_with(LOST_SEAL)
    }

    /// Names the chunk for an error message, by its type and its second.
    pub fn describe(&self) -> String {
        match self.stands_for_a_loss() {
            true => format!("a part of second {}", self.tags.epoch),
            false => format!("a chunk of type {:?} in second {}", self.tags.kind, self.tags.epoch),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn tags(&self) -> &Tags {
        &self.tags
    }

    /// Its cell and its number, if it is spelled exactly as a relocator spells a new key. Only
    /// such chunks go into blocks.
    pub fn cell_and_number(&self) -> Option<(&str, u64)> {
        let mut parts = self.text.split(':').skip(1);
        let [dc, cell, kind, subtype, number] = [(); 5].map(|()| parts.next());
        let Tags { dc: own_dc, kind: own_kind, subtype: own_subtype, .. } = &self.tags;
        let is_exact = |(part, tag): (Option<&str>, &String)| {
            part.is_some_and(|part| part.bytes().eq(escape(tag).flat_map(str::bytes)))
        };
        let number = number.filter(|it| *it == "0" || it.starts_with(|c| matches!(c, '1'..='9')));
        let tags = [(dc, own_dc), (kind, own_kind), (subtype, own_subtype)];
        tags.into_iter().all(is_exact).then_some((cell?, number?.parse().ok()?))
    }

    /// Sorts the chunks of one cell in the order that it wrote them.
    pub fn reading_order(&self) -> impl Ord + use<> {
        let parts: Vec<&str> = self.text.split(':').collect();
        let cell = if parts.len() == 6 { parts[2] } else { "" };
        let mut number = parts[parts.len() - 1];
        if !cell.is_empty() {
            // A chunk that was packed again keeps its place.
            number = number.split('.').next().unwrap_or(number);
        }
        (self.tags.epoch, cell.to_owned(), number.len(), number.to_owned(), self.text.clone())
    }

    fn parse_tags(text: &str) -> Option<Tags> {
        let parts: Vec<&str> = text.splitn(7, ':').collect();
        let ([epoch, dc, _, kind, subtype, number] | [epoch, dc, kind, subtype, number]) =
            parts[..]
        else {
            return None;
        };
        let has_bad_char = text.contains(|c: char| c == '|' || c.is_control());
        if number.is_empty() || text.len() > KEY_BYTES_MAX || has_bad_char {
            return None;
        }
        let [dc, kind, subtype] = [dc, kind, subtype].map(unescape);
        Some(Tags { epoch: parse_second(epoch)?, dc: dc?, kind: kind?, subtype: subtype? })
    }
}

impl TryFrom<String> for ChunkKey {
    type Error = FormatError;

    fn try_from(text: String) -> Result<Self> {
        match Self::parse_tags(&text) {
            Some(tags) => Ok(Self { text, tags }),
            None => Err(FormatError::invalid(format_args!(
                "{:?} is not <epoch>:<dc>[:<cell>]:<type>:<subtype>:<chunk>, with tags of at most \
                 {TAG_BYTES_MAX} bytes",
                text.chars().take(200).collect::<String>()
            ))),
        }
    }
}

impl FromStr for ChunkKey {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self> {
        text.to_owned().try_into()
    }
}

impl From<ChunkKey> for String {
    fn from(key: ChunkKey) -> Self {
        key.text
    }
}

impl fmt::Display for ChunkKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
