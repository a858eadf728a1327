//! Reads commit records, and finds the chunks that they count.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::block::{BlockKind, BlockName, ChunkId, CommitLog, Span};
use epochring_blob::{CellId, Commit, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;

use super::cache::Part;
use super::catalog::{Seconds, decoded};
use super::{Block, Blocks, ChunkRef, Group, Loose, Stored};
use crate::{Lookup, StoreError, Value};

/// A commit record stays loose until its second is this old. A follower looks in blocks from half
/// that age on, so waiting for the next record costs no listing.
pub const FOLD_AGE_SECONDS: u64 = 40;

/// Nobody can have rewritten a chunk of a younger commit that a reader should have seen by now.
const OVERRIDE_AGE: u64 = 5;

impl Blocks {
    pub async fn commit_log(&self, name: BlockName) -> Result<Lookup<Arc<CommitLog>>, StoreError> {
        let load = async {
            let whole = self.get_whole(bucket::CATALOG, name).await?;
            decoded(whole, move |it| Ok((CommitLog::decode(&it)?, name.weight as usize))).await
        };
        self.cache.get((name, Part::Head), load).await
    }

    /// Looks up commit records as they are stored, with their packs. Unless it `is_thorough`, it
    /// relies on the clocks to tell that a young record is in no block.
    pub async fn commits(
        &self,
        keys: &[String],
        is_thorough: bool,
    ) -> Result<Vec<Lookup>, StoreError> {
        let mut lookups = self.store.get_many(bucket::COMMITS, keys).await?;
        let mut missing = Vec::new();
        for (key, lookup) in keys.iter().zip(&mut lookups) {
            match lookup {
                Lookup::Missing => missing.extend(Commit::parse_key(key).map(|it| (it, lookup))),
                Lookup::Found(deletion) if deletion.data.is_empty() => *lookup = Lookup::Missing,
                _ => {}
            }
        }
        if missing.is_empty() {
            return Ok(lookups);
        }
        let watermark = self.watermark().await?;
        missing.retain(|((second, _), _)| {
            is_thorough || second + FOLD_AGE_SECONDS / 2 < watermark.now
        });
        let seconds = Seconds::new(missing.iter().map(|((second, _), _)| *second));
        let Some(span) = seconds.span() else { return Ok(lookups) };
        let (range, is_wanted) =
            ((BlockKind::Commits, span.range()), |it: &BlockName| seconds.has_any(it.seconds));
        let logs = self.load_all(range, is_wanted, |name| self.commit_log(name)).await?;
        for ((second, cell), lookup) in missing {
            match logs.found.iter().find_map(|(name, log)| Some((name, log.get(second, cell)?))) {
                Some((name, found)) if !watermark.is_past(found.written, name.lifetime.data) => {
                    let (data, written) =
                        (found.commit.encode().into(), Duration::from_secs(found.written));
                    *lookup = Lookup::Found(Value { data, written, lifetime: name.lifetime.data });
                }
                None if logs.damaged.iter().any(|it| it.seconds.contains(second)) => {
                    *lookup = Lookup::Damaged
                }
                _ => {}
            }
        }
        Ok(lookups)
    }

    /// The chunks of a commit record, in the order of its seal, and how many more it counts that no
    /// block holds.
    pub async fn chunks_of(
        &self,
        (second, cell): (u64, &CellId),
        commit: &Commit,
        written: Duration,
    ) -> Result<(Vec<Stored>, u64), StoreError> {
        let loose = |key| Stored::Loose(Loose { key, listed: written });
        let mut all = Vec::from_iter(commit.chunks.iter().cloned().map(loose));
        if commit.packs.is_empty() {
            return Ok((all, 0));
        }
        let expected: u64 = commit.packs.iter().map(|pack| u64::from(pack.chunks)).sum();
        let mut packs = Vec::new();
        for name in commit.packs.iter().filter_map(|pack| pack.name) {
            if let Lookup::Found(block) = self.block(name).await? {
                packs.push(block);
            }
        }
        let mut chunks = committed_in(packs, second, cell.clone()).await?;
        if (chunks.len() as u64) < expected {
            let mut blocks = Vec::new();
            for pack in &commit.packs {
                let range = (BlockKind::Events, Span(pack.epochs.0, pack.epochs.1).range());
                blocks.extend(self.load_all(range, |_| true, |name| self.block(name)).await?.found);
            }
            blocks.sort_by_key(|(name, _)| std::cmp::Reverse(*name));
            blocks.dedup_by_key(|(name, _)| *name);
            chunks =
                committed_in(blocks.into_iter().map(|it| it.1).collect(), second, cell.clone())
                    .await?;
        }
        let lost = expected.saturating_sub(chunks.len() as u64);
        let overridden = match self.watermark().await?.now > written.as_secs() + OVERRIDE_AGE {
            true => self.overridden(&chunks).await?,
            false => HashSet::new(),
        };
        all.extend(chunks.into_iter().map(|chunk| match overridden.contains(&chunk.id()) {
            true => loose(chunk.key()),
            false => Stored::InBlock(chunk),
        }));
        all.sort_by_key(|stored| stored.position().1);
        Ok((all, lost))
    }

    /// The chunks that a manifest lists too, and that may so have a loose value.
    async fn overridden(&self, chunks: &[ChunkRef]) -> Result<HashSet<ChunkId>, StoreError> {
        let names =
            BTreeSet::from_iter(chunks.iter().map(|it| (it.entry.epoch, &it.series().tags.dc)));
        let manifests = match Span::of(names.iter().map(|(epoch, _)| *epoch)) {
            Some(span) if names.len() > KEYS_MAX => {
                let all = self.manifests_in(vec![span], &span.range()).await?;
                Vec::from_iter(all.into_iter().map(|(_, name, lookup)| (name, lookup)))
            }
            _ => {
                let names =
                    Vec::from_iter(names.iter().map(|(epoch, dc)| manifest::key(*epoch, dc)));
                let found = self.store.get_many(bucket::EPOCHS, &names).await?;
                names.into_iter().zip(found).collect()
            }
        };
        // A read by time reports a damaged manifest. A follower does not depend on it.
        let keys = manifests.into_iter().filter_map(|(name, lookup)| {
            lookup.decode(bucket::EPOCHS, &name, |it| manifest::chunk_keys(&name, it)).ok()?
        });
        Ok(keys.flatten().filter_map(|key| ChunkId::of(&key)).collect())
    }
}

/// The chunks that a cell committed in a second, each once.
async fn committed_in(
    blocks: Vec<Arc<Block>>,
    second: u64,
    cell: CellId,
) -> Result<Vec<ChunkRef>, StoreError> {
    super::blocking(move || {
        let mut chunks = Vec::new();
        for group in blocks.iter().flat_map(Group::all_of) {
            if group.meta().committed.contains(second) {
                // The caller counts the chunks, and so notices a row group that cannot be read.
                let entries = (0..).zip(group.entries().unwrap_or_default());
                let ours = entries
                    .filter(|(_, it)| it.committed == second && group.series_of(it).cell == cell);
                chunks.extend(ours.map(|(place, &entry)| ChunkRef {
                    group: group.clone(),
                    place,
                    entry,
                }));
            }
        }
        chunks.sort_by_key(|chunk| chunk.entry.number);
        chunks.dedup_by_key(|chunk| chunk.entry.number);
        chunks
    })
    .await
}
