//! What a substream computes, and which version of it applies to a chunk. No I/O.

use std::str::FromStr;

use epochring_blob::{FUTURE_SECONDS_MAX, TagFilter, Tags};
use serde::{Deserialize, Serialize};

/// A chunk is never sealed longer than this before its epoch, so its key alone rules out the
/// versions that ended earlier.
const SEALED_EARLY_SECONDS_MAX: u64 = 2 * FUTURE_SECONDS_MAX;

/// What one run of a program is given.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    /// One event.
    Event,
    /// The array of a chunk's events. The consumer reduces the results.
    Chunk,
}

impl Per {
    /// The word that flags and listings use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Event => "event",
            Self::Chunk => "chunk",
        }
    }
}

impl FromStr for Per {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let modes = [Self::Event, Self::Chunk];
        modes
            .into_iter()
            .find(|per| per.name() == name)
            .ok_or("a program runs per event or per chunk")
    }
}

/// A transform.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    /// The chunks that it runs on.
    pub filter: TagFilter,
    /// What each run is given.
    pub per: Per,
    /// The program.
    pub jq: String,
}

/// Names one version of a substream, and orders it among the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VersionId {
    /// Counts up from one.
    pub number: u32,
    /// Of the stored record. Two people who add at the same moment get the same number, and
    /// this keeps their versions apart.
    pub digest: u32,
}

/// A definition and when it took over.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Version {
    /// Its name.
    pub id: VersionId,
    /// It is in force for chunks sealed in this second or later.
    pub from: u64,
    /// What it computes.
    pub definition: Definition,
}

/// A substream's versions, oldest first. There is at least one.
#[derive(Debug, Clone, Serialize)]
pub struct History {
    name: String,
    versions: Vec<Version>,
}

impl History {
    pub(crate) fn new(name: &str, versions: Vec<Version>) -> Option<Self> {
        (!versions.is_empty()).then(|| Self { name: name.to_owned(), versions })
    }

    /// The substream's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Every version since it was added.
    pub fn versions(&self) -> &[Version] {
        &self.versions
    }

    /// The version that new chunks get.
    pub fn latest(&self) -> &Version {
        &self.versions[self.versions.len() - 1]
    }

    /// The version for a chunk. One that is older than the substream gets the first.
    pub fn in_force(&self, tags: &Tags, sealed: u64) -> &Version {
        &self.versions[self.index_in_force(tags, sealed)]
    }

    /// Whether a chunk should have a result, as far as its key can tell.
    pub fn may_match(&self, tags: &Tags) -> bool {
        let candidates = &self.versions[self.index_in_force(tags, 0)..];
        candidates.iter().any(|version| version.definition.filter.matches(tags))
    }

    fn index_in_force(&self, tags: &Tags, sealed: u64) -> usize {
        let sealed = sealed.max(tags.epoch.saturating_sub(SEALED_EARLY_SECONDS_MAX));
        self.versions.iter().rposition(|version| version.from <= sealed).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(number: u32, from: u64, kind: &str) -> Version {
        let filter = TagFilter { types: vec![kind.into()], ..TagFilter::default() };
        let definition = Definition { filter, per: Per::Event, jq: ".".into() };
        Version { id: VersionId { number, digest: 0 }, from, definition }
    }

    fn tags(epoch: u64, kind: &str) -> Tags {
        Tags { epoch, dc: "1".into(), kind: kind.into(), subtype: String::new() }
    }

    #[test]
    fn the_second_of_the_seal_picks_the_version() {
        let history = History::new("s", vec![version(1, 100, "a"), version(2, 200, "b")]).unwrap();
        let number = |epoch, sealed| history.in_force(&tags(epoch, "a"), sealed).id.number;
        assert_eq!([number(50, 50), number(199, 199), number(200, 200)], [1, 1, 2]);
        assert_eq!(number(50, 300), 2, "a late event gets the version of its arrival");

        assert!(history.may_match(&tags(50, "a")) && history.may_match(&tags(50, "b")));
        assert!(!history.may_match(&tags(300, "a")) && !history.may_match(&tags(50, "c")));
    }
}
