//! Finds the results that no companion stored, as while one was down or its queue was full, and
//! fills them in.
//!
//! One companion of a cluster leads this search. It follows the commit records a little behind the
//! present, and notes the missing results of each substream. The substreams are filled
//! concurrently, so a slow one delays only itself.
//!
//! The leader's name, its cursor and the missing ranges are one record in the store, and another
//! companion takes over when that record stops changing. Two leaders at once only repeat work, so
//! this needs no exclusive lease, and saves the requests that one would cost.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::ensure;
use epochring_blob::{bucket, envelope};
use epochring_consumer_lib::{Batch, Cursor, Error, Follower, Selection};
use epochring_runtime::clock::{self, Instant, sleep, timeout};
use epochring_runtime::lock;
use epochring_runtime::log::Failures;
use epochring_store::blocks::{ResultFinder, Stored, windows};
use epochring_store::{Lookup, Put};
use epochring_substreams::job::{Answer, CHUNKS_PER_JOB_MAX, Work};
use epochring_substreams::{ChunkResult, History, Outcome, ShedReason};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};

use super::jobs::JobRunner;
use super::shared::Shared;

const KEY: &str = "holes";
const FORMAT: u64 = 1;

/// A result counts as missing this long after its commit. The record is read and written as often.
const PERIOD: Duration = Duration::from_secs(10);
const TAKEOVER_AFTER: Duration = Duration::from_secs(25);
const FILL_POLL: Duration = Duration::from_secs(1);

/// The first check of a cluster goes back this far. A backfill does the rest.
const FIRST_CHECK_SECONDS: u64 = 86_400;

const KEYS_PER_CHECK_MAX: usize = 16_384;
const FILL_WINDOW: (usize, usize) = (CHUNKS_PER_JOB_MAX, 16 << 20);

/// Missing results this close together share a range. With too many ranges, the nearest one grows.
const DISTANCE_SECONDS_MAX: u64 = 60;
const RANGES_MAX: usize = 64;

/// The stored state of the search.
#[derive(Serialize, Deserialize)]
struct Record {
    #[serde(rename = "checker")]
    leader: String,
    /// All that was committed before it has been checked.
    cursor: Cursor,
    /// By substream.
    #[serde(rename = "holes")]
    missing: BTreeMap<String, MissingRanges>,
}

/// Epochs in which some results are missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Range {
    from: u64,
    until: u64,
    results: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct MissingRanges {
    /// The range being filled. Nothing is added to it, because its start advances as it is filled.
    filling: Option<Range>,
    waiting: Vec<Range>,
}

impl MissingRanges {
    fn add(&mut self, epoch: u64) {
        let distance =
            |range: &Range| range.from.saturating_sub(epoch).max(epoch.saturating_sub(range.until));
        let is_full = self.waiting.len() >= RANGES_MAX;
        let nearest = self.waiting.iter_mut().min_by_key(|range| distance(range));
        match nearest.filter(|range| is_full || distance(range) <= DISTANCE_SECONDS_MAX) {
            Some(range) => {
                (range.from, range.until) = (range.from.min(epoch), range.until.max(epoch + 1));
                range.results += 1;
            }
            None => self.waiting.push(Range { from: epoch, until: epoch + 1, results: 1 }),
        }
    }

    fn next(&mut self) -> Option<Range> {
        if self.filling.is_none() && !self.waiting.is_empty() {
            self.filling = Some(self.waiting.remove(0));
        }
        self.filling
    }

    /// Moves the range that is being filled to the back of the queue.
    fn postpone(&mut self) {
        self.waiting.extend(self.filling.take());
    }

    fn results(&self) -> u64 {
        self.filling.iter().chain(&self.waiting).map(|range| range.results).sum()
    }
}

pub(crate) struct Filler {
    shared: Arc<Shared>,
    jobs: Arc<JobRunner>,
    chunks: Selection,
    /// This companion's name in the record. It survives a restart, so a leader resumes at once.
    name: String,
    /// Limits the filling of all substreams together to one worker.
    worker: tokio::sync::Mutex<()>,
}

impl Filler {
    pub fn new(shared: Arc<Shared>, jobs: Arc<JobRunner>, name: String) -> Self {
        let chunks = shared.client.events().keys_only();
        Self { shared, jobs, chunks, name, worker: Default::default() }
    }

    pub async fn run(&self) -> Infallible {
        let mut failures = Failures::default();
        loop {
            // It waits first, since our node may still be starting. A call that failed there would
            // send the next reads of chunks to other nodes.
            sleep(PERIOD).await;
            failures.note("cannot look for missing results", &self.lead().await);
        }
    }

    /// Ends when another companion has taken over.
    async fn lead(&self) -> anyhow::Result<()> {
        let record = &Mutex::new(self.await_leadership().await?);
        tokio::select! {
            ended = self.keep_saving(record) => ended,
            failed = self.check(record) => failed.map(drop),
            never = self.fill_all(record) => match never {},
        }
    }

    async fn await_leadership(&self) -> anyhow::Result<Record> {
        // The store's clock may differ from ours, so the time since the last write is by our own.
        let (mut last_written, mut changed) = (None, Instant::now());
        loop {
            self.shared.refresh(Duration::ZERO).await?;
            let oldest = self.shared.substreams().iter().map(|it| it.versions()[0].from).min();
            if let Some(oldest) = oldest {
                let (written, stored) = self.read().await?;
                if written != last_written {
                    (last_written, changed) = (written, Instant::now());
                }
                let is_abandoned = changed.elapsed() > TAKEOVER_AFTER;
                if stored.as_ref().is_none_or(|it| it.leader == self.name || is_abandoned) {
                    let first = oldest.max(clock::second().saturating_sub(FIRST_CHECK_SECONDS));
                    let fresh = (Cursor::at(first), Default::default());
                    let (cursor, missing) = stored.map_or(fresh, |it| (it.cursor, it.missing));
                    let cursor = if cursor.second() < oldest { Cursor::at(oldest) } else { cursor };
                    return Ok(Record { leader: self.name.clone(), cursor, missing });
                }
            }
            self.report_counts(|_| 0);
            sleep(PERIOD).await;
        }
    }

    /// Reads the record and the time of its last write. A damaged record counts as absent.
    async fn read(&self) -> anyhow::Result<(Option<Duration>, Option<Record>)> {
        let found = self.shared.store.get_many(bucket::REGISTRY, &[KEY.into()]).await?.pop();
        let Some(Lookup::Found(value)) = found else { return Ok((None, None)) };
        match envelope::from_json(FORMAT, &value.data) {
            Err(newer @ epochring_blob::FormatError::Unknown { .. }) => Err(newer.into()),
            record => Ok((Some(value.written), record.ok())),
        }
    }

    /// Saves the record until another companion has, or no substream is left.
    async fn keep_saving(&self, record: &Mutex<Record>) -> anyhow::Result<()> {
        loop {
            let json = envelope::to_json(FORMAT, &*lock(record));
            self.shared.store.put_many(vec![Put::new(bucket::REGISTRY, KEY, json)]).await?;
            sleep(PERIOD).await;
            let is_taken = self.read().await?.1.is_some_and(|it| it.leader != self.name);
            if is_taken || self.shared.substreams().is_empty() {
                self.report_counts(|_| 0);
                return Ok(());
            }
        }
    }

    fn report_counts(&self, missing: impl Fn(&str) -> u64) {
        for history in self.shared.substreams() {
            let missing = missing(history.name());
            self.shared.with_state(history.name(), |state| state.stats.missing = missing);
        }
    }

    fn update<T>(&self, record: &Mutex<Record>, update: impl FnOnce(&mut Record) -> T) -> T {
        let record = &mut *lock(record);
        let outcome = update(record);
        self.report_counts(|name| record.missing.get(name).map_or(0, MissingRanges::results));
        outcome
    }

    async fn check(&self, record: &Mutex<Record>) -> anyhow::Result<Infallible> {
        let mut follower = self.chunks.follow(lock(record).cursor.clone());
        loop {
            let committed = next_chunks(&mut follower).await?;
            self.shared.refresh(Duration::ZERO).await?;
            let (seconds, chunks): (Vec<u64>, Vec<Stored>) = committed.into_iter().unzip();
            let (mut finder, mut found) = (self.shared.blocks.results(&chunks, None), Vec::new());
            for history in self.shared.substreams() {
                // Chunks from before the substream existed are left to a backfill.
                let is_due = |at: usize| seconds[at] >= history.versions()[0].from;
                let missing = missing_among(&mut finder, &history, &chunks, is_due).await?;
                found.extend((!missing.is_empty()).then_some((history, missing)));
            }
            self.update(record, |record| {
                record.cursor = follower.cursor().clone();
                for (history, keys) in found {
                    let missing = record.missing.entry(history.name().to_owned()).or_default();
                    keys.iter().for_each(|chunk| missing.add(chunk.tags().1));
                }
            });
        }
    }

    async fn missing_among(
        &self,
        history: &History,
        chunks: &[Stored],
    ) -> anyhow::Result<Vec<Stored>> {
        missing_among(&mut self.shared.blocks.results(chunks, None), history, chunks, |_| true)
            .await
    }

    async fn fill_all(&self, record: &Mutex<Record>) -> Infallible {
        let (mut running, mut busy) = (FuturesUnordered::new(), BTreeSet::new());
        loop {
            for name in Vec::from_iter(lock(record).missing.keys().cloned()) {
                if busy.insert(name.clone()) {
                    running.push(self.fill(record, name));
                }
            }
            tokio::select! {
                Some(name) = running.next() => drop(busy.take(&name)),
                () = sleep(FILL_POLL) => {}
            }
        }
    }

    /// Returns the name once that substream has no missing result left.
    async fn fill(&self, record: &Mutex<Record>, name: String) -> String {
        let mut failures = Failures::default();
        let next = |record: &mut Record| {
            let range =
                self.shared.substream(&name).and_then(|_| record.missing.get_mut(&name)?.next());
            record.missing.retain(|other, _| range.is_some() || *other != name);
            range
        };
        while let Some(range) = self.update(record, next) {
            let filled = self.fill_range(record, &name, range).await;
            failures.note(format_args!("cannot fill in the results of {name}"), &filled);
            if filled.is_err() {
                self.update(record, |it| it.missing.get_mut(&name).map(MissingRanges::postpone));
                sleep(PERIOD).await;
            }
        }
        name
    }

    async fn fill_range(
        &self,
        record: &Mutex<Record>,
        name: &str,
        mut range: Range,
    ) -> anyhow::Result<()> {
        let note = |left| {
            self.update(record, |it| it.missing.entry(name.into()).or_default().filling = left)
        };
        let pages = self.chunks.stored(range.from..range.until);
        let mut pages =
            pages.flat_map(|page| futures_util::stream::iter(windows(page, FILL_WINDOW)));
        while let Some(page) = pages.next().await {
            // Gaps are skipped here, since each consumer finds them by itself.
            let readable = page.into_iter().filter(|chunk| !matches!(chunk, Err(Error::Gap(_))));
            let keys = readable.collect::<Result<Vec<_>, _>>()?;
            let Some(history) = self.shared.substream(name) else { break };
            let mut chunks = self.missing_among(&history, &keys).await?;
            chunks.sort_by_key(|chunk| chunk.in_block().is_some());
            while !chunks.is_empty() {
                ensure!(self.shared.pause_of(name, Instant::now()).is_none(), "it is paused");
                let _worker = self.worker.lock().await;
                let work = Work::Backfill(name.into(), history.latest().id);
                let alike = chunks
                    .iter()
                    .take_while(|it| it.in_block().is_some() == chunks[0].in_block().is_some());
                let answers = self.jobs.work_on(work, &chunks[..alike.count()]).await?;
                let mut done = 0;
                let shed = answers.iter().filter_map(|answer| {
                    done += answer.chunks();
                    match answer {
                        Answer::Shed(cause) => Some((chunks[done - 1].clone(), cause)),
                        _ => None,
                    }
                });
                let (shed, causes): (Vec<_>, Vec<_>) = shed.unzip();
                // A result stays missing if, say, this companion lacks a command's file.
                ensure!(self.missing_among(&history, &shed).await?.is_empty(), "{}", causes[0]);
                chunks.drain(..done);
                range.results = range.results.saturating_sub(done as u64).max(1);
                note(Some(range));
            }
            range.from = keys.last().map_or(range.from, |chunk| chunk.tags().1);
        }
        note(None);
        Ok(())
    }
}

/// The next chunks, each with the second of its commit. It waits until their results are overdue.
async fn next_chunks(follower: &mut Follower) -> Result<Vec<(u64, Stored)>, Error> {
    /// The newest commit is about this old.
    const LIVE_SECONDS: u64 = 2;
    let (mut keys, mut has_late) = (Vec::new(), false);
    while keys.len() < KEYS_PER_CHECK_MAX
        && let Ok(second) = timeout(PERIOD, follower.next()).await
    {
        let second = second?;
        let chunks = second.batches.into_iter().flatten().filter_map(Batch::into_stored);
        keys.extend(chunks.map(|key| (second.second, key)));
        has_late |= second.late;
        if second.second + LIVE_SECONDS >= clock::second() {
            break;
        }
    }
    let age = clock::now().saturating_sub(Duration::from_secs(follower.cursor().second()));
    sleep(if has_late { PERIOD } else { PERIOD.saturating_sub(age) }).await;
    Ok(keys)
}

/// The chunks that lack a result through no fault of the program.
async fn missing_among(
    finder: &mut ResultFinder<'_>,
    history: &History,
    chunks: &[Stored],
    is_due: impl Fn(usize) -> bool,
) -> anyhow::Result<Vec<Stored>> {
    let is_expected = Vec::from_iter(
        (0..chunks.len()).map(|at| is_due(at) && history.may_match(chunks[at].tags())),
    );
    let will_do = |at: usize, result: &ChunkResult| match &result.outcome {
        Outcome::Shed(shed) => !matches!(shed.reason, ShedReason::Queue | ShedReason::Absent),
        Outcome::Done(_) => !history.is_outdated(chunks[at].tags().1, result),
    };
    let found = finder.find((history.name(), false), |at| is_expected[at], will_do).await?;
    let is_missing =
        |&at: &usize| is_expected[at] && !matches!(&found[at], Some(Ok(it)) if will_do(at, it));
    Ok((0..chunks.len()).filter(is_missing).map(|at| chunks[at].clone()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_epochs_are_covered_by_a_bounded_number_of_ranges() {
        let (mut missing, epochs) =
            (MissingRanges::default(), (0..1000).map(|n| n * 7919 % 1000 * 500));
        epochs.clone().for_each(|epoch| missing.add(epoch));
        assert_eq!((missing.results(), missing.waiting.len()), (1000, RANGES_MAX));
        let is_covered =
            |epoch| missing.waiting.iter().any(|it| (it.from..it.until).contains(&epoch));
        assert!(epochs.into_iter().all(is_covered));
    }
}
