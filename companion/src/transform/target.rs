//! What a substream is run on at one time, and the records that its outcome becomes.

use std::sync::Arc;

use epochring_blob::block::BlockName;
use epochring_blob::{ChunkHeader, ChunkKey, FormatError, bucket};
use epochring_store::Put;
use epochring_store::blocks::ChunkRef;
use epochring_substreams::{ChunkResult, History, Outcome, Output, Version};

/// News of chunks that have been committed.
pub(crate) enum Announced {
    Chunk(ChunkKey),
    Pack(BlockName),
    InBlocks(Vec<ChunkRef>),
}

/// One version of a substream is in force for all of it.
#[derive(Debug, Clone)]
pub(crate) enum Target {
    /// It has no header if it has not been read.
    Loose(ChunkKey, Option<ChunkHeader>),
    /// At least one chunk of a row group.
    Slice(Arc<[ChunkRef]>),
}

/// Results that are ready to be stored.
pub(crate) enum Results {
    Loose(Put),
    /// A substream, and its result for all these chunks. It is still compressed, which keeps the queue
    /// small.
    Packed(String, Arc<[ChunkRef]>, ChunkResult),
}

impl Results {
    pub fn count(&self) -> u64 {
        if let Self::Packed(_, chunks, _) = self { chunks.len() as u64 } else { 1 }
    }
}

/// Divides a result for several chunks. An outcome that has no parts counts for each.
pub(super) fn for_each_chunk(
    chunks: &[ChunkRef],
    ChunkResult { version, outcome, .. }: ChunkResult,
) -> Result<Vec<ChunkResult>, FormatError> {
    let outcomes = match outcome {
        Outcome::Done(output @ Output { parts: Some(_), .. }) => {
            output.split()?.into_iter().map(Outcome::Done).collect()
        }
        outcome => vec![outcome; chunks.len()],
    };
    let result = |(chunk, outcome): (&ChunkRef, _)| ChunkResult {
        version,
        sealed: chunk.entry.sealed,
        outcome,
    };
    Ok(chunks.iter().zip(outcomes).map(result).collect())
}

impl Target {
    pub fn chunks(&self) -> usize {
        if let Self::Slice(chunks) = self { chunks.len() } else { 1 }
    }

    /// The key of the chunk at an index.
    pub fn key(&self, at: usize) -> ChunkKey {
        match self {
            Self::Loose(key, _) => key.clone(),
            Self::Slice(chunks) => chunks.get(at).unwrap_or(&chunks[0]).key(),
        }
    }

    /// Its number of events, and about their size.
    pub fn size(&self) -> (u64, u64) {
        let add = |(events, bytes), it: &ChunkRef| {
            (events + u64::from(it.entry.events), bytes + it.estimated_bytes() as u64)
        };
        match self {
            Self::Loose(_, header) => {
                header.as_ref().map_or((0, 0), |it| (it.events.into(), it.unpacked_bytes.into()))
            }
            Self::Slice(chunks) => chunks.iter().fold((0, 0), add),
        }
    }

    pub fn version<'a>(&self, history: &'a History) -> &'a Version {
        match self {
            Self::Loose(key, _) => history.in_force(key.tags().epoch, self.sealed()),
            Self::Slice(chunks) => history.in_force(chunks[0].entry.epoch, self.sealed()),
        }
    }

    fn sealed(&self) -> u64 {
        match self {
            Self::Loose(_, header) => header.as_ref().map_or(0, |header| header.sealed),
            Self::Slice(chunks) => chunks[0].entry.sealed,
        }
    }

    /// Its first so many chunks, and the others.
    pub fn split_at(self, count: usize) -> (Option<Self>, Option<Self>) {
        match &self {
            _ if count == 0 => (None, Some(self)),
            Self::Slice(chunks) if count < chunks.len() => (
                Some(Self::Slice(chunks[..count].into())),
                Some(Self::Slice(chunks[count..].into())),
            ),
            _ => (Some(self), None),
        }
    }

    /// A target for each of its chunks.
    pub fn split(self) -> Vec<Self> {
        match self {
            Self::Slice(chunks) => {
                chunks.iter().map(|it| Self::Slice([it.clone()].into())).collect()
            }
            loose => vec![loose],
        }
    }

    pub fn results(&self, history: &History, outcome: Outcome) -> Results {
        let result =
            ChunkResult { version: self.version(history).id, sealed: self.sealed(), outcome };
        let name = history.name();
        match self {
            Self::Slice(chunks) => Results::Packed(name.to_owned(), chunks.clone(), result),
            Self::Loose(key, _) => {
                Results::Loose(Put::new(bucket::substream(name), key.as_str(), result.encode()))
            }
        }
    }

    /// Its chunks that should have a result of a substream, divided by the version in force and by
    /// whether that matches them. Unless a part is all of it, it comes with its chunks' indexes.
    pub fn parts(&self, history: &History) -> Vec<(Self, bool, Option<Vec<u32>>)> {
        let chunks = match self {
            Self::Slice(chunks) => chunks,
            Self::Loose(key, _) => {
                let is_match = self.version(history).definition.filter.matches(key.tags());
                let is_expected = history.may_match((key.tags(), key.tags().epoch));
                return Vec::from_iter(is_expected.then(|| (self.clone(), is_match, None)));
            }
        };
        let mut parts = Vec::<(_, Vec<u32>)>::new();
        for (at, chunk) in (0..).zip(&**chunks) {
            let (tags, entry) = (&chunk.series().tags, &chunk.entry);
            if history.may_match((tags, entry.epoch)) {
                let version = history.in_force(entry.epoch, entry.sealed);
                let kind = (version.id, version.definition.filter.matches(tags));
                match parts.iter_mut().find(|(other, _)| *other == kind) {
                    Some((_, indexes)) => indexes.push(at),
                    None => parts.push((kind, vec![at])),
                }
            }
        }
        let part = |((_, is_match), indexes): (_, Vec<u32>)| match indexes.len() == chunks.len() {
            true => (self.clone(), is_match, None),
            false => (
                Self::Slice(indexes.iter().map(|&at| chunks[at as usize].clone()).collect()),
                is_match,
                Some(indexes),
            ),
        };
        parts.into_iter().map(part).collect()
    }
}
