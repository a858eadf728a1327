//! Finds the results that no companion stored, as while one was down or its queue was full, and
//! fills them in.
//!
//! One companion of a cluster does this, and another takes over when it falls silent. Two at once
//! would only do the work twice. It follows the commit records a little behind the present, and
//! notes the holes of each substream. Those are filled side by side, so a slow substream delays
//! only its own. The place and the holes are one record in the store.

mod record;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use epochring_blob::{ChunkKey, bucket, envelope};
use epochring_consumer_lib::{Client, Cursor, Error, Follower, Selection};
use epochring_runtime::log::Failures;
use epochring_runtime::{clock, lock};
use epochring_store::{Lookup, Put};
use epochring_substreams::job::{Answer, CHUNKS_PER_JOB_MAX, Job, Work};
use epochring_substreams::{ChunkResult, History, Outcome, ShedReason};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use self::record::{Holes, Range, Record};
use crate::past::Past;
use crate::shared::Shared;

const KEY: &str = "holes";
const FORMAT: u64 = 1;

/// A result has this long to be stored as usual. The record is read and written as often.
const PERIOD: Duration = Duration::from_secs(10);
const TAKEOVER_AFTER: Duration = Duration::from_secs(25);
const FILL_POLL: Duration = Duration::from_secs(1);

/// The first check of a cluster goes back this far. A backfill does the rest.
const FIRST_CHECK_SECONDS: u64 = 86_400;

const KEYS_PER_CHECK_MAX: usize = 4096;

pub(crate) struct Checker {
    shared: Arc<Shared>,
    past: Arc<Past>,
    /// The keys of all chunks.
    chunks: Selection,
    /// The same after a restart, which therefore need not wait to take over.
    name: String,
    /// Substreams take turns at one worker.
    turn: tokio::sync::Mutex<()>,
}

impl Checker {
    pub fn new(shared: Arc<Shared>, past: Arc<Past>, name: String) -> Self {
        let chunks = Client::with_store(shared.store.clone()).events().keys_only();
        Self { shared, past, chunks, name, turn: Default::default() }
    }

    pub async fn run(&self) -> Infallible {
        let mut failures = Failures::default();
        loop {
            // First, since our node may still be starting. A call that fails there would send the
            // next reads of chunks to other nodes.
            sleep(PERIOD).await;
            failures.note("cannot look for missing results", &self.serve_one_term().await);
        }
    }

    /// Ends when another companion has taken over.
    async fn serve_one_term(&self) -> anyhow::Result<()> {
        let record = &Mutex::new(self.await_term().await?);
        tokio::select! {
            ended = self.keep(record) => ended,
            failed = self.check(record) => failed.map(drop),
            never = self.fill_all(record) => match never {},
        }
    }

    async fn await_term(&self) -> anyhow::Result<Record> {
        let mut unchanged = (None, Instant::now());
        loop {
            self.shared.refresh(Duration::ZERO).await?;
            let oldest = self.shared.substreams().iter().map(|it| it.versions()[0].from).min();
            if let Some(oldest) = oldest {
                let (written, stored) = self.read().await?;
                if written != unchanged.0 {
                    unchanged = (written, Instant::now());
                }
                let is_free =
                    |it: &Record| it.checker == self.name || unchanged.1.elapsed() > TAKEOVER_AFTER;
                if stored.as_ref().is_none_or(is_free) {
                    let first = oldest.max(clock::second().saturating_sub(FIRST_CHECK_SECONDS));
                    let stored = stored.map(|it| (it.cursor, it.holes));
                    let (cursor, holes) = stored.unwrap_or((Cursor::at(first), Default::default()));
                    let cursor = if cursor.second() < oldest { Cursor::at(oldest) } else { cursor };
                    return Ok(Record { checker: self.name.clone(), cursor, holes });
                }
            }
            self.show(|_| 0);
            sleep(PERIOD).await;
        }
    }

    /// Also returns when it was written. One that is damaged is begun anew.
    async fn read(&self) -> anyhow::Result<(Option<Duration>, Option<Record>)> {
        let found = self.shared.store.get_many(bucket::REGISTRY, &[KEY.into()]).await?.pop();
        let Some(Lookup::Found(value)) = found else { return Ok((None, None)) };
        match envelope::from_json(FORMAT, &value.data) {
            Err(newer @ epochring_blob::FormatError::Unknown { .. }) => Err(newer.into()),
            record => Ok((Some(value.written), record.ok())),
        }
    }

    /// Saves the record until another companion has, or no substream is left.
    async fn keep(&self, record: &Mutex<Record>) -> anyhow::Result<()> {
        loop {
            let json = envelope::to_json(FORMAT, &*lock(record));
            self.shared.store.put_many(vec![Put::new(bucket::REGISTRY, KEY, json)]).await?;
            sleep(PERIOD).await;
            let is_taken = self.read().await?.1.is_some_and(|it| it.checker != self.name);
            if is_taken || self.shared.substreams().is_empty() {
                self.show(|_| 0);
                return Ok(());
            }
        }
    }

    fn show(&self, missing: impl Fn(&str) -> u64) {
        for history in self.shared.substreams() {
            let missing = missing(history.name());
            self.shared.account(history.name(), |account| account.stats.missing = missing);
        }
    }

    fn change<T>(&self, record: &Mutex<Record>, change: impl FnOnce(&mut Record) -> T) -> T {
        let record = &mut *lock(record);
        let outcome = change(record);
        self.show(|name| record.holes.get(name).map_or(0, Holes::results));
        outcome
    }

    async fn check(&self, record: &Mutex<Record>) -> anyhow::Result<Infallible> {
        let mut follower = self.chunks.follow(lock(record).cursor.clone());
        loop {
            let committed = gather(&mut follower).await?;
            self.shared.refresh(Duration::ZERO).await?;
            let mut found = Vec::new();
            for history in self.shared.substreams() {
                // What was there before the substream is for a backfill.
                let since =
                    committed.iter().filter(|(second, _)| *second >= history.versions()[0].from);
                let holes = self.holes_among(&history, since.map(|(_, key)| key).collect()).await?;
                found.extend((!holes.is_empty()).then_some((history, holes)));
            }
            self.change(record, |record| {
                record.cursor = follower.cursor().clone();
                for (history, keys) in found {
                    let holes = record.holes.entry(history.name().to_owned()).or_default();
                    keys.iter().for_each(|key| holes.add(key.tags().epoch));
                }
            });
        }
    }

    /// The chunks that lack a result through no fault of the program.
    async fn holes_among(
        &self,
        history: &History,
        mut keys: Vec<&ChunkKey>,
    ) -> anyhow::Result<Vec<ChunkKey>> {
        keys.retain(|key| history.may_match(key.tags()));
        let (bucket, mut holes) = (bucket::substream(history.name()), Vec::new());
        for keys in keys.chunks(CHUNKS_PER_JOB_MAX) {
            let names = Vec::from_iter(keys.iter().map(ToString::to_string));
            let stored = self.shared.store.get_many(&bucket, &names).await?;
            let lacking = keys.iter().zip(stored).filter(|(key, it)| is_hole(history, key, it));
            holes.extend(lacking.map(|(key, _)| (*key).clone()));
        }
        Ok(holes)
    }

    async fn fill_all(&self, record: &Mutex<Record>) -> Infallible {
        let (mut running, mut busy) = (FuturesUnordered::new(), BTreeSet::new());
        loop {
            for name in Vec::from_iter(lock(record).holes.keys().cloned()) {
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

    /// Returns the name once that substream has no hole left.
    async fn fill(&self, record: &Mutex<Record>, name: String) -> String {
        let mut failures = Failures::default();
        let next = |record: &mut Record| {
            let range =
                self.shared.substream(&name).and_then(|_| record.holes.get_mut(&name)?.next());
            record.holes.retain(|other, _| range.is_some() || *other != name);
            range
        };
        while let Some(range) = self.change(record, next) {
            let filled = self.fill_range(record, &name, range).await;
            failures.note(format_args!("cannot fill in the results of {name}"), &filled);
            if filled.is_err() {
                self.change(record, |it| it.holes.get_mut(&name).map(Holes::put_off));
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
            self.change(record, |it| it.holes.entry(name.into()).or_default().filling = left)
        };
        let mut pages = self.chunks.range(range.from..range.until).chunks(CHUNKS_PER_JOB_MAX);
        while let Some(page) = pages.next().await {
            // Readers are told of the gaps themselves.
            let readable = page.into_iter().filter(|key| !matches!(key, Err(Error::Gap(_))));
            let keys = readable.map(|batch| batch.map(|it| it.chunk_key().clone()));
            let keys = keys.collect::<Result<Vec<_>, _>>()?;
            let Some(history) = self.shared.substream(name) else { break };
            let mut chunks = self.holes_among(&history, keys.iter().collect()).await?;
            while !chunks.is_empty() {
                anyhow::ensure!(self.shared.pause_of(name).is_none(), "it is paused");
                let (_turn, work) =
                    (self.turn.lock().await, Work::Backfill(name.into(), history.latest().id));
                let answers = self.past.answer(Job { work, chunks: chunks.clone() }).await?;
                let shed = chunks.iter().zip(&answers).filter_map(|(key, answer)| match answer {
                    Answer::Shed(cause) => Some((key, cause)),
                    _ => None,
                });
                let (shed, causes): (Vec<_>, Vec<_>) = shed.unzip();
                // As when this companion lacks a command's file.
                if !self.holes_among(&history, shed).await?.is_empty() {
                    anyhow::bail!("{}", causes[0]);
                }
                let done = chunks.drain(..answers.len()).count();
                range.results = range.results.saturating_sub(done as u64).max(1);
                note(Some(range));
            }
            range.from = keys.last().map_or(range.from, |key| key.tags().epoch);
        }
        note(None);
        Ok(())
    }
}

/// The next chunks, each with the second of its commit, once their results have had their time.
async fn gather(follower: &mut Follower) -> Result<Vec<(u64, ChunkKey)>, Error> {
    /// The newest commit is about this old.
    const LIVE_SECONDS: u64 = 2;
    let (mut keys, mut has_late) = (Vec::new(), false);
    while keys.len() < KEYS_PER_CHECK_MAX
        && let Ok(second) = timeout(PERIOD, follower.next()).await
    {
        let second = second?;
        let chunks = second.batches.iter().flatten().map(|batch| batch.chunk_key().clone());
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

fn is_hole(history: &History, key: &ChunkKey, stored: &Lookup) -> bool {
    let Lookup::Found(value) = stored else { return true };
    ChunkResult::decode(&value.data).ok().is_none_or(|result| match &result.outcome {
        Outcome::Shed(shed) => matches!(shed.reason, ShedReason::Queue | ShedReason::Absent),
        Outcome::Done(_) => history.is_outdated(key.tags(), &result),
    })
}
