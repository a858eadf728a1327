//! Follows the commit records of every cell, a second at a time.
//!
//! A second is delivered once every open cell has committed it. A cell that keeps the others
//! waiting is passed over, and what it commits afterwards is delivered then, marked late.

use std::collections::BTreeMap;
use std::time::Duration;

use epochring_blob::{CellId, Commit, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::{CellDirectory, Lookup, StoreError, Watermark};
use futures_util::stream;

use crate::cell_buffer::{CellBuffer, Pending};
use crate::expiry::{self, Skip};
use crate::fetch::{self, Listed};
use crate::poll::{cell_gaps, wait_slice};
use crate::shares::StartPositions;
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
    starts: Option<StartPositions>,
    cells: CellDirectory,
    buffers: BTreeMap<CellId, CellBuffer>,
    watermark: Option<(Watermark, Instant)>,
    /// Copied into the cursor only when the cursor moves.
    discovered_until: u64,
    is_checked: bool,
    /// The unreadable cells that have been reported, so that each is reported once.
    reported: Vec<Gap>,
}

impl Follower {
    pub(crate) fn new(
        selection: Selection,
        cursor: Cursor,
        starts: Option<StartPositions>,
    ) -> Self {
        let ((cells, buffers, reported), discovered_until) =
            (Default::default(), cursor.discovered_until);
        Self {
            selection,
            cursor,
            starts,
            cells,
            buffers,
            watermark: None,
            discovered_until,
            is_checked: false,
            reported,
        }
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
        let batches = batches.followed_by(&mut second.batches);
        Ok((second, batches))
    }

    async fn checked_step(&mut self) -> Result<Step, Error> {
        if !self.is_checked {
            results::check_exists(&self.selection).await?;
            self.cursor.correct_for_clock_skew(&*self.selection.client.store).await?;
            self.discovered_until = self.cursor.discovered_until;
            self.is_checked = true;
        }
        self.await_step().await.map_err(Error::from_store)
    }

    fn batches_of(&self, step: &Step) -> Batches {
        let &Step::Second(second) = step else { return Batches(Box::pin(stream::empty())) };
        let mut listed = Vec::new();
        for id in &self.split_at(second).0 {
            let Pending { commit, gap, written } = &self.buffers[id].pending[0];
            let is_ours =
                |key: &&_| self.starts.as_ref().is_none_or(|it| it.wants(id, second, key));
            let list = |key: &_| Ok(Listed { key: Clone::clone(key), committed: *written });
            listed.extend(commit.chunks.iter().filter(is_ours).map(list));
            listed.extend(gap.clone().map(|gap| Err(gap.into())));
        }
        Batches(fetch::batches(self.selection.clone(), stream::iter(listed)))
    }

    fn pass(&mut self, step: Step) -> Second {
        let second = match step {
            Step::Second(second) => second,
            Step::Skip(skip) => {
                let (second, late) = (skip.from, skip.from < self.cursor.frontier);
                let batches = vec![Err(skip.apply(&mut self.cursor))];
                self.discovered_until = self.cursor.discovered_until;
                return Second { second, late, waiting_for: Vec::new(), batches };
            }
        };
        let (ready, behind) = self.split_at(second);
        let unreported: Vec<_> =
            cell_gaps(&self.cells).filter(|gap| !self.reported.contains(gap)).collect();
        let batches = unreported.iter().cloned().map(Err).collect();
        self.reported.extend(unreported);

        let late = second < self.cursor.frontier;
        self.cursor.discovered_until = self.discovered_until;
        for id in &ready {
            let buffer = self.buffers.get_mut(id).expect("a ready cell has a buffer");
            let is_last = buffer.pending.pop_front().is_some_and(|pending| pending.commit.last);
            self.cursor.advance(id, second, is_last);
            // A cell that is still catching up stays passed over.
            buffer.awaited_since.take_if(|_| second + 1 >= self.cursor.frontier);
        }
        Second {
            second,
            late,
            waiting_for: behind.iter().map(CellId::to_string).collect(),
            batches,
        }
    }

    /// Waits for the earliest second that some cell has committed and that no other cell holds up.
    /// Returns a skip instead if the records at the cursor have expired.
    async fn await_step(&mut self) -> Result<Step, StoreError> {
        let store = self.selection.client.store.clone();
        // While a backlog drains, there is no call to make for each second.
        if let Some(second) = self.deliverable()
            && self.split_at(second).1.is_empty()
        {
            return Ok(Step::Second(second));
        }
        // The read that gave the last second found the next one missing, so it is not read at once.
        let at_end =
            self.buffers.values_mut().map(|it| it.take_caught_up()).filter(|it| *it).count();
        if at_end > 0 && at_end == self.buffers.len() {
            self.await_commit().await?;
        }
        loop {
            let (watermark, now) = (self.watermark().await?, clock::second());
            self.read_commits(watermark.listings).await?;
            // Cells are listed after the commits, so that any that started before them is awaited.
            self.cells.refresh(&*store).await?;
            self.cells.iter().for_each(|(id, cell)| self.cursor.track(id, cell));
            self.buffers.retain(|id, _| self.cursor.open.contains_key(id));
            if self.cursor.open.keys().any(|id| !self.buffers.contains_key(id)) {
                continue;
            }
            let (cursor, cells) = (&self.cursor, &self.cells);
            let skip = expiry::find(
                &*store,
                watermark,
                cursor,
                self.discovered_until,
                cells,
                &mut self.buffers,
            );
            if let Some(skip) = skip.await? {
                return Ok(Step::Skip(skip));
            }
            self.discovered_until = self.discovered_until.max(now);
            self.cursor
                .closed
                .retain(|id, end| *end > watermark.listings || cells.get(id).is_some());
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
                let buffer = self.buffers.entry(id).or_default();
                let since = buffer.awaited_since.get_or_insert_with(Instant::now);
                is_held_up |= since.elapsed() < SILENCE_MAX;
            }
        }
        (!is_held_up).then_some(second)
    }

    /// The cells whose record of `second` is buffered, and those that have yet to reach it.
    fn split_at(&self, second: u64) -> (Vec<CellId>, Vec<CellId>) {
        let due =
            self.cursor.open.iter().filter(|(_, next)| **next <= second).map(|(id, _)| id.clone());
        due.partition(|id| self.has_pending(id))
    }

    fn has_pending(&self, id: &CellId) -> bool {
        self.buffers.get(id).is_some_and(|buffer| !buffer.pending.is_empty())
    }

    /// Reads ahead in every cell whose buffer is empty, in one request.
    async fn read_commits(&mut self, watermark: u64) -> Result<(), StoreError> {
        let (mut asked, mut keys) = (Vec::new(), Vec::new());
        for (id, &next) in &self.cursor.open {
            let buffer = self.buffers.entry(id.clone()).or_default();
            if buffer.pending.is_empty() {
                let count = buffer.read_ahead();
                keys.extend(
                    (next..next.saturating_add(count)).map(|second| Commit::key(second, id)),
                );
                asked.push((id, next, keys.len()));
            }
        }
        let lookups = self.selection.client.store.get_many(bucket::COMMITS, &keys).await?;
        let mut start = 0;
        for (id, next, end) in asked {
            // This was known before the read, so all records of a closed cell were stored by then.
            let last = self.cells.get(id).and_then(|cell| cell.last);
            let promised = last.map_or(0, |last| (last + 1).saturating_sub(next));
            let buffer = self.buffers.get_mut(id).expect("it was entered above");
            // What may have expired is skipped as one range, and not as a hole for each second.
            let is_missing = |at: &usize| matches!(lookups[*at], Lookup::Missing);
            let expired =
                (start..end).find(is_missing).filter(|at| next + ((at - start) as u64) < watermark);
            let taken = start..expired.unwrap_or(end);
            buffer.fill(&keys[taken.clone()], &lookups[taken], promised);
            start = end;
        }
        Ok(())
    }
}
