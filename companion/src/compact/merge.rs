//! Merges blocks of one kind into new ones.

use std::collections::{HashMap, HashSet};

use anyhow::ensure;
use epochring_blob::block::{
    BlockKind, BlockName, ChunkRows, CommitLog, EventsHead, GroupRows, ResultsWriter,
};
use epochring_blob::search::Cut;
use epochring_runtime::task::{block_in_place, in_background};
use epochring_store::blocks::{Blocks, ChunkRef, Draft, Group, Origin};
use epochring_store::{Lookup, Watermark};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::plan::Rules;
use super::{Compactor, unless_overtaken};

const READS_AT_ONCE: usize = 8;

/// The blocks that have been read whole. One that is gone, as when another compactor has merged it,
/// is in neither list.
#[derive(Default)]
struct Inputs {
    read: Vec<BlockName>,
    unreadable: Vec<BlockName>,
}

impl Inputs {
    async fn load<T, F: Future<Output = Result<Lookup<T>, epochring_store::StoreError>>>(
        &mut self,
        names: &[BlockName],
        load: impl Fn(BlockName) -> F,
    ) -> anyhow::Result<Vec<(BlockName, T)>> {
        let loads = stream::iter(Vec::from_iter(names.iter().map(|&name| load(name))));
        let lookups: Vec<_> = loads.buffered(READS_AT_ONCE).try_collect().await?;
        let mut found = Vec::new();
        for (&name, lookup) in names.iter().zip(lookups) {
            match lookup {
                Lookup::Found(value) => found.push((name, value)),
                Lookup::Damaged => self.unreadable.push(name),
                Lookup::Missing => {}
            }
        }
        Ok(found)
    }
}

impl Compactor {
    pub(super) async fn merge(&mut self, names: &[BlockName], rules: &Rules) -> anyhow::Result<()> {
        // It has a cache of its own, which goes when the merge ends.
        let (blocks, mut inputs) = (Blocks::new(self.store.clone()), Inputs::default());
        let BlockName { kind, is_late, lifetime, .. } = names[0];
        let generation = names.iter().map(|name| name.generation + 1).max().unwrap_or(1);
        let (origin, bytes_max) = (Origin { generation, is_late, lifetime }, rules.bytes_max());
        let watermark = blocks.watermark().await?;
        let drafts = match kind {
            BlockKind::Events => {
                let chunks = read_events(&blocks, names, &watermark, &mut inputs).await?;
                encode_events(chunks, origin, bytes_max).await?
            }
            BlockKind::Results => {
                let writer = read_results(&blocks, names, &watermark, &mut inputs).await?;
                in_background(move || Draft::of_results(&writer, origin, (bytes_max, true)))
                    .await??
            }
            BlockKind::Commits => {
                let logs = inputs.load(names, |name| blocks.commit_log(name)).await?;
                inputs.read.extend(logs.iter().map(|(name, _)| *name));
                in_background(move || {
                    let records = logs.iter().flat_map(|(_, log)| &log.0);
                    let live = records.filter(|it| !watermark.is_past(it.written, lifetime.data));
                    Draft::of_commits(&CommitLog::new(live.cloned().collect()), origin, bytes_max)
                })
                .await??
            }
        };
        for name in inputs.unreadable {
            tracing::warn!("{} is left as it is, since some of it cannot be read", name.describe());
            self.unreadable.insert(name);
        }
        if unless_overtaken(self.publish(&drafts).await)? {
            self.replace(Draft::retiring(&inputs.read), rules).await?;
        }
        Ok(())
    }
}

/// The chunks of a block, unless its entries cannot be read.
async fn chunks_of(
    blocks: &Blocks,
    name: BlockName,
) -> Result<Lookup<Vec<ChunkRef>>, epochring_store::StoreError> {
    let chunks = |block| {
        let groups =
            Group::all_of(&block).map(|it| it.chunks(0..it.meta().chunks).map(Vec::from_iter));
        groups
            .collect::<Result<Vec<_>, _>>()
            .map_or(Lookup::Damaged, |all| Lookup::Found(all.concat()))
    };
    Ok(match blocks.block(name).await? {
        Lookup::Found(block) => block_in_place(|| chunks(block)),
        other => other.map(|_| Vec::new()),
    })
}

/// Drops the chunks that a block with a greater name has too. That block outlasts theirs.
async fn drop_repeated(
    blocks: &Blocks,
    chunks: &mut Vec<ChunkRef>,
    among: &[BlockName],
) -> anyhow::Result<()> {
    let (ids, least) = (Vec::from_iter(chunks.iter().map(ChunkRef::id)), among.iter().min());
    let mut others = blocks
        .locate_where(&ids, |name| Some(name) > least && !among.contains(name))
        .await?
        .into_iter();
    chunks.retain(|chunk| !matches!(others.next(), Some(Lookup::Found(it)) if it.group.block.name > chunk.group.block.name));
    Ok(())
}

/// Whether so much of a block is in others that a rewrite without it pays.
pub(super) async fn is_mostly_repeated(blocks: &Blocks, name: BlockName) -> anyhow::Result<bool> {
    let Lookup::Found(mut chunks) = chunks_of(blocks, name).await? else { return Ok(false) };
    let before = chunks.len();
    drop_repeated(blocks, &mut chunks, &[name]).await?;
    Ok(4 * chunks.len() <= 3 * before)
}

async fn read_events(
    blocks: &Blocks,
    names: &[BlockName],
    watermark: &Watermark,
    inputs: &mut Inputs,
) -> anyhow::Result<Vec<ChunkRows>> {
    let (found, chunks): (Vec<_>, Vec<_>) =
        inputs.load(names, |name| chunks_of(blocks, name)).await?.into_iter().unzip();
    let mut chunks = Vec::from_iter(chunks.into_iter().flatten());
    chunks.retain(|it| !watermark.is_past(it.entry.written, it.group.block.name.lifetime.keys));
    drop_repeated(blocks, &mut chunks, names).await?;
    let (rows, mut failed) = (blocks.rows(&chunks).await?, HashSet::new());
    for (chunk, rows) in chunks.iter().zip(&rows) {
        if !matches!(rows, Lookup::Found(_)) {
            failed.insert(chunk.group.block.name);
        }
    }
    inputs.read.extend(found.iter().filter(|name| !failed.contains(name)));
    inputs.unreadable.extend(&failed);
    let mut seen = HashSet::new();
    let readable = chunks
        .iter()
        .zip(rows)
        .filter(|(it, _)| !failed.contains(&it.group.block.name) && seen.insert(it.id()));
    Ok(readable
        .filter_map(|(_, rows)| if let Lookup::Found(rows) = rows { Some(rows) } else { None })
        .collect())
}

/// Makes blocks of chunks, and checks that each gives every chunk's events back.
pub(super) async fn encode_events(
    mut chunks: Vec<ChunkRows>,
    origin: Origin,
    bytes_max: usize,
) -> anyhow::Result<Vec<Draft>> {
    let verified = |(draft, chunks): (Draft, &[ChunkRows])| {
        let mut expected =
            HashMap::<_, _>::from_iter(chunks.iter().map(|it| (it.series.id(&it.entry), &it.rows)));
        let head = EventsHead::decode(&draft.head())?;
        for group in 0..head.groups.len() {
            let excerpt = head.excerpt_of(group, &Cut::everything(), &draft.bytes)?;
            let rows = GroupRows::unpack(&excerpt.unwrap_or_default())?;
            for entry in head.entries(group)? {
                let before = expected.remove(&head.series[entry.series as usize].id(entry));
                ensure!(
                    before == Some(&rows.of(entry)),
                    "a new block alters a chunk, so it is not used"
                );
            }
        }
        ensure!(expected.is_empty(), "a new block lacks a chunk, so it is not used");
        Ok(draft)
    };
    in_background(move || {
        Draft::of_events(&mut chunks, origin, (bytes_max, true))?
            .into_iter()
            .map(verified)
            .collect()
    })
    .await?
}

async fn read_results(
    blocks: &Blocks,
    names: &[BlockName],
    watermark: &Watermark,
    inputs: &mut Inputs,
) -> anyhow::Result<ResultsWriter> {
    let (mut writer, watermark) = (ResultsWriter::default(), *watermark);
    for names in names.chunks(READS_AT_ONCE) {
        let found = inputs
            .load(names, |name| blocks.get_whole(epochring_blob::bucket::CATALOG, name))
            .await?;
        let add = move || {
            let is_live =
                |name: &BlockName, written| !watermark.is_past(written, name.lifetime.data);
            let added = found.iter().map(|(name, bytes)| {
                (
                    *name,
                    name.is_of(bytes)
                        && writer.add_block(bytes, name.head_bytes, |it| is_live(name, it)).is_ok(),
                )
            });
            (Vec::from_iter(added), writer)
        };
        let added;
        (added, writer) = in_background(add).await?;
        for (name, is_added) in added {
            if is_added { &mut inputs.read } else { &mut inputs.unreadable }.push(name);
        }
    }
    Ok(writer)
}
