//! Lets the followers of one process share their reading of the commit records.
//!
//! Followers that are at the same position would make the same requests and come to the same second.
//! So the first one's read serves all. Each keeps its own cursor: one that falls behind, or that meets
//! a new cell, an expiry or an error, reads by itself until it is level with the others again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use epochring_blob::CellId;
use epochring_runtime::lock;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};

use crate::commits::{CommitReader, Step};

/// Finished reads are kept for followers that are this many seconds slower than the first.
const FINISHED_MAX: usize = 16;

/// The reader after the read, and the second that it came to, unless that holds only for itself.
type Outcome = Option<Arc<(CommitReader, u64)>>;
type Read = BoxFuture<'static, Outcome>;
pub(crate) type SharedStep = Shared<Read>;

/// All that decides a reader's next second.
#[derive(PartialEq, Eq, Clone)]
struct Position {
    frontier: u64,
    open: BTreeMap<CellId, u64>,
    /// Of the cells that it knows of.
    digest: u64,
}

impl Position {
    fn of(CommitReader { cursor, cells, .. }: &CommitReader) -> Self {
        Self {
            frontier: cursor.frontier,
            open: cursor.open.clone(),
            digest: cells.directory.digest(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Feed(Mutex<Reads>);

#[derive(Default)]
struct Reads {
    /// One that no follower waits for any more is dropped.
    running: Vec<(Position, WeakShared<Read>)>,
    finished: VecDeque<(Position, SharedStep)>,
}

impl Feed {
    /// The reader's next step, unless it has to find that by itself. `awaited` keeps the read going
    /// if this call is dropped.
    pub async fn next(
        &self,
        reader: &mut CommitReader,
        awaited: &mut Option<SharedStep>,
    ) -> Option<Step> {
        if reader.cells.buffers.is_empty() {
            return None;
        }
        let position = Position::of(reader);
        let read = awaited.get_or_insert_with(|| self.join(&position, reader)).clone();
        let outcome = read.clone().await;
        *awaited = None;
        let (after, second) = &*outcome?;
        let finished = &mut lock(&self.0).finished;
        if !finished.iter().rev().any(|(other, _)| *other == position) {
            finished.push_back((position, read));
            finished.drain(..finished.len().saturating_sub(FINISHED_MAX));
        }
        reader.adopt(after);
        Some(Step::Second(*second))
    }

    fn join(&self, position: &Position, reader: &CommitReader) -> SharedStep {
        let reads = &mut *lock(&self.0);
        reads.running.retain(|(_, read)| read.upgrade().is_some_and(|it| it.peek().is_none()));
        let finished =
            reads.finished.iter().rev().find(|it| it.0 == *position).map(|it| it.1.clone());
        let running = || reads.running.iter().find(|it| it.0 == *position)?.1.upgrade();
        finished.or_else(running).unwrap_or_else(|| {
            let (mut reader, before) = (reader.clone(), position.clone());
            let read = async move {
                // Which cells a cursor tracks depends on where it started, so no change is shared.
                let Ok(Step::Second(second)) = reader.await_step().await else { return None };
                (Position::of(&reader) == before).then(|| Arc::new((reader, second)))
            };
            let read = read.boxed().shared();
            reads.running.extend(read.downgrade().map(|weak| (position.clone(), weak)));
            read
        })
    }
}
