//! Follows what the relocators commit, a second at a time.

use std::sync::Arc;

use epochring_blob::{CellId, bucket};
use epochring_store::blocks::{Blocks, Stored};
use futures_util::stream;

use crate::cells::Pending;
use crate::commits::{CommitReader, Step};
use crate::feed::SharedStep;
use crate::fetch::{self, Listing, NOT_STORED, in_task};
use crate::poll::cell_gaps;
use crate::shares::Positions;
use crate::{Batch, Batches, Cursor, Error, Gap, Selection, results};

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
    reader: CommitReader,
    /// The read that it shares with other followers. It is kept if a call is dropped.
    shared: Option<SharedStep>,
    /// The part of the stream that a member of a group reads.
    starts: Option<Positions>,
    /// Whether the first read has checked the selection, and corrected the cursor for clock skew.
    is_checked: bool,
    /// The unreadable cells that have been reported, so that each is reported once.
    reported: Vec<Gap>,
}

impl Follower {
    pub(crate) fn new(selection: Selection, cursor: Cursor, starts: Option<Positions>) -> Self {
        let reader = CommitReader::new(selection.client.blocks.clone(), cursor);
        Self { selection, reader, shared: None, starts, is_checked: false, reported: Vec::new() }
    }

    /// The position after everything that [`next`](Self::next) has returned.
    pub fn cursor(&self) -> &Cursor {
        &self.reader.cursor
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
            self.reader.cursor.correct_for_clock_skew(&*self.selection.client.store).await?;
            self.reader.cells.discovered_until = self.reader.cursor.discovered_until;
            self.is_checked = true;
        }
        if let Some(step) = self.reader.buffered_step() {
            return Ok(step);
        } else if let Some(feed) = &self.selection.client.feed
            && let Some(step) = feed.next(&mut self.reader, &mut self.shared).await
        {
            return Ok(step);
        }
        self.reader.await_step().await.map_err(Error::from_store)
    }

    fn batches_of(&self, step: &Step) -> Batches {
        let &Step::Second(second) = step else { return Batches(Box::pin(stream::empty())) };
        let pending = |id: CellId| (self.reader.cells.buffers[&id].pending[0].clone(), id);
        let mut commits = Vec::from_iter(self.reader.split_at(second).0.into_iter().map(pending));
        commits.retain(|(it, _)| {
            !(it.commit.chunks.is_empty() && it.commit.packs.is_empty() && it.gap.is_none())
        });
        if commits.is_empty() {
            return Batches(Box::pin(stream::empty()));
        }
        let listing =
            list(self.selection.client.blocks.clone(), second, commits, self.starts.clone());
        fetch::batches(self.selection.clone(), stream::once(in_task(listing)))
    }

    /// Moves the cursor past a step. The result holds only gaps, and no fetched batches.
    fn pass(&mut self, step: Step) -> Second {
        let second = match step {
            Step::Second(second) => second,
            Step::Skip(skip) => {
                let (second, late) = (skip.from, skip.from < self.reader.cursor.frontier);
                let batches = vec![Err(skip.apply(&mut self.reader.cursor))];
                self.reader.cells.discovered_until = self.reader.cursor.discovered_until;
                return Second { second, late, waiting_for: Vec::new(), batches };
            }
        };
        let (ready, behind) = self.reader.split_at(second);
        let unreported: Vec<_> = cell_gaps(&self.reader.cells.directory)
            .filter(|gap| !self.reported.contains(gap))
            .collect();
        let batches = unreported.iter().cloned().map(Err).collect();
        self.reported.extend(unreported);

        let late = second < self.reader.cursor.frontier;
        self.reader.cursor.discovered_until = self.reader.cells.discovered_until;
        for id in &ready {
            let buffer = self.reader.cells.buffers.get_mut(id).expect("a ready cell has a buffer");
            let is_last = buffer.pending.pop_front().is_some_and(|pending| pending.commit.last);
            self.reader.cursor.advance(id, second, is_last);
            // A cell that is still catching up stays passed over.
            buffer.awaited_since.take_if(|_| second + 1 >= self.reader.cursor.frontier);
        }
        let waiting_for = behind.iter().map(CellId::to_string).collect();
        Second { second, late, waiting_for, batches }
    }
}

/// The chunks of some cells' commit records of one second, as far as they are in a member's shares.
async fn list(
    blocks: Arc<Blocks>,
    second: u64,
    commits: Vec<(Arc<Pending>, CellId)>,
    starts: Option<Positions>,
) -> Result<Listing, Error> {
    let mut listed = Vec::new();
    for (pending, cell) in &commits {
        let find = || blocks.chunks_of((second, cell), &pending.commit, pending.written);
        let (chunks, lost) =
            pending.chunks.get_or_try_init(find).await.map_err(Error::from_store)?;
        let is_ours =
            |chunk: &&Stored| starts.as_ref().is_none_or(|it| it.wants(cell, second, chunk));
        listed.extend(chunks.iter().filter(is_ours).cloned().map(Ok));
        listed.extend(pending.gap.clone().map(|gap| Err(gap.into())));
        if *lost > 0 {
            let (first, last) =
                pending.commit.packs.iter().fold((u64::MAX, 0), |(first, last), pack| {
                    (first.min(pack.epochs.0), last.max(pack.epochs.1))
                });
            let seconds = format!("{first}..{}", last.saturating_add(1));
            let gap = match blocks
                .current_watermark()
                .await
                .map_err(Error::from_store)?
                .has_expired(pending.written)
            {
                true => Gap::expired(bucket::EVENTS, &seconds, "it has expired"),
                false => Gap::new(bucket::EVENTS, &seconds, NOT_STORED),
            };
            listed.push(Err(gap.into()));
        }
    }
    Ok(Listing { chunks: listed, listed_at: commits.iter().map(|(it, _)| it.read_at).max() })
}
