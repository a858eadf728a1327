//! Reads ahead of a sink whose retry queue is full, to find items to probe its receiver with.
//!
//! A receiver that has refused thousands of items and taken none may be broken, or those may all be
//! bad. Only a later item that it takes can tell.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::ChunkKey;
use epochring_consumer_lib::{self as consumer, Cursor, Follower, Selection};
use epochring_runtime::clock::{Instant, timeout_at};
use epochring_runtime::random;

use super::destination::Item;
use super::items::items_of;
use crate::Error;

const READING_MAX: Duration = Duration::from_secs(1);

pub(super) struct Lookahead {
    selection: Selection,
    origin: String,
    /// The sink's position.
    after: Arc<(u64, Cursor)>,
    /// How many items of each chunk the sink has read since that position.
    passed: HashMap<Arc<ChunkKey>, usize>,
    follower: Option<Follower>,
}

impl Lookahead {
    pub fn new(selection: Selection, origin: String, after: Arc<(u64, Cursor)>) -> Self {
        Self { selection, origin, after, passed: HashMap::new(), follower: None }
    }

    pub fn start_at(&mut self, after: Arc<(u64, Cursor)>) {
        (self.after, self.passed, self.follower) = (after, HashMap::new(), None);
    }

    /// Leaves these out of its samples.
    pub fn pass(&mut self, items: &[Item]) {
        for run in items.chunk_by(|a, b| Arc::ptr_eq(&a.chunk, &b.chunk)) {
            *self.passed.entry(run[0].chunk.clone()).or_default() += run.len();
        }
    }

    /// The last item that it reads in a moment, and one from a batch that is picked at random, so
    /// that a quiet type has the chance of a busy one. After the newest it starts again.
    pub async fn sample(&mut self) -> Result<Vec<Item>, Error> {
        let start = || self.selection.follow(self.after.1.clone());
        let mut follower = self.follower.take().unwrap_or_else(start);
        let (deadline, mut count) = (Instant::now() + READING_MAX, 0);
        let (mut last, mut any) = (None, None);
        while let Ok(next) = timeout_at(deadline, follower.next_streaming()).await {
            let (_, mut batches) = next?;
            while let Some(batch) = batches.next().await {
                let mut items = match batch {
                    Err(consumer::Error::Gap(_)) => continue,
                    batch => Vec::from_iter(items_of(&batch?, &self.origin, &self.after)),
                };
                let passed = items.first().and_then(|first| self.passed.get(&first.chunk));
                items.drain(..passed.map_or(0, |passed| items.len().min(*passed)));
                if items.is_empty() {
                    continue;
                }
                let picked = &items[random::u64(..items.len() as u64) as usize];
                count += 1;
                any = (random::u64(..count) == 0).then(|| picked.clone()).or(any);
                last = items.pop();
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        self.follower = (count > 0).then_some(follower);
        Ok(last.into_iter().chain(any).collect())
    }
}
