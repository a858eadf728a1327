//! Runs a program on chunks that are in blocks.
//!
//! A jq program runs on a *slice* at a time: chunks of one row group that are together no larger than
//! a full chunk, and that share one chunk's limits. It gives what it would give on each chunk alone. If
//! a slice meets a limit, its chunks are run one by one, so that only the guilty one is shed. Modules
//! and commands always run on one chunk, since they are given its tags.

use std::collections::HashMap;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use epochring_blob::search::Cut;
use epochring_blob::{GROUP_BYTES_FULL, GROUP_EVENTS_FULL, Tags};
use epochring_runtime::clock::Instant;
use epochring_runtime::task::block_in_place;
use epochring_store::Lookup;
use epochring_store::blocks::{Blocks, ChunkRef, GroupPart};
use serde::{Deserialize, Serialize};

use super::{Input, Run, Worker, WorkerError};
use crate::{Outcome, Output, Program};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GroupInput {
    pub(super) excerpt: Bytes,
    /// Tags whose epochs are not set.
    series: Vec<Tags>,
    /// For each chunk its series (4), epoch (8), first row (4) and number of rows (4). There are
    /// thousands, which serde would take longer over than the program does.
    chunks: Bytes,
}

const CHUNK_BYTES: usize = 20;

impl GroupInput {
    /// The excerpt must have all pages of the row group that holds the chunks.
    pub fn new(excerpt: Bytes, chunks: &[ChunkRef]) -> Self {
        let (mut series, mut places) = (Vec::new(), HashMap::new());
        let mut packed = Vec::with_capacity(CHUNK_BYTES * chunks.len());
        for alike in chunks.chunk_by(|a, b| a.entry.series == b.entry.series) {
            let place = *places.entry(alike[0].entry.series).or_insert_with(|| {
                series.push(alike[0].series().tags.clone());
                series.len() as u32 - 1
            });
            for ChunkRef { entry, .. } in alike {
                packed.put_u32_le(place);
                packed.put_u64_le(entry.epoch);
                packed.put_u32_le(entry.row);
                packed.put_u32_le(entry.events);
            }
        }
        Self { excerpt, series, chunks: packed.into() }
    }

    /// The tags, the epoch and the rows of the chunks at some places, or of all.
    pub(super) fn chunks(&self, only: Option<&[Range<u32>]>) -> Vec<(&Tags, u64, Range<usize>)> {
        let (all, _) = self.chunks.as_chunks::<CHUNK_BYTES>();
        let unpack = |packed: &[u8; CHUNK_BYTES]| {
            let mut packed = &packed[..];
            let (series, epoch) = (packed.get_u32_le() as usize, packed.get_u64_le());
            let (row, events) = (packed.get_u32_le() as usize, packed.get_u32_le() as usize);
            (&self.series[series], epoch, row..row + events)
        };
        let Some(only) = only else { return all.iter().map(unpack).collect() };
        let parts = only.iter().filter_map(|it| all.get(it.start as usize..it.end as usize));
        parts.flatten().map(unpack).collect()
    }
}

/// Divides the chunks of a row group into slices.
pub fn slices(chunks: &[ChunkRef]) -> Vec<Range<usize>> {
    let (mut all, mut events, mut bytes) = (Vec::<Range<usize>>::new(), 0, 0);
    for (at, chunk) in chunks.iter().enumerate() {
        (events, bytes) = (events + chunk.entry.events, bytes + chunk.estimated_bytes());
        match all.last_mut() {
            Some(last) if events <= GROUP_EVENTS_FULL && bytes <= GROUP_BYTES_FULL => last.end += 1,
            _ => {
                all.push(at..at + 1);
                (events, bytes) = (chunk.entry.events, chunk.estimated_bytes());
            }
        }
    }
    all
}

impl Worker {
    /// The outcomes for the first chunks, in order. An output may be for several, which
    /// [`Output::split`] divides. It does at least one chunk, and starts no more after `until`.
    pub async fn run_in_blocks(
        &mut self,
        blocks: &Blocks,
        chunks: &[ChunkRef],
        run: &Run,
        until: Option<Instant>,
    ) -> Result<Vec<Lookup<Outcome>>, WorkerError> {
        let mut outcomes = Vec::new();
        if matches!(run.program, Program::Jq(_)) {
            for part in blocks.excerpts(chunks, &Cut::everything()).await? {
                let GroupPart { indexes, chunks: its, found: Lookup::Found(Some(excerpt)) } = part
                else {
                    continue;
                };
                let outputs = self.run_slices(excerpt, &its, run).await?;
                if outputs.iter().map(Output::chunks).sum::<usize>() == chunks.len() {
                    return Ok(outputs
                        .into_iter()
                        .map(|it| Lookup::Found(Outcome::Done(it)))
                        .collect());
                }
                outcomes.resize(chunks.len(), None);
                let each = outputs.into_iter().map_while(|it| it.split().ok()).flatten();
                let each = indexes.into_iter().zip(each.map(Outcome::Done));
                block_in_place(|| each.for_each(|(at, it)| outcomes[at] = Some(Lookup::Found(it))));
            }
        }
        outcomes.resize(chunks.len(), None);
        let left = Vec::from_iter((0..chunks.len()).filter(|&at| outcomes[at].is_none()));
        let rows = blocks.rows(&Vec::from_iter(left.iter().map(|&at| chunks[at].clone()))).await?;
        for (at, rows) in left.into_iter().zip(rows) {
            if at > 0 && until.is_some_and(|until| Instant::now() > until) {
                break;
            }
            outcomes[at] = Some(match rows {
                Lookup::Found(rows) => {
                    match self
                        .run_one(&chunks[at].tags(), &Input::Chunk(rows.to_excerpt().into()), run)
                        .await
                    {
                        Err(WorkerError::Damaged(_)) => Lookup::Damaged,
                        ended => Lookup::Found(ended?.0),
                    }
                }
                Lookup::Missing => Lookup::Missing,
                Lookup::Damaged => Lookup::Damaged,
            });
        }
        Ok(outcomes.into_iter().map_while(|outcome| outcome).collect())
    }

    /// The outputs of the slices before the first that does not finish.
    async fn run_slices(
        &mut self,
        excerpt: Bytes,
        chunks: &[ChunkRef],
        run: &Run,
    ) -> Result<Vec<Output>, WorkerError> {
        let only =
            |slice: Range<usize>| run.clone().only(Some(slice.map(|at| at as u32).collect()));
        let runs = Vec::from_iter(slices(chunks).into_iter().map(only));
        let (input, mut outputs) = (Input::Group(GroupInput::new(excerpt, chunks)), Vec::new());
        let finished = |outcome, _| match outcome {
            Outcome::Done(output) => (outputs.push(output), true).1,
            Outcome::Shed(_) => false,
        };
        match self.run_while(&chunks[0].tags(), &input, &runs, finished).await {
            Ok(_) | Err(WorkerError::Damaged(_)) => {}
            Err(error) => return Err(error),
        }
        Ok(outputs)
    }
}
