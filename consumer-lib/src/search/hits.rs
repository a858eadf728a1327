//! The events or results that a search finds.

use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::ChunkKey;
use epochring_store::blocks::{Loose, Stored};
use epochring_store::search::Wanted;
use serde::Deserialize;

use super::Search;
use super::walk::Walk;
use crate::batch::item;
use crate::{Batch, Error, Gap};

/// Names one event, or one result of a substream. It stays the same when its chunk is compacted.
/// As text it is the chunk's key, `@` and a number.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct HitId {
    pub(super) key: Arc<ChunkKey>,
    pub(super) row: u32,
}

impl HitId {
    /// The second that it is filed under.
    pub fn epoch(&self) -> u64 {
        self.key.tags().epoch
    }

    /// Its chunk, to compare with others.
    pub(super) fn chunk(&self) -> Stored {
        Stored::Loose(Loose { key: ChunkKey::clone(&self.key), listed: Duration::ZERO })
    }
}

impl fmt::Display for HitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.key, self.row)
    }
}

impl FromStr for HitId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |(key, row): (&str, &str)| {
            let key: ChunkKey = key.parse().ok()?;
            let row =
                row.parse().ok().filter(|&row| row < u32::MAX && key.tags().epoch < u64::MAX)?;
            Some(Self { key: key.into(), row })
        };
        text.rsplit_once('@')
            .and_then(parse)
            .ok_or_else(|| Error::Other(format!("{text:?} is not the id of a hit")))
    }
}

/// One event or result that matches.
#[derive(Debug, Clone)]
pub struct Hit {
    id: HitId,
    json: Bytes,
}

impl Hit {
    pub(super) fn new(id: HitId, json: Bytes) -> Self {
        Self { id, json }
    }

    /// For [`Search::before`] and [`Search::context`].
    pub fn id(&self) -> &HitId {
        &self.id
    }

    /// The key of its chunk, which has its epoch and its other tags.
    pub fn chunk_key(&self) -> &ChunkKey {
        &self.id.key
    }

    /// The hit as one line of JSON, without a line feed.
    pub fn json(&self) -> &str {
        // Both the JSON form of events and the results of substreams are checked to be UTF-8.
        str::from_utf8(&self.json).unwrap_or("null")
    }

    /// The hit as a `T`, which may borrow from it.
    pub fn item<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        item(&self.id.key, &self.json)
    }
}

impl Batch {
    /// Its items as a search would give them, but oldest first.
    pub fn into_hits(self) -> Vec<Hit> {
        let (key, lines, mut start) = (Arc::new(self.key), Bytes::from(self.lines), 0);
        let hit = |(at, end): (usize, usize)| {
            let row = self.rows.as_ref().map_or(at as u32, |rows| rows[at]);
            Hit::new(
                HitId { key: key.clone(), row },
                lines.slice(std::mem::replace(&mut start, end + 1)..end),
            )
        };
        memchr::memchr_iter(b'\n', &lines).enumerate().map(hit).collect()
    }
}

/// The hits of a search, newest first.
#[must_use]
pub struct Hits {
    walk: Walk,
    is_oldest_first: bool,
    /// How many more it may give.
    left: u64,
    ready: VecDeque<Result<Hit, Gap>>,
}

impl Search {
    /// The hits, in the reverse of the order that [`range`](crate::Selection::range) reads them in.
    pub fn hits(self) -> Hits {
        let (is_oldest_first, left) = (self.is_oldest_first, self.limit);
        Hits { walk: Walk::new(self), is_oldest_first, left, ready: VecDeque::new() }
    }
}

impl Hits {
    /// The next hit. After an [`Error::Gap`] the search goes on. Any other error ends it, and so does
    /// dropping this call.
    pub async fn next(&mut self) -> Option<Result<Hit, Error>> {
        while self.ready.is_empty() {
            match self.next_some().await? {
                Ok(found) => self.ready = found.into(),
                Err(error) => return Some(Err(error)),
            }
        }
        self.ready.pop_front().map(|hit| Ok(hit?))
    }

    /// The hits and gaps of the next stretch of the range. It returns soon even if there are none, so
    /// that a caller can show how far the search has [come](Self::searched_from).
    pub async fn next_some(&mut self) -> Option<Result<Vec<Result<Hit, Gap>>, Error>> {
        if !self.ready.is_empty() {
            return Some(Ok(self.ready.drain(..).collect()));
        } else if self.left == 0 {
            return None;
        }
        let wanted = if self.is_oldest_first {
            Wanted::Oldest(self.left)
        } else {
            Wanted::Newest(self.left)
        };
        let mut round = match self.walk.next(&wanted).await.transpose()? {
            Ok(round) => round,
            Err(error) => return Some(Err(error)),
        };
        if round.hits.len() as u64 >= self.left {
            round.hits.truncate(self.left as usize);
            self.walk.searched_from = round.hits.last().map_or(0, |last| last.id.epoch() + 1);
        }
        self.left -= round.hits.len() as u64;
        Some(Ok(round.gaps.into_iter().map(Err).chain(round.hits.into_iter().map(Ok)).collect()))
    }

    /// [`next_some`](Self::next_some) has given every hit from this second on.
    pub fn searched_from(&self) -> u64 {
        self.walk.searched_from
    }
}

impl fmt::Debug for Hits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hits").finish_non_exhaustive()
    }
}
