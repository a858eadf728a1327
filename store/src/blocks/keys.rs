//! Gives what is in blocks under its documented keys, as if each value were stored alone.
//!
//! A block cannot change, so a loose value stands in for what is rewritten or deleted in one. A
//! deleted chunk, result or commit record becomes an empty value. A rewritten or deleted chunk also
//! gets an entry in a loose manifest, which is how a scan learns of it. A deleted manifest becomes one
//! whose entries end in [`UNLISTED`].

use std::collections::BTreeSet;
use std::ops::Range;
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::block::{BlockKind, BlockName, ChunkId, Entry, Series, Span};
use epochring_blob::manifest::{UNLISTED, unlisted_by};
use epochring_blob::{CellId, ChunkKey, Commit, EPOCH_END, bucket, escape, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::task::block_in_place;
use futures_util::future::{try_join, try_join_all};

use super::{Blocks, Group, Loose, Stored, blocking};
use crate::{Keep, KeyRange, Lookup, Put, StoreError, Value};

impl Blocks {
    /// As [`Store::get_many`](crate::Store::get_many), for any bucket.
    pub async fn get_many(
        self: &Arc<Self>,
        bucket: &str,
        keys: &[String],
    ) -> Result<Vec<Lookup>, StoreError> {
        let loose = self.store.get_many(bucket, keys).await?;
        self.complete(bucket, keys, loose).await
    }

    /// The same, given what the store has under those keys.
    pub async fn complete(
        self: &Arc<Self>,
        bucket: &str,
        keys: &[String],
        mut lookups: Vec<Lookup>,
    ) -> Result<Vec<Lookup>, StoreError> {
        let mut missing = Vec::new();
        for (text, lookup) in keys.iter().zip(&mut lookups) {
            let loose = std::mem::replace(lookup, Lookup::Missing);
            match (bucket, loose) {
                (bucket::EPOCHS, loose) => *lookup = self.manifest(text, loose).await?,
                (bucket::COMMITS, loose) => *lookup = self.commit(text, loose).await?,
                (_, loose) if !bucket::is_keyed_by_chunk(bucket) => *lookup = loose,
                (_, loose) => {
                    match (text.parse().ok().filter(|key| ChunkId::of(key).is_some()), loose) {
                        (Some(key), Lookup::Missing) => missing.push((key, lookup)),
                        (Some(_), Lookup::Found(deletion)) if deletion.data.is_empty() => {}
                        (_, loose) => *lookup = loose,
                    }
                }
            }
        }
        let (keys, slots): (Vec<ChunkKey>, Vec<_>) = missing.into_iter().unzip();
        let found = match bucket::substream_of(bucket) {
            _ if keys.is_empty() => Vec::new(),
            Some(substream) => self.packed_results(substream, keys).await?,
            None => self.packed_chunks(&keys).await?,
        };
        slots.into_iter().zip(found).for_each(|(slot, found)| *slot = found);
        Ok(lookups)
    }

    async fn packed_chunks(&self, keys: &[ChunkKey]) -> Result<Vec<Lookup>, StoreError> {
        let places = self.locate(&Vec::from_iter(keys.iter().filter_map(ChunkId::of))).await?;
        let found = places.iter().filter_map(|it| {
            if let Lookup::Found(chunk) = it { Some(chunk.clone()) } else { None }
        });
        let mut rows = self.rows(&Vec::from_iter(found)).await?.into_iter();
        let value = move |place: Lookup<super::ChunkRef>| match place.map(|it| (it, rows.next())) {
            Lookup::Found((chunk, Some(Lookup::Found(rows)))) if let Ok(data) = rows.to_chunk() => {
                let (written, lifetime) = (
                    Duration::from_secs(chunk.entry.written),
                    chunk.group.block.name.lifetime.data,
                );
                Lookup::Found(Value { data: data.into(), written, lifetime })
            }
            Lookup::Missing | Lookup::Found((_, Some(Lookup::Missing))) => Lookup::Missing,
            _ => Lookup::Damaged,
        };
        blocking(|| places.into_iter().map(value).collect()).await
    }

    async fn packed_results(
        &self,
        substream: &str,
        keys: Vec<ChunkKey>,
    ) -> Result<Vec<Lookup>, StoreError> {
        let loose = |key| Stored::Loose(Loose { key, listed: Duration::ZERO });
        let chunks = Vec::from_iter(keys.into_iter().map(loose));
        let found =
            self.results(&chunks, None).find((substream, true), |_| true, |_, _| true).await?;
        let value = |result: super::StoredResult| match result {
            Some(Ok(result)) => {
                Lookup::Found(Value::new(result.encode(), Duration::from_secs(result.sealed + 1)))
            }
            Some(Err(_)) => Lookup::Damaged,
            None => Lookup::Missing,
        };
        blocking(move || found.into_iter().map(value).collect()).await
    }

    /// The chunks that a manifest lists, loose or not.
    async fn listed_in(
        self: &Arc<Self>,
        key: &str,
    ) -> Result<Vec<Result<Stored, StoreError>>, StoreError> {
        let Ok((epoch, dc)) = manifest::parse_key(key) else { return Ok(Vec::new()) };
        let dc = dc.to_owned();
        let mut scan = self.scan(epoch..epoch + 1, move |tags| escape(&tags.dc).to_string() == dc);
        let mut all = Vec::new();
        while let Some(page) = scan.next().await? {
            all.extend(blocking(|| page.in_order()).await?);
        }
        Ok(all)
    }

    async fn manifest(self: &Arc<Self>, key: &str, loose: Lookup) -> Result<Lookup, StoreError> {
        let mut value = match loose {
            Lookup::Found(value) => value,
            Lookup::Missing => Value { lifetime: 0, ..Value::new("", Duration::ZERO) },
            Lookup::Damaged => return Ok(Lookup::Damaged),
        };
        let stored = std::mem::take(&mut value.data);
        let mut entries = Vec::from_iter(manifest::split(&stored).map(<[u8]>::to_vec));
        let is_marker = |entry: &Vec<u8>| {
            let chunk = str::from_utf8(entry).ok().and_then(|it| manifest::chunk_key(key, it).ok());
            chunk.is_some_and(|chunk| unlisted_by(&chunk).is_some())
        };
        let has_markers = entries.extract_if(.., |entry| is_marker(entry)).count() > 0;
        let loose_entries = entries.len();
        for listed in self.listed_in(key).await? {
            match listed {
                Ok(Stored::InBlock(chunk)) => {
                    entries.push(manifest::entry_for(&chunk.key()).into());
                    value.written = value.written.max(Duration::from_secs(chunk.entry.written));
                    value.lifetime = value.lifetime.max(chunk.group.block.name.lifetime.keys);
                }
                Err(StoreError::Damaged { bucket, .. }) if bucket == bucket::CATALOG => {
                    return Ok(Lookup::Damaged);
                }
                _ => {}
            }
        }
        let data = match entries.len() {
            0 if has_markers || value.written.is_zero() => return Ok(Lookup::Missing),
            count if count == loose_entries && !has_markers => stored,
            _ => manifest::union(entries.iter().map(|entry| &**entry)).into(),
        };
        Ok(Lookup::Found(Value { data, ..value }))
    }

    /// A commit record that names each of its chunks.
    async fn commit(&self, key: &String, loose: Lookup) -> Result<Lookup, StoreError> {
        let Some((second, cell)) = Commit::parse_key(key) else { return Ok(loose) };
        let found = match loose {
            Lookup::Found(value) if !value.data.is_empty() => Lookup::Found(value),
            _ => self.commits(slice::from_ref(key), true).await?.remove(0),
        };
        let Lookup::Found(value) = &found else { return Ok(found) };
        let Some(commit) = Commit::decode(&value.data).ok().filter(|it| !it.packs.is_empty())
        else {
            return Ok(found);
        };
        let (chunks, lost) = self
            .chunks_of((second, &CellId::from_key(cell.into())), &commit, value.written)
            .await?;
        let gap = commit
            .gap
            .or_else(|| (lost > 0).then(|| "some of its chunks have expired or are lost".into()));
        let commit = Commit {
            chunks: chunks.iter().map(Stored::key).collect(),
            packs: Vec::new(),
            gap,
            ..commit
        };
        Ok(Lookup::Found(Value { data: commit.encode().into(), ..*value }))
    }

    /// Whether any cell has committed this second or a later one.
    pub async fn has_commit_from(&self, second: u64) -> Result<bool, StoreError> {
        let later = KeyRange { start: second.to_string(), end: None };
        Ok(!self.store.list_page(bucket::COMMITS, &later).await?.is_empty()
            || !self.list(BlockKind::Commits, second..EPOCH_END).await?.is_empty())
    }

    /// Makes a client's write or deletion of a key count, if a block has that key or may soon have it.
    /// It comes after the store has taken the change. `was_there` is what a deletion found.
    pub async fn note_change(
        self: &Arc<Self>,
        (bucket, key): (&str, &str),
        was_there: Option<&Value>,
    ) -> Result<(), StoreError> {
        let keep = was_there.map(|value| Keep { written: None, seconds: value.lifetime });
        let marker =
            |bucket: &str, key: &str, data: String| Put { keep, ..Put::new(bucket, key, data) };
        let chunk = key.parse::<ChunkKey>().ok().filter(|key| ChunkId::of(key).is_some());
        let mut puts = Vec::new();
        match (bucket, was_there) {
            (bucket::EPOCHS, Some(value)) => {
                let keys = manifest::chunk_keys(key, &value.data).unwrap_or_default();
                let ours = keys.iter().filter(|key| ChunkId::of(key).is_some());
                let entries = Vec::from_iter(
                    ours.map(|key| format!("{}{UNLISTED}", manifest::entry_for(key))),
                );
                let additions = entries.chunks(KEYS_MAX).map(|some| some.join(manifest::SEPARATOR));
                puts.extend(additions.map(|entries| marker(bucket, key, entries)));
            }
            (bucket::COMMITS, Some(_)) if Commit::parse_key(key).is_some() => {
                puts.push(marker(bucket, key, String::new()))
            }
            (_, Some(_)) if bucket::is_keyed_by_chunk(bucket) && chunk.is_some() => {
                puts.push(marker(bucket, key, String::new()));
            }
            _ => {}
        }
        if let (bucket::EVENTS, Some(chunk)) = (bucket, chunk) {
            let name = manifest::key_for(&chunk);
            if self
                .listed_in(&name)
                .await?
                .iter()
                .flatten()
                .any(|it| it.id() == ChunkId::of(&chunk))
            {
                puts.push(marker(bucket::EPOCHS, &name, manifest::entry_for(&chunk).into()));
            }
        }
        for put in puts {
            self.store.put_many(vec![put]).await?;
        }
        Ok(())
    }

    /// As [`Store::list_page`](crate::Store::list_page), for any bucket.
    pub async fn list_page(
        self: &Arc<Self>,
        bucket: &str,
        range: &KeyRange,
    ) -> Result<Vec<String>, StoreError> {
        if !bucket::is_compacted(bucket) {
            return self.store.list_page(bucket, range).await;
        }
        let (mut range, mut page) = (range.clone(), Vec::new());
        // Each round takes the first keys of both kinds, and leaves out those that are deleted.
        loop {
            let loose = self.store.list_page(bucket, &range).await?;
            let mut keys = self.packed_keys(bucket, &range).await?;
            keys.extend(loose.iter().cloned());
            let mut keys = Vec::from_iter(keys.into_iter().take(KEYS_MAX));
            let has_more = range.advance(&keys);
            let loose = Vec::from_iter(loose.into_iter().filter(|key| Some(key) <= keys.last()));
            let deleted = self.deleted_among(bucket, loose).await?;
            keys.retain(|key| !deleted.contains(key));
            page.append(&mut keys);
            if !has_more || page.len() >= KEYS_MAX {
                page.truncate(KEYS_MAX);
                return Ok(page);
            }
        }
    }

    async fn deleted_among(
        self: &Arc<Self>,
        bucket: &str,
        keys: Vec<String>,
    ) -> Result<BTreeSet<String>, StoreError> {
        let may_be: Vec<bool> = if bucket == bucket::EPOCHS {
            let is_marked =
                |data: &Bytes| manifest::split(data).any(|it| it.ends_with(UNLISTED.as_bytes()));
            let found = self.store.get_many(bucket, &keys).await?;
            found
                .iter()
                .map(|it| matches!(it, Lookup::Found(value) if is_marked(&value.data)))
                .collect()
        } else {
            let probes = Vec::from_iter(keys.iter().map(|key| (key.clone(), Vec::from([0..1; 1]))));
            let found = self.store.get_ranges(bucket, &probes).await?;
            found
                .iter()
                .map(|it| matches!(it, Lookup::Found(start) if start.concat().is_empty()))
                .collect()
        };
        let keys = Vec::from_iter(keys.into_iter().zip(may_be).filter(|it| it.1).map(|it| it.0));
        let found = keys.iter().zip(self.get_many(bucket, &keys).await?);
        Ok(found
            .filter(|(_, it)| matches!(it, Lookup::Missing))
            .map(|(key, _)| key.clone())
            .collect())
    }

    /// The first keys of a range that blocks hold, and at most [`KEYS_MAX`].
    async fn packed_keys(
        &self,
        bucket: &str,
        range: &KeyRange,
    ) -> Result<BTreeSet<String>, StoreError> {
        let kind = match bucket {
            bucket::EVENTS | bucket::EPOCHS => BlockKind::Events,
            bucket::COMMITS => BlockKind::Commits,
            _ => BlockKind::Results,
        };
        // Keys sort by time among the seconds of ten digits. Earlier ones may sort anywhere.
        let second =
            |key: &str| key.get(..10)?.parse::<u64>().ok().filter(|&it| it >= EPOCH_END / 10);
        let end = range.end.as_deref().and_then(second).map_or(EPOCH_END, |last| last + 1);
        let (long, mut gone) =
            (second(&range.start).unwrap_or(EPOCH_END / 10)..end, BTreeSet::new());
        'listing: for _ in 0..super::ATTEMPTS_MAX {
            let listed =
                try_join(self.list(kind, 0..EPOCH_END / 10), self.list(kind, long.clone())).await?;
            let mut names = Vec::from_iter(
                listed.0.into_iter().chain(listed.1).map(|it| (keys_of(it.seconds), it)),
            );
            names.retain(|(keys, _)| {
                keys.end > range.start && range.end.as_ref().is_none_or(|end| keys.start < *end)
            });
            names.sort_by(|a, b| a.0.start.cmp(&b.0.start));
            let mut first = FirstKeys { range: range.clone(), keys: BTreeSet::new() };
            for (keys, name) in names {
                if first.range.end.as_ref().is_some_and(|end| keys.start >= *end) {
                    break;
                }
                match self.add_keys(bucket, name, &mut first).await? {
                    Lookup::Missing if gone.insert(name) => continue 'listing,
                    Lookup::Damaged => {
                        return Err(super::scan::damage_of(name, "no copy passes its checksum").1);
                    }
                    _ => {}
                }
            }
            return Ok(first.keys);
        }
        Err(super::keeps_moving())
    }

    async fn add_keys(
        &self,
        bucket: &str,
        name: BlockName,
        first: &mut FirstKeys,
    ) -> Result<Lookup<()>, StoreError> {
        let watermark = self.watermark().await?;
        let lifetime =
            if bucket == bucket::EPOCHS { name.lifetime.keys } else { name.lifetime.data };
        let is_live = |written| !watermark.is_past(written, lifetime);
        let mut add_chunk = |series: &Series, entry: &Entry| match bucket {
            _ if !is_live(entry.written) => {}
            bucket::EPOCHS => {
                first.add(entry.epoch, || manifest::key(entry.epoch, &series.tags.dc))
            }
            _ => first.add(entry.epoch, || series.key(entry).into()),
        };
        Ok(match (name.kind, bucket::substream_of(bucket)) {
            (BlockKind::Results, Some(substream)) => {
                let head = match self.results_head(name).await? {
                    Lookup::Found(head) => head,
                    other => return Ok(other.map(drop)),
                };
                self.results_in((name, &head), substream, false).await?.map(|results| {
                    let entries = results.iter(&head).map(|(place, _)| &head.entries[place]);
                    block_in_place(|| {
                        entries.for_each(|it| add_chunk(&head.series[it.series as usize], it))
                    });
                })
            }
            (BlockKind::Commits, _) => self.commit_log(name).await?.map(|log| {
                let live = log.0.iter().filter(|it| is_live(it.written));
                block_in_place(|| {
                    live.for_each(|it| first.add(it.second, || Commit::key(it.second, &it.cell)))
                });
            }),
            _ => self.block(name).await?.map(|block| {
                block_in_place(|| {
                    for group in Group::all_of(&block) {
                        group
                            .entries()
                            .unwrap_or_default()
                            .iter()
                            .for_each(|it| add_chunk(group.series_of(it), it));
                    }
                });
            }),
        })
    }

    /// The buckets that blocks hold values of, or have held.
    pub async fn buckets(&self) -> Result<BTreeSet<String>, StoreError> {
        let mut all =
            BTreeSet::from([bucket::EVENTS, bucket::EPOCHS, bucket::COMMITS].map(String::from));
        for names in
            self.list(BlockKind::Results, 0..EPOCH_END).await?.chunks(super::catalog::READS_MAX)
        {
            for head in try_join_all(names.iter().map(|&name| self.results_head(name))).await? {
                head.map(|head| all.extend(head.substreams().map(bucket::substream)));
            }
        }
        Ok(all)
    }
}

/// A range that holds all keys which start with one of these seconds.
fn keys_of(seconds: Span) -> Range<String> {
    let keys = crate::search::keys_around(&seconds.range());
    keys.start..keys.end.unwrap_or_else(|| ";".into())
}

/// The first keys of a range, from keys that come in any order.
struct FirstKeys {
    /// It shrinks once there are enough.
    range: KeyRange,
    keys: BTreeSet<String>,
}

impl FirstKeys {
    /// `key` starts with the second, which rules out most keys before they are spelled.
    fn add(&mut self, second: u64, key: impl FnOnce() -> String) {
        let (mut digits, KeyRange { start, end }) = (itoa::Buffer::new(), &self.range);
        let digits = digits.format(second);
        if (digits < &**start && !start.starts_with(digits))
            || end.as_deref().is_some_and(|end| digits >= end)
        {
            return;
        }
        self.keys.extend(Some(key()).filter(|key| self.range.contains(key)));
        if self.keys.len() > KEYS_MAX {
            self.range.end = self.keys.pop_last();
        }
    }
}
