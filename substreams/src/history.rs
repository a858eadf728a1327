//! Which version of a substream applies to a chunk. No I/O.

use epochring_blob::{FUTURE_SECONDS_MAX, Tags};
use serde::{Deserialize, Serialize};

use crate::{ChunkResult, Definition, Outcome, VersionId};

/// A chunk is never sealed longer than this before its epoch, so its key alone rules out the
/// versions that ended earlier.
const SEALED_EARLY_SECONDS_MAX: u64 = 2 * FUTURE_SECONDS_MAX;

/// A definition and when it took over.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Version {
    pub id: VersionId,
    /// It is in force for chunks sealed in this second or later.
    pub from: u64,
    pub definition: Definition,
}

/// Puts a version in force for some epochs, in the place of older ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backfill {
    pub version: VersionId,
    pub from: u64,
    /// The epoch after the last.
    pub until: u64,
}

/// A substream's versions, oldest first. There is at least one.
#[derive(Debug, Clone, Serialize)]
pub struct History {
    name: String,
    versions: Vec<Version>,
    backfills: Vec<Backfill>,
}

impl History {
    pub(crate) fn new(
        name: &str,
        versions: Vec<Version>,
        mut backfills: Vec<Backfill>,
    ) -> Option<Self> {
        let first = versions.first()?.id;
        backfills.retain(|backfill| backfill.version >= first);
        backfills.sort_by_key(|backfill| (backfill.version, backfill.from));
        Some(Self { name: name.to_owned(), versions, backfills })
    }

    /// The ranges that later versions have taken over.
    pub fn backfills(&self) -> &[Backfill] {
        &self.backfills
    }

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

    /// The version to run on a chunk. One that is older than the substream gets the first. A
    /// command's earlier file is gone, so the version of its present file runs in that one's place.
    pub fn in_force(&self, epoch: u64, sealed: u64) -> &Version {
        let from = &self.versions[self.index_in_force(epoch, sealed)..];
        let later =
            from[1..].iter().take_while(|it| it.definition.has_the_command_of(&from[0].definition));
        later.last().unwrap_or(&from[0])
    }

    /// Whether a chunk's result is of an older version than the one in force, and so should be
    /// computed again.
    pub fn is_outdated(&self, epoch: u64, result: &ChunkResult) -> bool {
        result.version < self.versions[self.index_in_force(epoch, result.sealed)].id
    }

    /// Whether a result has values that can serve if nothing newer can be computed. Those of a
    /// substream that had this name before cannot.
    pub fn can_fall_back_on(&self, result: &ChunkResult) -> bool {
        result.version >= self.versions[0].id && matches!(result.outcome, Outcome::Done(_))
    }

    /// Whether a chunk should have a result, as far as its key can tell.
    pub fn may_match(&self, (tags, epoch): (&Tags, u64)) -> bool {
        let candidates = &self.versions[self.index_in_force(epoch, 0)..];
        candidates.iter().any(|version| version.definition.filter.matches(tags))
    }

    fn index_in_force(&self, epoch: u64, sealed: u64) -> usize {
        let sealed = sealed.max(epoch.saturating_sub(SEALED_EARLY_SECONDS_MAX));
        let covers = |backfill: &&Backfill| (backfill.from..backfill.until).contains(&epoch);
        let backfilled = self.backfills.iter().rfind(covers).map(|backfill| backfill.version);
        let applies = |version: &Version| version.from <= sealed || Some(version.id) == backfilled;
        self.versions.iter().rposition(applies).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use epochring_blob::TagFilter;

    use super::*;
    use crate::Per;

    fn version(number: u32, from: u64, kind: &str) -> Version {
        let filter = TagFilter { types: vec![kind.into()], ..TagFilter::default() };
        let definition = Definition::jq(filter, Per::Event, ".");
        Version { id: VersionId { number, digest: 0 }, from, definition }
    }

    fn tags(kind: &str) -> Tags {
        Tags { epoch: 0, dc: "1".into(), kind: kind.into(), subtype: String::new() }
    }

    #[test]
    fn the_second_of_the_seal_picks_the_version() {
        let history =
            History::new("s", vec![version(1, 100, "a"), version(2, 200, "b")], vec![]).unwrap();
        let number = |epoch, sealed| history.in_force(epoch, sealed).id.number;
        assert_eq!([number(50, 50), number(199, 199), number(200, 200)], [1, 1, 2]);
        assert_eq!(number(50, 300), 2, "a late event gets the version of its arrival");

        assert!(history.may_match((&tags("a"), 50)) && history.may_match((&tags("b"), 50)));
        assert!(!history.may_match((&tags("a"), 300)) && !history.may_match((&tags("c"), 50)));
    }

    #[test]
    fn a_backfill_takes_its_epochs_from_older_versions_only() {
        let versions = vec![version(1, 100, "a"), version(2, 200, "a"), version(3, 300, "a")];
        let backfill = Backfill { version: versions[1].id, from: 120, until: 150 };
        let history = History::new("s", versions, vec![backfill]).unwrap();
        let number = |(epoch, sealed)| history.in_force(epoch, sealed).id.number;
        assert_eq!([(119, 119), (120, 120), (150, 150), (130, 300)].map(number), [1, 2, 1, 3]);
    }
}
