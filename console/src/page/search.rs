//! Runs a jq program on a small part of the stream, for the events page and the editor.
//!
//! It reads from the newest second back, or live from a cursor, and stops once it has a screenful
//! or has taken long enough. The answer says where to go on, and whether it left anything out.

use std::fmt::Display;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use epochring_blob::{Chunk, ChunkKey, bucket};
use epochring_consumer_lib::{Batches, Cursor, Error, Selection};
use epochring_monitoring::Source;
use epochring_protocol::time;
use epochring_runtime::clock::{self, Instant, timeout};
use epochring_substreams::{Definition, ErrorSample, Input, Limits, Outcome, Per, Plan, Run};
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;

use super::backwards::Backwards;
use crate::error::{ApiError, ApiResult, JsonResult};
use crate::params::Body;
use crate::{Console, Shared};

/// A search stops at the end of the second in which it passes one of these.
const ROWS_ENOUGH: usize = 100;
const TIME_ENOUGH: Duration = Duration::from_secs(2);
const TRIAL_EVENTS_ENOUGH: u64 = 10_000;

/// A search stops at once at one of these.
const ROWS_MAX: usize = 500;
const ROWS_BYTES_MAX: usize = 4 << 20;
const TIME_MAX: Duration = Duration::from_secs(10);

const LIVE_WAIT: Duration = Duration::from_secs(5);

/// A live tail that is further behind, as after a sleep, skips ahead.
const LIVE_LAG_SECONDS_MAX: u64 = 15;

const CHUNKS_PER_READ: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Request {
    source: Source,
    jq: String,
    /// For the editor: runs it as a substream would. Otherwise `true` keeps the event.
    trial: Option<Per>,
    from: Option<String>,
    until: Option<String>,
    /// From an earlier answer, to wait for the next second.
    cursor: Option<String>,
}

#[derive(Serialize)]
struct Row {
    epoch: u64,
    dc: String,
    r#type: String,
    subtype: String,
    /// As text, since a browser would round large numbers.
    json: String,
}

#[derive(Default, Serialize)]
pub(super) struct Found {
    /// Newest first.
    rows: Vec<Row>,
    events: u64,
    values: u64,
    errors: u64,
    error_sample: Option<ErrorSample>,
    /// Why the program was stopped.
    shed: Option<String>,
    cpu_micros: u64,
    plan: Option<Plan>,
    gaps: u64,
    last_gap: Option<String>,
    /// Some matching events have no row.
    is_cut: bool,
    /// The `until` for the next page, unless the range is done.
    older: Option<u64>,
    /// The cursor from which a live tail continues.
    cursor: String,
}

struct Search<'a> {
    console: &'a Console,
    run: Run,
    is_trial: bool,
    started: Instant,
    bytes: usize,
    found: Found,
}

pub(super) async fn run(State(console): Shared, request: Body<Request>) -> JsonResult<Found> {
    let (Request { source, jq, trial, from, until, cursor }, _slot) =
        (request?.0, console.reads.acquire()?);
    let jq = if jq.trim().is_empty() { "." } else { &jq };
    let given = Definition::jq(source.filter(), trial.unwrap_or(Per::Event), jq);
    // Only a program that has no plan is compiled again, for the text of its mistake.
    let plan = block_in_place(|| match given.plan() {
        None => given.check().map(|()| None),
        plan => Ok(plan),
    });
    let plan = plan.map_err(ApiError::bad_request)?;
    let filter =
        format!(". as $event | ({jq}\n) | if . == true then $event elif . == false then empty end");
    let run = if trial.is_some() {
        Run::new(&given, Limits::DEFAULT, None)
    } else {
        // A filter may pass a whole chunk, which is more than a substream may store.
        let limits = Limits { result_bytes: Limits::CEILING.result_bytes, ..Limits::DEFAULT };
        Run::new(&Definition::jq(source.filter(), Per::Event, &filter), limits, None)
    };

    let (found, is_trial, started) =
        (Found { plan, ..Found::default() }, trial.is_some(), Instant::now());
    let mut search = Search { console: &console, run, is_trial, started, bytes: 0, found };
    let selection = source.select(&console.client);
    let second = |text: Option<String>| {
        text.map(|it| time::parse(&it)).transpose().map_err(ApiError::bad_request)
    };
    if let Some(cursor) = cursor {
        search.live(&selection, cursor.parse().map_err(ApiError::bad_request)?).await?;
    } else {
        // The live tail takes over where this ends, so that the two never show an event twice.
        let live_from = clock::open_seal().saturating_sub(1);
        let until =
            second(until)?.unwrap_or(if is_trial { clock::second() + 1 } else { live_from });
        search.found.cursor = Cursor::at(live_from).to_string();
        // This makes an unknown substream an error even where there are no chunks.
        selection.poll(0).await?;
        let listing =
            Backwards::new(console.client.blocks(), &selection, second(from)?.unwrap_or(0)..until);
        search.past(listing, source.substream.is_some().then_some(&selection)).await?;
    }
    Ok(Json(search.found))
}

impl Search<'_> {
    async fn live(&mut self, selection: &Selection, mut cursor: Cursor) -> ApiResult<()> {
        let mut follower = selection.follow(cursor.clone());
        if let Ok(next) = timeout(LIVE_WAIT, follower.next_streaming()).await {
            let (second, batches) = next?;
            self.started = Instant::now();
            self.take_batches(batches).await?;

            cursor = follower.cursor().clone();
            if !second.late && second.second + LIVE_LAG_SECONDS_MAX < clock::second() {
                (cursor, self.found.is_cut) = (Cursor::now(), true);
            }
        }
        self.found.cursor = cursor.to_string();
        Ok(())
    }

    /// Reads `results` in place of the chunks, if that is given.
    async fn past(
        &mut self,
        mut listing: Backwards<'_>,
        results: Option<&Selection>,
    ) -> ApiResult<()> {
        let from = listing.epochs.start;
        while !listing.epochs.is_empty() && !self.has_enough() {
            let mut gaps = Vec::new();
            let keys = listing.step(&mut gaps).await?;
            gaps.into_iter().for_each(|gap| self.note_gap(gap));
            for keys in keys.chunk_by(|a, b| a.tags().epoch == b.tags().epoch) {
                let epoch = keys[0].tags().epoch;
                match results {
                    Some(selection) => self.take_batches(selection.range(epoch..=epoch)).await?,
                    None => self.take_chunks(keys).await?,
                }
                if self.has_enough() {
                    listing.epochs.end = epoch;
                    break;
                }
            }
        }
        self.found.older = Some(listing.epochs.end).filter(|until| *until > from);
        Ok(())
    }

    async fn take_chunks(&mut self, keys: &[ChunkKey]) -> ApiResult<()> {
        for keys in keys.chunks(CHUNKS_PER_READ) {
            let names = Vec::from_iter(keys.iter().map(ChunkKey::to_string));
            let lookups = self.console.client.blocks().get_many(bucket::EVENTS, &names).await?;
            for (key, lookup) in keys.iter().zip(lookups) {
                if self.must_stop() {
                    return Ok(());
                }
                let opened = lookup.decode(bucket::EVENTS, key.as_str(), |chunk| {
                    Ok((Chunk::parse(chunk)?.header.events, chunk.clone()))
                });
                match opened {
                    Ok(Some((events, chunk))) => {
                        self.take(key, events.into(), Input::Chunk(chunk)).await
                    }
                    Ok(None) => self.note_chunk(key, "it has expired or is lost"),
                    Err(damage) => self.note_gap(damage),
                }
            }
        }
        Ok(())
    }

    async fn take_batches(&mut self, mut batches: Batches) -> ApiResult<()> {
        let first = self.found.rows.len();
        while let Some(batch) = batches.next().await {
            match batch {
                Err(Error::Gap(gap)) => self.note_gap(gap),
                _ if self.must_stop() => break,
                batch => {
                    let batch = batch?;
                    let (key, lines) = (batch.chunk_key().clone(), batch.json_lines());
                    self.take(&key, batch.len() as u64, Input::Lines(lines.to_vec().into())).await;
                }
            }
        }
        self.found.rows[first..].sort_by_key(|row| std::cmp::Reverse(row.epoch));
        Ok(())
    }

    async fn take(&mut self, key: &ChunkKey, events: u64, input: Input) {
        let (tags, workers) = (key.tags(), &self.console.page.workers);
        let (output, usage) = match workers.run(tags, &input, &self.run).await {
            Ok((Outcome::Done(output), usage)) => (output, usage),
            Ok((Outcome::Shed(shed), _)) => return self.found.shed = Some(shed.to_string()),
            Err(error) => return self.note_chunk(key, error),
        };
        let lines = match block_in_place(|| output.to_json_lines()) {
            Ok(lines) => lines,
            Err(error) => return self.note_chunk(key, error),
        };
        let found = &mut self.found;
        (found.events, found.values) = (found.events + events, found.values + output.values);
        found.errors += output.errors;
        found.error_sample = found.error_sample.take().or(output.error_sample);
        found.cpu_micros += usage.cpu.as_micros() as u64;
        for line in lines.rsplit(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            self.bytes += line.len();
            if found.rows.len() == ROWS_MAX || self.bytes > ROWS_BYTES_MAX {
                return found.is_cut = true;
            }
            let (dc, r#type, subtype) = (tags.dc.clone(), tags.kind.clone(), tags.subtype.clone());
            let json = String::from_utf8_lossy(line).into_owned();
            found.rows.push(Row { epoch: tags.epoch, dc, r#type, subtype, json });
        }
    }

    fn note_gap(&mut self, gap: impl ToString) {
        (self.found.gaps, self.found.last_gap) = (self.found.gaps + 1, Some(gap.to_string()));
    }

    fn note_chunk(&mut self, key: &ChunkKey, cause: impl Display) {
        self.note_gap(format_args!("{}: {cause}", key.describe()));
    }

    fn has_enough(&self) -> bool {
        let Found { rows, events, is_cut, shed, .. } = &self.found;
        let is_tried = self.is_trial && *events >= TRIAL_EVENTS_ENOUGH;
        *is_cut
            || shed.is_some()
            || is_tried
            || rows.len() >= ROWS_ENOUGH
            || self.started.elapsed() >= TIME_ENOUGH
    }

    /// Checked before each further chunk.
    fn must_stop(&mut self) -> bool {
        let is_over = self.found.shed.is_some() || self.started.elapsed() >= TIME_MAX;
        self.found.is_cut |= is_over || self.is_trial && self.has_enough();
        self.found.is_cut
    }
}
