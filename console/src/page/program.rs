//! Runs a jq program for the page: as a filter of the Events page, or as the editor's trial.

use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use epochring_blob::{Chunk, Tags, bucket};
use epochring_consumer_lib::{Batches, Error, Query};
use epochring_monitoring::Source;
use epochring_monitoring::graph::check_condition;
use epochring_runtime::clock::Instant;
use epochring_runtime::task::{block_in_place, block_unless};
use epochring_store::Lookup;
use epochring_store::blocks::Stored;
use epochring_substreams::{Definition, Input, Limits, Outcome, Per, Run};

use super::rows::{Found, Row};
use super::search::{ROWS_ENOUGH, TIME_ENOUGH};
use crate::Console;
use crate::error::{ApiError, ApiResult};

const TRIAL_EVENTS_ENOUGH: u64 = 10_000;

/// What is left of a second after this is not read.
const TIME_MAX: Duration = Duration::from_secs(10);

/// The first run is small, since it often gives enough. Later ones grow up to the size of a row group.
const RUN_EVENTS_MIN: u32 = 500;
const RUN_EVENTS_MAX: u32 = 64_000;

/// A filter's line is its value in an array that starts in one of these ways.
const KEPT: &str = "[0,";
const CHANGED: &str = "[1,";

pub(super) struct Program<'a> {
    console: &'a Console,
    source: Source,
    search: Query,
    run: Run,
    is_trial: bool,
}

impl<'a> Program<'a> {
    /// Compiles jq, and so blocks.
    pub fn new(
        console: &'a Console,
        (source, search): (Source, Query),
        jq: &str,
        trial: Option<Per>,
        found: &mut Found,
    ) -> ApiResult<Self> {
        let define = |per, jq: &str| Definition {
            search: search.clone(),
            ..Definition::jq(source.filter(), per, jq)
        };
        let given =
            define(trial.unwrap_or(Per::Event), if jq.trim().is_empty() { "." } else { jq });
        found.program.plan = given.plan();
        // Only a program that has no plan is compiled again, for the text of its mistake.
        if found.program.plan.is_none() {
            given.check().map_err(ApiError::bad_request)?;
        }
        let run = if trial.is_some() {
            Run::new(&given, Limits::DEFAULT, None)
        } else {
            check_condition(jq).map_err(ApiError::bad_request)?;
            let filter = format!(
                ". as $event | ({jq}\n) | if . == true or . == $event then {KEPT}$event] \
                 elif . == false then empty else {CHANGED}.] end"
            );
            // A filter may pass a whole chunk, which is more than a substream may store.
            let limits = Limits { result_bytes: Limits::CEILING.result_bytes, ..Limits::DEFAULT };
            Run::new(&define(Per::Event, &filter), limits, None)
        };
        Ok(Self { console, source, search, run, is_trial: trial.is_some() })
    }

    /// Runs from the end of a range back, to the end of the second in which it has enough.
    pub async fn run_back(&self, epochs: Range<u64>, found: &mut Found) -> ApiResult<()> {
        let (blocks, began, mut run_events) =
            (self.console.client.blocks(), Instant::now(), RUN_EVENTS_MIN);
        let search =
            if self.source.substream.is_some() { Query::default() } else { self.search.clone() };
        let mut pages = blocks.newest_first(epochs.clone(), self.source.filter(), search);
        while let Some(page) = pages.next(1).await? {
            let (start, mut chunks) = (page.epochs.start, Vec::new());
            for chunk in block_in_place(|| page.in_order()) {
                match chunk {
                    Ok(chunk) => chunks.push(chunk),
                    Err(damage) => found.note_unreadable(damage),
                }
            }
            while !chunks.is_empty() {
                let run = chunks.split_off(start_of_last_run(&chunks, run_events));
                found.searched_from = self.run_on_seconds(&run, began, found).await?;
                if self.has_enough(found) || began.elapsed() >= TIME_ENOUGH {
                    return Ok(());
                }
                run_events = RUN_EVENTS_MAX.min(4 * run_events);
            }
            found.searched_from = start;
            if began.elapsed() >= TIME_ENOUGH {
                return Ok(());
            }
        }
        (found.is_done, found.searched_from) = (true, epochs.start);
        Ok(())
    }

    fn has_enough(&self, found: &Found) -> bool {
        let is_tried = self.is_trial && found.program.events >= TRIAL_EVENTS_ENOUGH;
        is_tried
            || found.program.shed.is_some()
            || found.is_full()
            || found.rows.len() >= ROWS_ENOUGH
    }

    /// Takes whole seconds from the newest on, until it has enough. Returns the last that it took.
    async fn run_on_seconds(
        &self,
        chunks: &[Stored],
        began: Instant,
        found: &mut Found,
    ) -> ApiResult<u64> {
        let (client, workers) = (&self.console.client, &self.console.page.workers);
        let in_blocks = Vec::from_iter(chunks.iter().filter_map(Stored::in_block).cloned());
        // A trial reports the cost of a chunk, and so runs on each alone.
        let mut outcomes = match self.is_trial
            || self.source.substream.is_some()
            || in_blocks.is_empty()
        {
            true => Vec::new(),
            false => workers
                .run_in_blocks(client.blocks(), &in_blocks, &self.run, Some(began + TIME_ENOUGH))
                .await
                .map_err(unavailable)?,
        };
        // A program that is slow, or meets a limit, leaves the newest chunks for a run of their own.
        if outcomes.len() < in_blocks.len() {
            outcomes.clear();
        }
        let (mut reached, until) = (0, began + TIME_MAX);
        for second in chunks.chunk_by(|a, b| a.tags().1 == b.tags().1).rev() {
            reached = second[0].tags().1;
            let mut is_whole = true;
            if self.source.substream.is_some() {
                is_whole = self
                    .run_on(self.source.select(client).range(reached..=reached), until, found)
                    .await?;
            } else {
                for chunk in second.iter().rev() {
                    let outcome = chunk.in_block().and_then(|it| Some((it, outcomes.pop()?)));
                    match outcome {
                        Some((it, Lookup::Found(outcome))) => {
                            self.add(&it.tags(), it.entry.events.into(), outcome, found)
                        }
                        _ if self.must_stop(until, found) => is_whole = false,
                        _ => self.run_on_stored(chunk, found).await?,
                    }
                }
            }
            if !is_whole {
                found.leave_out(reached..reached + 1, None);
            }
            if !is_whole
                || self.has_enough(found)
                || outcomes.is_empty() && began.elapsed() >= TIME_ENOUGH
            {
                break;
            }
        }
        Ok(reached)
    }

    fn must_stop(&self, until: Instant, found: &Found) -> bool {
        found.program.shed.is_some()
            || found.is_full()
            || Instant::now() >= until
            || self.is_trial && self.has_enough(found)
    }

    async fn run_on_stored(&self, chunk: &Stored, found: &mut Found) -> ApiResult<()> {
        let key = chunk.key();
        let lookup =
            self.console.client.blocks().get_many(bucket::EVENTS, &[key.to_string()]).await?.pop();
        let opened =
            lookup.unwrap_or(Lookup::Missing).decode(bucket::EVENTS, key.as_str(), |bytes| {
                Ok((Chunk::parse(bytes)?.header.events, Input::Chunk(bytes.clone())))
            });
        match opened {
            Ok(Some((events, input))) => {
                self.run_once(key.tags(), events.into(), input, found).await
            }
            Ok(None) => {
                found.note_unreadable(format_args!("{}: it has expired or is lost", key.describe()))
            }
            Err(damage) => found.note_unreadable(damage),
        }
        Ok(())
    }

    /// Says whether it has read all batches. The newest row comes first.
    pub async fn run_on(
        &self,
        mut batches: Batches,
        until: Instant,
        found: &mut Found,
    ) -> ApiResult<bool> {
        let (first, mut is_whole) = (found.rows.len(), true);
        while let Some(batch) = batches.next().await {
            match batch {
                Err(Error::Gap(gap)) => found.note_gap(&gap),
                _ if self.must_stop(until, found) => {
                    is_whole = false;
                    break;
                }
                batch => {
                    let (batch, before) = (batch?, found.rows.len());
                    let (tags, lines) = (batch.chunk_key().tags(), batch.json_lines().to_vec());
                    self.run_once(tags, batch.len() as u64, Input::Lines(lines.into()), found)
                        .await;
                    found.rows[before..].reverse();
                }
            }
        }
        found.rows[first..].reverse();
        Ok(is_whole)
    }

    async fn run_once(&self, tags: &Tags, events: u64, input: Input, found: &mut Found) {
        match self.console.page.workers.run(tags, &input, &self.run).await {
            Ok((outcome, usage)) => {
                found.program.cpu_micros += usage.cpu.as_micros() as u64;
                self.add(tags, events, outcome, found);
            }
            Err(error) => note_failure(tags, error, found),
        }
    }

    fn add(&self, tags: &Tags, events: u64, outcome: Outcome, found: &mut Found) {
        let output = match outcome {
            Outcome::Done(output) => output,
            Outcome::Shed(shed) => return found.program.shed = Some(shed.to_string()),
        };
        let lines =
            match block_unless(output.is_plain || output.values == 0, || output.to_json_lines()) {
                Ok(lines) => lines,
                Err(error) => return note_failure(tags, error, found),
            };
        let report = &mut found.program;
        (report.events, report.values) = (report.events + events, report.values + output.values);
        report.errors += output.errors;
        report.error_sample = report.error_sample.take().or(output.error_sample);
        for line in String::from_utf8_lossy(&lines).lines().rev() {
            let json = if self.is_trial {
                line
            } else {
                line.get(KEPT.len()..line.len() - 1).unwrap_or(line)
            };
            found.push(tags.epoch, || {
                Row::new(tags, json.into(), !self.is_trial && line.starts_with(CHANGED))
            });
        }
    }
}

/// Where the last whole seconds start that have about so many events.
fn start_of_last_run(chunks: &[Stored], events_max: u32) -> usize {
    let mut events = 0;
    let fits = |second: &&[Stored]| {
        let its =
            second.iter().map(|it| it.in_block().map_or(RUN_EVENTS_MIN, |it| it.entry.events));
        (events < events_max, events = its.fold(events, u32::saturating_add)).0
    };
    let seconds = chunks.chunk_by(|a, b| a.tags().1 == b.tags().1).rev().take_while(fits);
    chunks.len() - seconds.map(<[_]>::len).sum::<usize>()
}

fn note_failure(tags: &Tags, cause: impl Display, found: &mut Found) {
    found.note_unreadable(format_args!(
        "a chunk of type {} in second {}: {cause}",
        tags.kind, tags.epoch
    ));
}

fn unavailable(cause: impl ToString) -> ApiError {
    Error::Unavailable(cause.to_string()).into()
}
