//! Reads the commit records of every cell, and decides which second is delivered next.
//!
//! A second is delivered once every open cell has committed it. A cell that keeps the others
//! waiting is passed over, and what it commits afterwards is delivered then, marked late.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{CellId, Commit, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::blocks::Blocks;
use epochring_store::{Lookup, StoreError, Watermark};

use crate::Cursor;
use crate::cells::{Cells, Skip};
use crate::poll::wait_slice;

/// How long one cell may hold up the others.
const SILENCE_MAX: Duration = Duration::from_secs(3);

const WATERMARK_AGE_MAX: Duration = Duration::from_secs(1);

/// What a follower delivers next.
#[derive(Debug, Clone)]
pub(crate) enum Step {
    Second(u64),
    Skip(Skip),
}

#[derive(Debug, Clone)]
pub(crate) struct CommitReader {
    blocks: Arc<Blocks>,
    pub cursor: Cursor,
    pub cells: Cells,
    watermark: Option<(Watermark, Instant)>,
}

impl CommitReader {
    pub fn new(blocks: Arc<Blocks>, cursor: Cursor) -> Self {
        Self { blocks, cursor, cells: Cells::default(), watermark: None }
    }

    /// While a backlog drains, the next second is usually buffered and needs no request.
    pub fn buffered_step(&mut self) -> Option<Step> {
        self.deliverable().filter(|&second| self.split_at(second).1.is_empty()).map(Step::Second)
    }

    /// Takes what another reader at the same position has read.
    pub fn adopt(&mut self, other: &Self) {
        (self.cells, self.watermark) = (other.cells.clone(), other.watermark);
    }

    /// Waits for the earliest second that some cell has committed and that no other cell holds up.
    /// Returns a skip instead if the records at the cursor have expired.
    pub async fn await_step(&mut self) -> Result<Step, StoreError> {
        let blocks = self.blocks.clone();
        if let Some(step) = self.buffered_step() {
            return Ok(step);
        }
        // The last read found each cell's next record missing, so wait before reading it again.
        let at_end =
            self.cells.buffers.values_mut().map(|it| it.take_caught_up()).filter(|it| *it).count();
        if at_end > 0 && at_end == self.cells.buffers.len() {
            self.await_commit().await?;
        }
        loop {
            let (watermark, now) = (self.watermark().await?, clock::second());
            self.read_commits(watermark.listings).await?;
            // Cells are listed after the commits, so that any that started before them is awaited.
            self.cells.directory.refresh(&*blocks.store).await?;
            self.cells.directory.iter().for_each(|(id, cell)| self.cursor.track(id, cell));
            self.cells.buffers.retain(|id, _| self.cursor.open.contains_key(id));
            if self.cursor.open.keys().any(|id| !self.cells.buffers.contains_key(id)) {
                continue;
            }
            if let Some(skip) = self.cells.find_expired(&blocks, watermark, &self.cursor).await? {
                return Ok(Step::Skip(skip));
            }
            self.cells.discovered_until = self.cells.discovered_until.max(now);
            let is_listed = |id: &CellId| self.cells.directory.get(id).is_some();
            self.cursor.closed.retain(|id, end| *end > watermark.listings || is_listed(id));
            if let Some(second) = self.deliverable() {
                return Ok(Step::Second(second));
            }
            self.await_commit().await?;
        }
    }

    async fn await_commit(&self) -> Result<(), StoreError> {
        let awaited = self.cursor.open.iter().filter(|(id, _)| !self.has_pending(id));
        let keys: Vec<_> = awaited.map(|(id, &next)| Commit::key(next, id)).collect();
        let store = &*self.blocks.store;
        store.wait_for_any(bucket::COMMITS, &keys, wait_slice(store)).await
    }

    async fn watermark(&mut self) -> Result<Watermark, StoreError> {
        if let Some((watermark, read_at)) = self.watermark
            && read_at.elapsed() < WATERMARK_AGE_MAX
        {
            return Ok(watermark);
        }
        let watermark = self.blocks.current_watermark().await?;
        self.watermark = Some((watermark, Instant::now()));
        Ok(watermark)
    }

    fn deliverable(&mut self) -> Option<u64> {
        let buffered = self.cursor.open.iter().filter(|(id, _)| self.has_pending(id));
        let second = *buffered.map(|(_, next)| next).min()?;
        let mut is_held_up = false;
        if second >= self.cursor.frontier {
            for id in self.split_at(second).1 {
                let buffer = self.cells.buffers.entry(id).or_default();
                let since = buffer.awaited_since.get_or_insert_with(Instant::now);
                is_held_up |= since.elapsed() < SILENCE_MAX;
            }
        }
        (!is_held_up).then_some(second)
    }

    /// The cells whose record of `second` is buffered, and those that have yet to reach it.
    pub fn split_at(&self, second: u64) -> (Vec<CellId>, Vec<CellId>) {
        let due = self.cursor.open.iter().filter(|(_, next)| **next <= second);
        due.map(|(id, _)| id.clone()).partition(|id| self.has_pending(id))
    }

    fn has_pending(&self, id: &CellId) -> bool {
        self.cells.buffers.get(id).is_some_and(|buffer| !buffer.pending.is_empty())
    }

    /// Reads ahead in every cell whose buffer is empty, in one request.
    async fn read_commits(&mut self, watermark: u64) -> Result<(), StoreError> {
        let (mut asked, mut keys, mut is_thorough) = (Vec::new(), Vec::new(), false);
        for (id, &next) in &self.cursor.open {
            let buffer = self.cells.buffers.entry(id.clone()).or_default();
            if buffer.pending.is_empty() {
                let (start, seconds) = (keys.len(), next..next.saturating_add(buffer.read_ahead()));
                keys.extend(seconds.map(|second| Commit::key(second, id)));
                // A record may be called lost only if no block has it, whatever the clocks say.
                is_thorough |= buffer.is_probing()
                    || self.cells.directory.get(id).is_some_and(|it| it.last.is_some());
                asked.push((id, next, start..keys.len()));
            }
        }
        let lookups = self.blocks.commits(&keys, is_thorough).await?;
        for (id, next, part) in asked {
            let (keys, lookups) = (&keys[part.clone()], &lookups[part]);
            // The cell was seen closed before this read, so all its records were stored by then.
            let last = self.cells.directory.get(id).and_then(|cell| cell.last);
            let promised = last.map_or(0, |last| (last + 1).saturating_sub(next));
            // Records that may have expired are skipped as one range, not as many holes.
            let missing = lookups.iter().position(|lookup| matches!(lookup, Lookup::Missing));
            let count = missing.filter(|&at| next + (at as u64) < watermark).unwrap_or(keys.len());
            let buffer = self.cells.buffers.get_mut(id).expect("it was entered above");
            buffer.fill(&keys[..count], &lookups[..count], promised);
        }
        Ok(())
    }
}
