//! What SQL asks beyond [`Store`]: the fields of chunks, some of their columns, and indexes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use epochring_blob::search::{Cut, FieldTree, Index, KeySpan};
use epochring_blob::{ChunkKey, bucket};
use serde::{Deserialize, Serialize};

pub use crate::stretch::{STRETCH_KEYS_MAX, Stretch, Stretches};
use crate::wire::Call;
use crate::wire::payload::Shared;
use crate::{KeyRange, Lookup, Store, StoreError};

/// Fields are noted by the hour, so a survey covers each whole hour that its range touches.
pub const SURVEY_SECONDS: u64 = 3600;

/// A store that can be searched.
#[async_trait]
pub trait Search: Store {
    /// The first manifests of a range.
    async fn manifests(&self, asked: Manifests) -> Result<ManifestPage, StoreError>;

    /// What a cut leaves of some chunks, each excerpt with the places of the keys that it is for.
    async fn excerpts(
        &self,
        wanted: &[(&str, Stretch)],
        cut: &Cut,
    ) -> Result<Vec<(Vec<usize>, Excerpt)>, StoreError>;

    /// The fields of each type. It waits for nodes that have chunks to read first.
    async fn survey(&self, survey: Survey) -> Result<BTreeMap<String, FieldTree>, StoreError>;

    /// The chunks that may hold some keys of an index, unless a scan would do as well.
    async fn find(&self, find: Find) -> Result<Option<Vec<Hit>>, StoreError>;

    /// Builds a little more of an index, and says how far that is.
    async fn build(&self, index: Index) -> Result<Coverage, StoreError>;

    /// Each index by its name, or why its definition cannot be read.
    async fn indexes(&self) -> Result<BTreeMap<String, Result<Index, StoreError>>, StoreError> {
        let keys = self.list(bucket::REGISTRY, KeyRange::under(Index::WORD)).await?;
        let found = self.get_many(bucket::REGISTRY, &keys).await?;
        let read = |(key, lookup): (&String, Lookup)| {
            let index = lookup.decode(bucket::REGISTRY, key, |it| Index::decode(it)).transpose()?;
            Some((key.split_once(':')?.1.to_owned(), index))
        };
        Ok(keys.iter().zip(found).filter_map(read).collect())
    }
}

/// As [`crate::open`].
pub fn open(address: &str) -> Result<Arc<dyn Search>, StoreError> {
    crate::open_with(address, &crate::s3::variables())
}

/// The keys that start with an epoch of the range, among others if its ends differ in length.
pub fn keys_around(epochs: &Range<u64>) -> KeyRange {
    let (first, last) = (epochs.start.to_string(), epochs.end.saturating_sub(1).to_string());
    match first.len() == last.len() {
        // What follows the epoch in a key sorts before this.
        true => KeyRange { start: first, end: Some(last + ";") },
        false => KeyRange::default(),
    }
}

/// Reads manifests by range.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Manifests {
    /// The range.
    pub range: KeyRange,
    /// About how many additions to them make a page.
    pub records: usize,
}

/// Some manifests by their keys, in order.
#[derive(Debug, Serialize, Deserialize)]
pub struct ManifestPage {
    /// None is [`Lookup::Missing`].
    pub manifests: Vec<(String, Lookup)>,
    /// The key after which more may follow.
    pub last: Option<String>,
}

impl Call for Manifests {
    const PATH: &'static str = "/v1/search/manifests";
    type Reply = ManifestPage;
}

/// Cuts chunks. The answer is for the first stretch, and for as many more as fit.
#[derive(Debug, Serialize, Deserialize)]
pub struct Excerpts {
    /// The keys of each [`Stretch`] that go to this node.
    pub stretches: Vec<Vec<String>>,
    /// What is wanted of them.
    pub cut: Cut,
}

/// What became of one chunk, or of some in a row.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Excerpt {
    /// What is left of it.
    Found(Shared),
    /// They have been merged.
    Stripe {
        /// How many.
        chunks: usize,
        /// For [`Stripe::open`](epochring_blob::search::Stripe::open), unless no event can match.
        pieces: Option<Vec<Shared>>,
    },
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
            Ok(left) => left.map_or(Self::Pruned, |it| Self::Found(it.into())),
            Err(error) => Self::Damaged(error.to_string()),
        }
    }

    /// How many chunks it is for.
    pub fn chunks(&self) -> usize {
        if let Self::Stripe { chunks, .. } = self { *chunks } else { 1 }
    }

    /// The size of what it has of them.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Found(Shared(bytes)) => bytes.len(),
            Self::Stripe { pieces, .. } => pieces.iter().flatten().map(|it| it.0.len()).sum(),
            _ => 0,
        }
    }
}

impl Call for Excerpts {
    const PATH: &'static str = "/v1/search/excerpts";
    type Reply = Vec<Excerpt>;
}

/// Asks for the fields of some types, or of all if none is named.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they are what is asked about")]
pub struct Survey {
    pub types: Vec<String>,
    pub epochs: Range<u64>,
}

impl Call for Survey {
    const PATH: &'static str = "/v1/search/survey";
    /// Nothing while a node has more chunks to read, which it does when it is asked again.
    type Reply = Option<BTreeMap<String, FieldTree>>;
}

/// Looks up keys of an index, among the chunks of some epochs.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they are what is asked about")]
pub struct Find {
    pub index: Index,
    pub spans: Vec<KeySpan>,
    pub epochs: Range<u64>,
    pub cut: Cut,
}

/// A chunk that may hold a key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hit {
    /// The chunk.
    pub key: ChunkKey,
    /// When its manifest was last written, and what the cut leaves of it. A node adds these where
    /// the hits are few and it has both at hand.
    pub read: Option<(Duration, Excerpt)>,
}

impl Call for Find {
    const PATH: &'static str = "/v1/search/find";
    type Reply = Option<Vec<Hit>>;
}

/// Makes every node take a step with an index.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Build(pub Index);

/// How far an index is, summed over the nodes and so over all copies.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Coverage {
    /// Pairs of a key and a chunk.
    pub entries: u64,
    /// The size of its files.
    pub file_bytes: u64,
    /// Segments that it covers, and that have not yet been read to their end.
    pub segments_waiting: u64,
    /// Segments with chunks from before its time.
    pub segments_left_out: u64,
}

impl Call for Build {
    const PATH: &'static str = "/v1/search/build";
    type Reply = Coverage;
}
