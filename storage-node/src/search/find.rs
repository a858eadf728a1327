//! Looks up keys in an index, and builds it.
//!
//! A chunk that an index has not reached counts as a hit, and so does one that may be lost. Where
//! those are many, or anything fails, the answer tells the query to scan. So an index never changes
//! what a query finds. Of each block that it has indexed, a node says which row groups have the keys.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::search::Index;
use epochring_blob::{ChunkKey, EPOCH_END, bucket, manifest};
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_store::search::{Build, Coverage, Excerpt, Find, GroupHits, Hit, Hits};

use super::excerpts::own_body;
use super::pool::{answer_in_pool, in_pool, step_end};
use super::postings::{ANY_GROUP, Place, id_of};
use super::progress::{block_name, chunk_key};
use super::{Search, all_blocks, chunks_around, loss_check};
use crate::coordinator::{Found, Merge};
use crate::disk::{Part, Reader};
use crate::error::Result;
use crate::membership::{PeerCall, View};
use crate::record::{Cutoff, RecordRange, Stamp, key_of, written_at};
use crate::replica::{Answer, records_of};

/// Beyond this many on one node, a scan of the manifests costs less than asking for each.
const HITS_MAX: usize = 20_000;
const UNREACHED_HITS_MAX: usize = 1024;

/// Up to this many, the node reads the chunks and their manifests too, which saves two calls.
const READ_HITS_MAX: usize = 8;

fn covers(index: &Index, part: &Part) -> bool {
    written_at(part.extent().newest).as_secs() >= index.since
}

fn has_events(
    search: &Search,
    cutoff: &Cutoff,
    part: &Part,
    chunks: &RecordRange,
) -> io::Result<bool> {
    Ok(search.disk.has_any(part, chunks, cutoff)?
        || search.disk.has_any(part, &all_blocks(), cutoff)?)
}

impl PeerCall for Find {
    const PATH: &'static str = "/v1/replica/find";
    const MAY_TAKE_LONG: bool = true;
    type Server = Search;
    type Reply = Answer<Option<(Vec<ChunkKey>, GroupHits)>>;

    async fn answer(self, search: &Arc<Search>, _: &Arc<View>) -> Result<Self::Reply> {
        let look_up = |find: Find| {
            answer_in_pool(search, move |search, cutoff| {
                own_hits(search, cutoff, &find).or_else(|error| {
                    tracing::warn!("a query goes without the index of {}: {error}", find.index);
                    Ok(None)
                })
            })
        };
        let mut answer = look_up(self.clone()).await?;
        // Asking the others about a chunk costs less than the query's reading it, which is what
        // happens if they do not answer.
        if answer.found.as_ref().is_some_and(|(_, has_unconfirmed)| *has_unconfirmed)
            && let Ok(true) = loss_check::confirm(search, &self.index.kind).await
        {
            answer = look_up(self).await?;
        }
        let Answer { is_authoritative, found } = answer;
        Ok(Answer { is_authoritative, found: found.map(|(hits, _)| hits) })
    }
}

/// The chunks and the row groups that may have the keys. The flag says whether some of the
/// chunks are hits only because they may be lost.
type OwnHits = ((Vec<ChunkKey>, GroupHits), bool);

fn own_hits(search: &Search, cutoff: &Cutoff, find: &Find) -> io::Result<Option<OwnHits>> {
    let Find { index, spans, epochs, .. } = find;
    let wanted = |record: &[u8], stamp: &Stamp| {
        let key = chunk_key(record).filter(|_| cutoff.is_live(stamp));
        let key = key.filter(|key| key.tags().kind == index.kind || key.stands_for_a_loss());
        key.filter(|key| epochs.contains(&key.tags().epoch))
    };
    let (id, records, until) = (id_of(index), chunks_around(epochs), step_end());
    let (mut keys, mut unreached, mut reader) = (Vec::new(), Vec::new(), Reader::default());
    let loss_check = search.loss_checks.of(&index.kind);
    if !lock(&loss_check).advance(search, cutoff, &index.kind, epochs, until)? {
        return Ok(None);
    }
    let is_in_range = |key: &&ChunkKey| epochs.contains(&key.tags().epoch);
    unreached.extend(lock(&loss_check).unconfirmed.keys().filter(is_in_range).cloned());
    let (has_unconfirmed, mut blocks) = (!unreached.is_empty(), GroupHits::new());
    for part in search.disk.parts().iter() {
        let postings = search.postings(part, id);
        let mut postings = lock(&postings);
        if !postings.is_at_end(part) && has_events(search, cutoff, part, &records)? {
            if Instant::now() >= until {
                return Ok(None);
            }
            let rest = match covers(index, part) {
                true => postings.advance(&search.disk, part, index, until)?,
                false => search.disk.entries(part, 0)?,
            };
            unreached.extend(rest.iter().filter_map(|(record, at)| wanted(record, &at.stamp)));
        }
        let mut groups = BTreeMap::<u32, Vec<u32>>::new();
        for Place { offset, group } in postings.find(spans, epochs)? {
            groups.entry(offset).or_default().push(group);
        }
        for (record, at) in search.disk.listed_in(part, &all_blocks(), cutoff)? {
            let its = groups.remove(&at.offset).unwrap_or_default();
            let is_known = postings.has_reached(at.offset) && !its.contains(&ANY_GROUP);
            let name = block_name(&record).filter(|it| is_known && it.seconds.touches(epochs));
            blocks.extend(name.map(|name| (name, its)));
        }
        drop(postings);
        for offset in groups.into_keys() {
            let damaged = || io::Error::other("the head of a chunk's record is damaged");
            let (record, stamp) = reader.key_at(part, offset)?.ok_or_else(damaged)?;
            keys.extend(wanted(&record, &stamp));
        }
        if keys.len() > HITS_MAX || unreached.len() > UNREACHED_HITS_MAX {
            return Ok(None);
        }
    }
    keys.append(&mut unreached);
    // If a loss marker is among the hits, the query scans, so that it reports what was lost.
    Ok((!keys.iter().any(ChunkKey::stands_for_a_loss)).then_some(((keys, blocks), has_unconfirmed)))
}

/// When the manifest was last written, if this node's copy of it lists the chunk.
fn listed_at(search: &Search, cutoff: &Cutoff, chunk: &ChunkKey) -> io::Result<Option<Duration>> {
    let (name, mut merge) = (manifest::key_for(chunk), Merge::default());
    let record = key_of(bucket::EPOCHS, &name).into();
    records_of(&search.disk, &record, cutoff, |_| true)?.into_iter().for_each(|it| merge.add(it));
    let Found::Value(stamp, body) = merge.found(&record, cutoff) else { return Ok(None) };
    let is_ours = |entry| entry == manifest::entry_for(chunk);
    Ok(manifest::entries(&body.data).is_ok_and(|mut all| all.any(is_ours)).then(|| stamp.written()))
}

pub(crate) async fn find(search: Arc<Search>, find: Find) -> Result<Option<Hits>> {
    let answers = search.coordinator.ask_enough(&search, &find).await?;
    let Some(found) = answers.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
    let (keys, blocks): (Vec<_>, Vec<_>) = found.into_iter().unzip();
    let (mut keys, groups) = (keys.concat(), blocks.into_iter().flatten().collect());
    keys.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
    keys.dedup();
    if !(1..=READ_HITS_MAX).contains(&keys.len()) {
        let chunks = keys.into_iter().map(|key| Hit { key, read: None }).collect();
        return Ok(Some(Hits { chunks, groups }));
    }
    let read = move |search: &Search, cutoff: &Cutoff| {
        let hit = |key: ChunkKey| {
            let listed = listed_at(search, cutoff, &key)?;
            let body = own_body(search, cutoff, &key_of(bucket::EVENTS, key.as_str()))?;
            let excerpt = body.map(|body| Excerpt::of(&body.data, &find.cut));
            Ok(Hit { key, read: listed.zip(excerpt) })
        };
        keys.into_iter().map(hit).collect()
    };
    Ok(Some(Hits { chunks: in_pool(&search, read).await?, groups }))
}

impl PeerCall for Build {
    const PATH: &'static str = "/v1/replica/build";
    const MAY_TAKE_LONG: bool = true;
    type Server = Search;
    type Reply = Answer<Coverage>;

    async fn answer(self, search: &Arc<Search>, _: &Arc<View>) -> Result<Self::Reply> {
        answer_in_pool(search, move |search, cutoff| step(search, cutoff, &self.0)).await
    }
}

/// Builds for a short while, the newest segments first.
pub(super) fn step(search: &Search, cutoff: &Cutoff, index: &Index) -> io::Result<Coverage> {
    let (id, records, until) = (id_of(index), chunks_around(&(0..EPOCH_END)), step_end());
    let mut coverage = Coverage::default();
    for part in search.disk.parts().iter().rev() {
        let postings = search.postings(part, id);
        let mut postings = lock(&postings);
        if !postings.is_at_end(part) && has_events(search, cutoff, part, &records)? {
            if !covers(index, part) {
                coverage.segments_left_out += 1;
            } else if Instant::now() >= until
                || !postings.advance(&search.disk, part, index, until)?.is_empty()
            {
                coverage.segments_waiting += 1;
            }
        }
        postings.add_to(&mut coverage);
    }
    // Queries do not use an index before its loss check has ended, so until then it counts as
    // unbuilt.
    let loss_check = search.loss_checks.of(&index.kind);
    let mut loss_check = lock(&loss_check);
    if !loss_check.advance(search, cutoff, &index.kind, &(0..EPOCH_END), step_end())?
        && !loss_check.is_full()
    {
        coverage.segments_waiting = coverage.segments_waiting.max(1);
    }
    Ok(coverage)
}

pub(crate) async fn build(search: Arc<Search>, build: Build) -> Result<Coverage> {
    let mut total = Coverage::default();
    for coverage in search.coordinator.ask_everyone(&search, &build).await? {
        total.entries += coverage.entries;
        total.file_bytes += coverage.file_bytes;
        total.segments_waiting += coverage.segments_waiting;
        total.segments_left_out += coverage.segments_left_out;
    }
    Ok(total)
}
