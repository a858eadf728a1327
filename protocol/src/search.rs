//! The calls by which SQL asks a ring for fields, for some columns of chunks and for indexes, and by
//! which a search runs on the nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::ChunkKey;
use epochring_blob::block::BlockName;
use epochring_blob::query::Query;
use epochring_blob::search::{Cut, FieldTree, Index, KeySpan};
use serde::{Deserialize, Serialize};

use crate::wire::Call;
use crate::wire::payload::Shared;
use crate::{KeyRange, Lookup};

/// Reads manifests by range.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Manifests {
    pub range: KeyRange,
    /// About how many additions to them make a page.
    pub records: usize,
}

/// Some manifests by their keys, in order.
#[derive(Debug, Serialize, Deserialize)]
pub struct ManifestPage {
    /// No entry is [`Lookup::Missing`].
    pub manifests: Vec<(String, Lookup)>,
    /// The key after which more may follow.
    pub last: Option<String>,
}

impl Call for Manifests {
    const PATH: &'static str = "/v1/search/manifests";
    type Reply = ManifestPage;
}

/// Asks for the parts of chunks that a query needs. The answer covers the first chunks, and at least
/// one.
#[derive(Debug, Serialize, Deserialize)]
pub struct Excerpts {
    pub keys: Vec<String>,
    /// What is wanted of them.
    pub cut: Cut,
}

/// What became of one chunk.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Excerpt {
    /// The requested columns of one chunk.
    Found(Shared),
    /// Its header shows that none of its events can match.
    Pruned,
    /// It is not stored.
    Missing,
    /// Why it cannot be read.
    Damaged(String),
}

impl Excerpt {
    /// What a cut leaves of a stored chunk.
    pub fn of(chunk: &[u8], cut: &Cut) -> Self {
        match cut.apply(chunk) {
            // This is how the deletion of a chunk that is in a block is stored.
            _ if chunk.is_empty() => Self::Missing,
            Ok(left) => left.map_or(Self::Pruned, |it| Self::Found(it.into())),
            Err(error) => Self::Damaged(error.to_string()),
        }
    }
}

impl Call for Excerpts {
    const PATH: &'static str = "/v1/search/excerpts";
    type Reply = Vec<Excerpt>;
}

/// Asks for the fields of some types, or of all if none is named.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ListFields {
    pub types: Vec<String>,
    pub epochs: Range<u64>,
}

impl Call for ListFields {
    const PATH: &'static str = "/v1/search/survey";
    /// `None` while a node still has chunks to read. Each further call makes it read more.
    type Reply = Option<BTreeMap<String, FieldTree>>;
}

/// Looks up keys of an index, among the chunks of some epochs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Find {
    pub index: Index,
    pub spans: Vec<KeySpan>,
    pub epochs: Range<u64>,
    pub cut: Cut,
}

/// A chunk that may hold a key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hit {
    pub key: ChunkKey,
    /// When its manifest was last written, and what the cut leaves of it. A node adds these where
    /// the hits are few and it has both at hand.
    pub read: Option<(Duration, Excerpt)>,
}

impl Call for Find {
    const PATH: &'static str = "/v1/search/find";
    type Reply = Option<Hits>;
}

/// Where the keys of an index may be.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Hits {
    /// Among the chunks that have keys of their own, only these.
    pub chunks: Vec<Hit>,
    pub groups: GroupHits,
}

/// For each block that has been indexed, the row groups that have the keys. Any other block may have
/// them anywhere.
pub type GroupHits = BTreeMap<BlockName, Vec<u32>>;

/// Makes every node build a little more of an index.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Build(pub Index);

/// How far an index is, summed over the nodes and so over all copies.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Coverage {
    /// Pairs of a key and a chunk.
    pub entries: u64,
    pub file_bytes: u64,
    /// Segments that it covers, and that have not yet been read to their end.
    pub segments_waiting: u64,
    /// Segments with chunks that are older than the index.
    pub segments_left_out: u64,
}

impl Call for Build {
    const PATH: &'static str = "/v1/search/build";
    type Reply = Coverage;
}

/// Holds a query against the word filters of some blocks.
#[derive(Debug, Serialize, Deserialize)]
pub struct Probe {
    pub query: Query,
    pub blocks: Vec<BlockName>,
}

impl Call for Probe {
    const PATH: &'static str = "/v1/search/probe";
    /// For the first blocks, and at least one: the row groups that may have a hit, or `None` if any may.
    type Reply = Vec<Option<Vec<u32>>>;
}

/// Runs a query on some chunks and row groups.
#[derive(Debug, Serialize, Deserialize)]
pub struct SearchParts {
    pub query: Query,
    pub wanted: Wanted,
    /// At most [`SearchParts::PARTS_MAX`].
    pub parts: Vec<Part>,
}

impl SearchParts {
    pub const PARTS_MAX: usize = 128;
}

impl Call for SearchParts {
    const PATH: &'static str = "/v1/search/parts";
    /// For the first parts, and at least one. A row group is missing if its block has been merged.
    type Reply = Vec<Lookup<Matches>>;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Part {
    Loose(ChunkKey),
    /// A block, one of its row groups, and places among that group's entries unless all are meant.
    Group(BlockName, u32, Option<Vec<Range<u32>>>),
}

/// What a search wants to know of the events that match.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Wanted {
    /// So many of the newest.
    Newest(u64),
    Oldest(u64),
    /// Their number in each slot of so many seconds.
    Counts(u64),
    /// How often a field has each of its values.
    Values(String),
}

/// What matches in one part. Only the list that was wanted is filled.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Matches {
    pub count: u64,
    /// In the order that they were wanted in, each chunk's together: its place in the row group, and
    /// the event's row in the chunk.
    pub rows: Vec<(u32, u32)>,
    /// Those events as MessagePack, back to back.
    pub events: Bytes,
    /// By the first second of the slot.
    pub slots: Vec<(u64, u64)>,
    /// By the value as JSON.
    pub values: Vec<(Bytes, u64)>,
}
