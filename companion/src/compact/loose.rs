//! Moves loose values into blocks: commit records, the chunks that they name, those chunks' results,
//! and their manifests.
//!
//! The loose commit records are the list of what is left to do, so they go last. What an older
//! release has stored is found the same way. The large chunks of a *dense* second stay as they are:
//! their keys cost next to nothing, and packing them again would double the CPU time of a busy stream.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use epochring_blob::block::{
    ChunkId, ChunkRows, CommitLog, Entry, Lifetime, LoggedCommit, ResultsWriter, SPAN_CLASSES,
    Series, WEIGHT_MAX,
};
use epochring_blob::{
    CHUNK_BYTES_MAX, CellId, Chunk, ChunkHeader, ChunkKey, Commit, bucket, manifest,
};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::clock::Instant;
use epochring_runtime::task::in_background;
use epochring_store::blocks::{Blocks, Draft, FOLD_AGE_SECONDS, Origin};
use epochring_store::{KeyRange, Lookup, Retired, Value};
use epochring_substreams::{ChunkResult, Registry};

use super::merge::encode_events;
use super::plan::{PACK_AGE_SECONDS, Rules};
use super::{Compactor, unless_overtaken};

/// A second with more than this in loose chunks is dense. Merging less takes a few percent of a core.
const DENSE_BYTES: u64 = 8 << 20;

/// A seal has so many chunks with the same tags only if all but one are full, which shows a dense
/// second without a look at them.
const DENSE_CHUNKS: usize = 6;

/// These bound one step's memory.
const COMMITS_PER_STEP: usize = 4096;
const COMMITS_PER_READ: usize = 256;
const KEYS_PER_STEP: usize = 100_000;

/// A chunk that is in a block or about to be, and how to retire its loose value.
struct Moved {
    key: ChunkKey,
    series: Arc<Series>,
    entry: Entry,
    retired: Retired,
}

/// Values may share a block if they have the same lifetime, period and lateness.
type Family = (Lifetime, u64, bool);

fn family(rules: &Rules, lifetime: Lifetime, written: u64, second: u64) -> Family {
    (lifetime, rules.period_of(lifetime, written), second + SPAN_CLASSES[0] < written)
}

fn origin((lifetime, _, is_late): Family) -> Origin {
    Origin { generation: 1, is_late, lifetime }
}

fn retired(bucket: &str, key: String, value: &Value) -> Retired {
    Retired { written: Some(value.written), ..Retired::whole(bucket, key) }
}

fn lifetime_of(value: &Value) -> Lifetime {
    Lifetime { data: value.lifetime, keys: value.lifetime }
}

impl Compactor {
    /// Goes through the loose commit records, oldest first, and starts no step after `until`.
    pub(super) async fn merge_loose(
        &mut self,
        rules: &Rules,
        until: Option<Instant>,
    ) -> anyhow::Result<()> {
        let now = rules.retentions.now;
        let (fold_before, end) = (now.saturating_sub(FOLD_AGE_SECONDS), now + 1);
        let end = Some(if rules.is_forced { end } else { fold_before }.to_string());
        let (mut range, mut has_more) = (KeyRange { start: String::new(), end }, true);
        while has_more && until.is_none_or(|until| Instant::now() < until) {
            let (mut commits, mut keys) = (Vec::new(), 0);
            while has_more && commits.len() < COMMITS_PER_STEP && keys < KEYS_PER_STEP {
                let mut page = self.store.list_page(bucket::COMMITS, &range).await?;
                let is_due = |key: &String| {
                    Commit::parse_key(key).is_some_and(|it| it.0 + PACK_AGE_SECONDS < fold_before)
                };
                if !rules.is_forced && range.start.is_empty() && !page.iter().any(is_due) {
                    return Ok(());
                }
                has_more = page.len() > COMMITS_PER_READ;
                page.truncate(COMMITS_PER_READ);
                range.advance(&page);
                let found = self.store.get_many(bucket::COMMITS, &page).await?;
                for (key, lookup) in page.into_iter().zip(found) {
                    // A record that cannot be read stays, for its readers to report.
                    if let (Some((second, cell)), Lookup::Found(value)) =
                        (Commit::parse_key(&key), lookup)
                        && let Ok(commit) = Commit::decode(&value.data)
                    {
                        keys += commit.chunks.len();
                        let (cell, written) =
                            (Arc::new(CellId::from_key(cell.into())), value.written.as_secs());
                        let logged = LoggedCommit { second, cell, written, commit };
                        commits.push((
                            logged,
                            lifetime_of(&value),
                            Retired::whole(bucket::COMMITS, key),
                        ));
                    }
                }
            }
            let chunks = self.worth_merging(commits.iter().map(|(it, ..)| &it.commit)).await?;
            if unless_overtaken(self.merge_chunks(chunks, rules).await)? {
                commits.retain(|(it, lifetime, _)| {
                    it.second < fold_before && rules.lasts(*lifetime, it.written)
                });
                unless_overtaken(self.fold(commits, rules).await)?;
            }
        }
        self.retire().await
    }

    async fn fold(
        &mut self,
        commits: Vec<(LoggedCommit, Lifetime, Retired)>,
        rules: &Rules,
    ) -> anyhow::Result<()> {
        let (mut families, mut replaced) = (BTreeMap::<Family, Vec<_>>::new(), Vec::new());
        for (logged, lifetime, retired) in commits {
            families
                .entry(family(rules, lifetime, logged.written, logged.written))
                .or_default()
                .push(logged);
            replaced.push(retired);
        }
        for (family, records) in families {
            let bytes_max = rules.bytes_max();
            let encode =
                move || Draft::of_commits(&CommitLog::new(records), origin(family), bytes_max);
            self.publish(&in_background(encode).await??).await?;
        }
        self.replace(replaced, rules).await
    }

    /// The chunks to move, in the order of their epochs, each with its size. One that is no longer
    /// loose has the size zero, since its manifest may be left.
    async fn worth_merging(
        &self,
        commits: impl Iterator<Item = &Commit>,
    ) -> anyhow::Result<Vec<(ChunkKey, u64)>> {
        let (mut keys, mut bytes) = (Vec::new(), HashMap::<u64, u64>::new());
        for commit in commits {
            let mut counts = HashMap::<_, usize>::new();
            commit.chunks.iter().for_each(|key| *counts.entry(key.tags()).or_default() += 1);
            for key in commit.chunks.iter().filter(|key| ChunkId::of(key).is_some()) {
                match counts[key.tags()] {
                    DENSE_CHUNKS.. => *bytes.entry(key.tags().epoch).or_default() += DENSE_BYTES,
                    _ => keys.push(key.clone()),
                }
            }
        }
        let start = Vec::from([0..ChunkHeader::END_MAX as u32; 1]);
        let probes = Vec::from_iter(keys.iter().map(|key| (key.to_string(), start.clone())));
        let mut chunks = Vec::new();
        for (key, found) in
            keys.into_iter().zip(self.store.get_ranges(bucket::EVENTS, &probes).await?)
        {
            let (size, is_small) = match found.map(|start| ChunkHeader::peek(&start.concat())) {
                Lookup::Found(Ok(header)) => (header.unpacked_bytes.into(), header.is_small()),
                Lookup::Missing => (0, true),
                _ => continue,
            };
            *bytes.entry(key.tags().epoch).or_default() += if is_small { 0 } else { size };
            chunks.push((key, size, is_small));
        }
        chunks.retain(|(key, _, is_small)| *is_small || bytes[&key.tags().epoch] <= DENSE_BYTES);
        chunks.sort_by_cached_key(|(key, ..)| ChunkId::of(key));
        Ok(chunks.into_iter().map(|(key, size, _)| (key, size)).collect())
    }

    async fn merge_chunks(
        &mut self,
        chunks: Vec<(ChunkKey, u64)>,
        rules: &Rules,
    ) -> anyhow::Result<()> {
        if chunks.is_empty() {
            return Ok(());
        }
        let (registry, mut left) = (Registry::read(&*self.store).await?, &chunks[..]);
        let mut manifests = Vec::new();
        while !left.is_empty() {
            let mut weight = 0;
            let fits = |(key, size): &&(ChunkKey, u64)| {
                (
                    weight += size + 10 * key.as_str().len() as u64,
                    weight <= rules.loose_weight_max(),
                )
                    .1
            };
            let step =
                left.split_off(..left.iter().take_while(fits).count().max(1)).unwrap_or_default();
            let names = Vec::from_iter(BTreeSet::from_iter(
                step.iter().map(|(key, _)| manifest::key_for(key)),
            ));
            let mut listed = HashMap::new();
            let found = self.store.get_many(bucket::EPOCHS, &names).await?;
            for (name, found) in names.into_iter().zip(found) {
                if let Lookup::Found(value) = found
                    && let Ok(keys) = manifest::chunk_keys(&name, &value.data)
                {
                    listed.extend(keys.iter().map(|key| (key.clone(), value.lifetime)));
                    let entries = Some(value.data.clone());
                    manifests
                        .push((keys, Retired { entries, ..retired(bucket::EPOCHS, name, &value) }));
                }
            }
            let loose = step.iter().filter(|(key, size)| *size > 0 && listed.contains_key(key));
            let moved = self
                .move_chunks(loose.map(|(key, _)| key.clone()).collect(), &listed, rules)
                .await?;
            // The chunks go after their results, so that a step that is repeated finds both.
            let mut replaced = self.move_results(&moved, &registry, rules).await?;
            replaced.extend(moved.into_iter().map(|it| it.retired));
            self.replace(replaced, rules).await?;
        }
        self.retire().await?;
        self.retire_manifests(manifests).await
    }

    /// `listed` has the lifetime of each chunk's manifest.
    async fn move_chunks(
        &mut self,
        keys: Vec<ChunkKey>,
        listed: &HashMap<ChunkKey, u32>,
        rules: &Rules,
    ) -> anyhow::Result<Vec<Moved>> {
        let ids = Vec::from_iter(keys.iter().filter_map(ChunkId::of));
        let known = Blocks::new(self.store.clone()).locate(&ids).await?;
        let names = Vec::from_iter(keys.iter().map(ChunkKey::to_string));
        let values = self.store.get_many(bucket::EVENTS, &names).await?;
        let (mut moved, mut fresh) = (Vec::new(), Vec::new());
        for ((key, value), known) in keys.into_iter().zip(values).zip(known) {
            let Lookup::Found(value) = value else { continue };
            let (written, retired) =
                (value.written.as_secs(), retired(bucket::EVENTS, key.to_string(), &value));
            let lifetime =
                Lifetime { data: value.lifetime, keys: listed[&key].max(value.lifetime) };
            match known {
                Lookup::Found(chunk) if written <= chunk.entry.written => {
                    moved.push(Moved {
                        key,
                        series: chunk.series().clone(),
                        entry: chunk.entry,
                        retired,
                    });
                }
                // A block knows only the second of a write, so a rewrite must fall in a later one.
                Lookup::Missing
                    if written < rules.retentions.now && rules.lasts(lifetime, written) =>
                {
                    fresh.push((
                        family(rules, lifetime, written, key.tags().epoch),
                        key,
                        value,
                        retired,
                    ));
                }
                // A chunk that has been rewritten since it went into a block stays loose.
                _ => {}
            }
        }
        let unpacked = in_background(move || {
            let mut series = HashSet::new();
            let unpack = |(family, key, value, retired)| {
                Some((family, unpack(&key, &value, &mut series)?, key, retired))
            };
            Vec::from_iter(fresh.into_iter().filter_map(unpack))
        });
        let mut families = BTreeMap::<Family, Vec<_>>::new();
        for (family, rows, key, retired) in unpacked.await? {
            moved.push(Moved { key, series: rows.series.clone(), entry: rows.entry, retired });
            families.entry(family).or_default().push(rows);
        }
        for (family, chunks) in families {
            self.publish(&encode_events(chunks, origin(family), rules.bytes_max()).await?).await?;
        }
        Ok(moved)
    }

    /// Returns the loose results that blocks now hold.
    async fn move_results(
        &mut self,
        moved: &[Moved],
        registry: &Registry,
        rules: &Rules,
    ) -> anyhow::Result<Vec<Retired>> {
        let (mut replaced, mut writers) = (Vec::new(), BTreeMap::<Family, ResultsWriter>::new());
        for history in Vec::from_iter(registry.histories().flatten()) {
            let bucket = bucket::substream(history.name());
            let wanted = Vec::from_iter(
                moved.iter().filter(|it| history.may_match((it.key.tags(), it.entry.epoch))),
            );
            for some in wanted.chunks(KEYS_MAX) {
                let keys = Vec::from_iter(some.iter().map(|it| it.key.to_string()));
                let found = self.store.get_many(&bucket, &keys).await?;
                for ((chunk, key), found) in some.iter().zip(keys).zip(found) {
                    let Lookup::Found(value) = found else { continue };
                    let (written, lifetime) = (value.written.as_secs(), lifetime_of(&value));
                    if let (Ok(result), true) =
                        (ChunkResult::decode(&value.data), rules.lasts(lifetime, written))
                    {
                        let writer = writers
                            .entry(family(rules, lifetime, written, chunk.entry.epoch))
                            .or_default();
                        let number = writer.add_chunk(&chunk.series, &chunk.entry, written);
                        epochring_runtime::task::block_in_place(|| {
                            writer.add(history.name(), [(number, result)])
                        })?;
                        replaced.push(retired(&bucket, key, &value));
                    }
                    if writers.values().map(ResultsWriter::weight).sum::<u64>() > WEIGHT_MAX {
                        self.publish_results(std::mem::take(&mut writers), rules).await?;
                    }
                }
            }
        }
        self.publish_results(writers, rules).await.map(|()| replaced)
    }

    async fn publish_results(
        &mut self,
        writers: BTreeMap<Family, ResultsWriter>,
        rules: &Rules,
    ) -> anyhow::Result<()> {
        for (family, writer) in writers {
            let bytes_max = rules.bytes_max();
            self.publish(
                &in_background(move || {
                    Draft::of_results(&writer, origin(family), (bytes_max, true))
                })
                .await??,
            )
            .await?;
        }
        Ok(())
    }

    /// Retires the manifests whose chunks are all in blocks, and none of them loose as well.
    async fn retire_manifests(
        &mut self,
        mut manifests: Vec<(Vec<ChunkKey>, Retired)>,
    ) -> anyhow::Result<()> {
        manifests.retain(|(keys, _)| keys.iter().all(|key| ChunkId::of(key).is_some()));
        let keys = || manifests.iter().flat_map(|(keys, _)| keys);
        let known = Blocks::new(self.store.clone())
            .locate(&Vec::from_iter(keys().filter_map(ChunkId::of)))
            .await?;
        let mut known = known.into_iter();
        manifests.retain(|(keys, _)| {
            known.by_ref().take(keys.len()).filter(|it| matches!(it, Lookup::Found(_))).count()
                == keys.len()
        });
        let probes = Vec::from_iter(
            manifests.iter().flat_map(|(keys, _)| keys).map(|key| (key.to_string(), Vec::new())),
        );
        let mut loose = self.store.get_ranges(bucket::EVENTS, &probes).await?.into_iter();
        manifests.retain(|(keys, _)| {
            loose.by_ref().take(keys.len()).filter(|it| matches!(it, Lookup::Missing)).count()
                == keys.len()
        });
        if !manifests.is_empty() {
            self.replaced.extend(manifests.into_iter().map(|(_, retired)| retired));
            self.retire().await?;
        }
        Ok(())
    }
}

/// `None` for a chunk that a block could not give back as it is.
fn unpack(key: &ChunkKey, value: &Value, known: &mut HashSet<Arc<Series>>) -> Option<ChunkRows> {
    let chunk = Chunk::parse(&value.data).ok().filter(|it| it.header.tags == *key.tags())?;
    let (rows, (cell, number)) = (chunk.unpack().ok()?, key.cell_and_number()?);
    rows.read_each(|event| event.value().map(drop)).ok()?;
    let ChunkHeader { tags, sealed, events, layout, codec, .. } = chunk.header;
    let series = Series::new(&tags, cell, codec, layout);
    let series = known.get(&series).cloned().unwrap_or_else(|| Arc::new(series));
    known.insert(series.clone());
    let entry = Entry {
        epoch: tags.epoch,
        number,
        sealed,
        events,
        written: value.written.as_secs(),
        ..Entry::default()
    };
    let rows = ChunkRows { series, entry, rows: rows.bytes().clone() };
    // Another writer may have packed it tighter than we would.
    (events > 0 && (value.data.len() < CHUNK_BYTES_MAX / 2 || rows.to_chunk().is_ok()))
        .then_some(rows)
}
