//! Follows the commit records of every cell, a second at a time.
//!
//! A second is delivered once every open cell has committed it. A cell that keeps the others
//! waiting is passed over, and what it commits afterwards is delivered then, marked late.

use std::time::Duration;

use epochring_blob::{CellId, Commit, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::{Lookup, StoreError, Watermark};
use futures_util::stream;

use crate::cells::{Cells, Pending, Skip};
use crate::fetch::{self, Listed};
use crate::poll::{cell_gaps, wait_slice};
use crate::shares::Positions;
use crate::{Batch, Batches, Cursor, Error, Gap, Selection, results};

/// How long one cell may hold up the others.
const SILENCE_MAX: Duration = Duration::from_secs(3);

const WATERMARK_AGE_MAX: Duration = Duration::from_secs(1);

/// What a follower delivers next.
enum Step {
    Second(u64),
    Skip(Skip),
}

/// What the relocators committed in one second.
#[derive(Debug)]
#[non_exhaustive]
pub struct Second {
    /// The second of the commit. A batch of late events has an earlier epoch.
    pub second: u64,
    /// This second or a later one has been delivered before, without the cells that these
    /// batches come from.
    pub late: bool,
    /// The cells that were passed over. They deliver this second later, if they ever commit it.
    pub waiting_for: Vec<String>,
    /// Its events or results, of which there may be none.
    pub batches: Vec<Result<Batch, Gap>>,
}

/// Delivers each committed event once. See [`Selection::follow`].
#[derive(Debug)]
pub struct Follower {
    selection: Selection,
    cursor: Cursor,
    /// The part of the stream that a member of a group reads.
    starts: Option<Positions>,
    cells: Cells,
    watermark: Option<(Watermark, Instant)>,
    /// Whether the first read has checked the selection, and corrected the cursor for clock skew.
    is_checked: bool,
    /// The unreadable cells that have been reported, so that each is reported once.
    reported: Vec<Gap>,
}

impl Follower {
    pub(crate) fn new(selection: Selection, cursor: Cursor, starts: Option<Positions>) -> Self {
        let (cells, watermark, reported) = Default::default();
        Self { selection, cursor, starts, cells, watermark, is_checked: false, reported }
    }

    /// The position after everything that [`next`](Self::next) has returned.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// Waits for the next second, however long no relocator commits one.
    ///
    /// The cursor moves only when this returns a second. So it is safe to call again after an
    /// error, and to drop in a `select!`.
    pub async fn next(&mut self) -> Result<Second, Error> {
        let step = self.checked_step().await?;
        let mut batches = self.batches_of(&step).read_all().await?;
        let mut second = self.pass(step);
        batches.append(&mut second.batches);
        Ok(Second { batches, ..second })
    }

    /// Like [`next`](Self::next), but streams the batches, so that a large second need not fit in
    /// memory. [`Second::batches`] is then empty.
    ///
    /// The cursor moves at once. Store it only after you have read all the batches, and if they
    /// fail, follow again from the previous cursor.
    pub async fn next_streaming(&mut self) -> Result<(Second, Batches), Error> {
        let step = self.checked_step().await?;
        let batches = self.batches_of(&step);
        let mut second = self.pass(step);
        let batches = batches.preceded_by(&mut second.batches);
        Ok((second, batches))
    }

    async fn checked_step(&mut self) -> Result<Step, Error> {
        if !self.is_checked {
            results::check_exists(&self.selection).await?;
            self.cursor.correct_for_clock_skew(&*self.selection.client.store).await?;
            self.cells.discovered_until = self.cursor.discovered_until;
            self.is_checked = true;
        }
        self.await_step().await.map_err(Error::from_store)
    }

    fn batches_of(&self, step: &Step) -> Batches {
        let &Step::Second(second) = step else { return Batches(Box::pin(stream::empty())) };
        let mut listed = Vec::new();
        for id in &self.split_at(second).0 {
            let Pending { commit, gap, written } = &self.cells.buffers[id].pending[0];
            let is_ours =
                |key: &&_| self.starts.as_ref().is_none_or(|it| it.wants(id, second, key));
            let list = |key: &_| Ok(Listed { key: Clone::clone(key), committed: *written });
            listed.extend(commit.chunks.iter().filter(is_ours).map(list));
            listed.extend(gap.clone().map(|gap| Err(gap.into())));
        }
        fetch::batches(self.selection.clone(), stream::iter(listed))
    }

    /// Moves the cursor past a step. The result holds only gaps, and no fetched batches.
    fn pass(&mut self, step: Step) -> Second {
        let second = match step {
            Step::Second(second) => second,
            Step::Skip(skip) => {
                let (second, late) = (skip.from, skip.from < self.cursor.frontier);
                let batches = vec![Err(skip.apply(&mut self.cursor))];
                self.cells.discovered_until = self.cursor.discovered_until;
                return Second { second, late, waiting_for: Vec::new(), batches };
            }
        };
        let (ready, behind) = self.split_at(second);
        let unreported: Vec<_> =
            cell_gaps(&self.cells.directory).filter(|gap| !self.reported.contains(gap)).collect();
        let batches = unreported.iter().cloned().map(Err).collect();
        self.reported.extend(unreported);

        let late = second < self.cursor.frontier;
        self.cursor.discovered_until = self.cells.discovered_until;
        for id in &ready {
            let buffer = self.cells.buffers.get_mut(id).expect("a ready cell has a buffer");
            let is_last = buffer.pending.pop_front().is_some_and(|pending| pending.commit.last);
            self.cursor.advance(id, second, is_last);
            // A cell that is still catching up stays passed over.
            buffer.awaited_since.take_if(|_| second + 1 >= self.cursor.frontier);
        }
        let waiting_for = behind.iter().map(CellId::to_string).collect();
        Second { second, late, waiting_for, batches }
    }

    /// Waits for the earliest second that some cell has committed and that no other cell holds up.
    /// Returns a skip instead if the records at the cursor have expired.
    async fn await_step(&mut self) -> Result<Step, StoreError> {
        let store = self.selection.client.store.clone();
        // While a backlog drains, the next second is usually buffered and needs no request.
        if let Some(second) = self.deliverable()
            && self.split_at(second).1.is_empty()
        {
            return Ok(Step::Second(second));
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
            self.cells.directory.refresh(&*store).await?;
            self.cells.directory.iter().for_each(|(id, cell)| self.cursor.track(id, cell));
            self.cells.buffers.retain(|id, _| self.cursor.open.contains_key(id));
            if self.cursor.open.keys().any(|id| !self.cells.buffers.contains_key(id)) {
                continue;
            }
            if let Some(skip) = self.cells.find_expired(&*store, watermark, &self.cursor).await? {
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
        let store = &*self.selection.client.store;
        store.wait_for_any(bucket::COMMITS, &keys, wait_slice(store)).await
    }

    async fn watermark(&mut self) -> Result<Watermark, StoreError> {
        if let Some((watermark, read_at)) = self.watermark
            && read_at.elapsed() < WATERMARK_AGE_MAX
        {
            return Ok(watermark);
        }
        let watermark = self.selection.client.store.watermark().await?;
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
    fn split_at(&self, second: u64) -> (Vec<CellId>, Vec<CellId>) {
        let due = self.cursor.open.iter().filter(|(_, next)| **next <= second);
        due.map(|(id, _)| id.clone()).partition(|id| self.has_pending(id))
    }

    fn has_pending(&self, id: &CellId) -> bool {
        self.cells.buffers.get(id).is_some_and(|buffer| !buffer.pending.is_empty())
    }

    /// Reads ahead in every cell whose buffer is empty, in one request.
    async fn read_commits(&mut self, watermark: u64) -> Result<(), StoreError> {
        let (mut asked, mut keys) = (Vec::new(), Vec::new());
        for (id, &next) in &self.cursor.open {
            let buffer = self.cells.buffers.entry(id.clone()).or_default();
            if buffer.pending.is_empty() {
                let (start, seconds) = (keys.len(), next..next.saturating_add(buffer.read_ahead()));
                keys.extend(seconds.map(|second| Commit::key(second, id)));
                asked.push((id, next, start..keys.len()));
            }
        }
        let lookups = self.selection.client.store.get_many(bucket::COMMITS, &keys).await?;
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
