//! Reads ahead of a sink whose retry queue is full, to find items to probe its receiver with.
//!
//! A receiver that has refused thousands of items and taken none may be broken, or those may all be
//! bad. Only a later item that it takes can tell.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::ChunkKey;
use epochring_consumer_lib::{self as consumer, Batch, Cursor, Follower, Selection};
use epochring_runtime::clock::{Instant, timeout_at};
use epochring_runtime::random;

use super::destination::Item;
use crate::jobs::{Error, stable_id};

const READING_MAX: Duration = Duration::from_secs(1);

pub(super) struct Lookahead {
    selection: Selection,
    /// The name of the substream, which is a part of each item's id.
    origin: String,
    /// The sink's position, before the seconds that it is reading, and a sequence number for that.
    after: Arc<(u64, Cursor)>,
    /// How many items of each chunk the sink has read since that position.
    passed: HashMap<Arc<ChunkKey>, usize>,
    follower: Option<Follower>,
}

impl Lookahead {
    pub fn new(selection: Selection, origin: String, cursor: Cursor) -> Self {
        let after = Arc::new((0, cursor));
        Self { selection, origin, after, passed: HashMap::new(), follower: None }
    }

    pub fn advance_to(&mut self, cursor: Cursor) {
        self.after = Arc::new((self.after.0 + 1, cursor));
        (self.passed, self.follower) = (HashMap::new(), None);
    }

    /// Splits a batch that comes after the sink's position into items.
    pub fn items_of<'a>(&self, batch: &'a Batch) -> impl Iterator<Item = Item> + use<'a> {
        let (chunk, after) = (Arc::new(batch.chunk_key().clone()), self.after.clone());
        // The epoch comes first, since an index takes ids faster when they rise.
        let stem = format!("{}-{}", batch.epoch(), stable_id(&format!("{}/{chunk}", self.origin)));
        let lines = batch.json_lines().split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
        Vec::from_iter(lines).into_iter().enumerate().map(move |(index, json)| {
            let id = format!("{stem}-{index}");
            Item { id, chunk: chunk.clone(), json: json.to_vec(), after: after.clone() }
        })
    }

    /// Notes items that the sink has read, so that no sample includes them.
    pub fn pass(&mut self, items: &[Item]) {
        for run in items.chunk_by(|a, b| Arc::ptr_eq(&a.chunk, &b.chunk)) {
            *self.passed.entry(run[0].chunk.clone()).or_default() += run.len();
        }
    }

    /// Reads on for a moment. Returns the last item read, and one from a random batch, so that a
    /// quiet type is as likely as a busy one. At the end of the stream it starts over.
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
                    batch => Vec::from_iter(self.items_of(&batch?)),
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
