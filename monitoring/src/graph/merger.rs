//! The task that runs a graph: it follows the summaries of all chunks, and adds them to the points.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use epochring_consumer_lib::{self as consumer, Batch, Batches, Cursor, Follower};
use epochring_runtime::clock::{self, Instant, timeout};
use epochring_runtime::task::{block_in_place, block_unless};
use epochring_substreams::{Input, Limits, Outcome, Run, Summary, WorkerError};

use super::checkpoint::Checkpoint;
use super::live::{GraphProgress, LateStep, LiveGraphs, Values};
use super::points::{self, Found, Reader};
use super::writer::Writer;
use super::{Graph, GraphStatus};
use crate::jobs::{Error, Task, Work};

/// After this long without a commit, it asks the store whether any relocator still runs.
const SILENCE_MAX: Duration = Duration::from_secs(5);

/// A relocator that has been silent for this long is no longer waited for, even by alerts.
const STALL_SECONDS_MAX: u64 = 60;

/// A relocator that returns commits its empty seconds first, and only then its spooled events.
const RECOVERY_SECONDS: u64 = 1;

/// How often a cursor that passes only empty seconds is stored.
const IDLE_STEP_PERIOD: Duration = Duration::from_secs(3);

/// A graph that is further behind than this many seconds gathers several into one step.
const LIVE_SECONDS: u64 = 3;
const GATHERING_MAX: Duration = Duration::from_millis(500);
const GATHERED_SECONDS_MAX: usize = 1024;

/// An alert that has missed more late steps than this evaluates all recent slots again.
const LATE_STEPS_MAX: usize = 64;

/// Prometheus gets each series' aggregate over so many seconds, which is read again this often.
const VALUES_SECONDS: u64 = 60;
const VALUES_PERIOD: Duration = Duration::from_secs(5);

/// A shorter summary is quicker to parse than a thread is to hand over its other tasks.
const INLINE_BYTES_MAX: usize = 16 << 10;

struct Merger<'a> {
    task: &'a mut Task<Graph>,
    graphs: &'a LiveGraphs,
    checkpoint: Checkpoint,
    writer: Writer,
    /// For a graph on a substream, whose results are summarized here.
    summarizer: Option<Run>,
    /// Alerts and sinks may have been told that the seconds before this one are complete.
    published_until: u64,
    /// Every relocator has committed the seconds before this one.
    committed_until: u64,
    /// The last second in which a relocator may have been silent.
    stalled_until: u64,
    late_steps: VecDeque<Arc<LateStep>>,
    late_steps_since: u64,
    stepped: Instant,
    values: Option<(Instant, Values)>,
}

impl Work<LiveGraphs> for Graph {
    async fn run(task: &mut Task<Self>, graphs: &LiveGraphs) -> Result<Infallible, Error> {
        let ((writer, checkpoint), entry) = (Writer::open(task).await?, &task.entry);
        let mut source = entry.definition.source.clone();
        let summarizer = source.substream.is_some().then(|| {
            let definition = block_in_place(|| entry.definition.substream_definition());
            Run::new(&definition, Limits::CEILING, None)
        });
        source.substream.get_or_insert_with(|| Self::substream_of(&entry.name));
        let follower = source.select(&task.shared.client).follow(checkpoint.cursor.clone());
        let merger = Merger {
            task,
            graphs,
            writer,
            summarizer,
            published_until: clock::second(),
            committed_until: 0,
            stalled_until: 0,
            late_steps: VecDeque::new(),
            late_steps_since: checkpoint.step,
            stepped: Instant::now(),
            values: None,
            checkpoint,
        };
        merger.follow(follower).await
    }
}

impl Merger<'_> {
    async fn follow(mut self, mut follower: Follower) -> Result<Infallible, Error> {
        self.finish_step().await?;
        loop {
            let cursor = follower.cursor().clone();
            let (second, batches) = {
                // A read is never given up for being slow, or a slow store would stop the graph.
                let mut next = pin!(follower.next_streaming());
                loop {
                    let is_idle = self.checkpoint.deltas.is_empty();
                    let wait = if is_idle { SILENCE_MAX } else { GATHERING_MAX };
                    match timeout(wait, &mut next).await {
                        Ok(next) => break next?,
                        Err(_) if is_idle => self.skip_idle_time(&cursor).await?,
                        Err(_) => self.advance(&cursor, cursor.second()).await?,
                    }
                }
            };
            self.add_batches(second.second, batches).await?;
            if second.late || !second.waiting_for.is_empty() {
                self.stalled_until = clock::second();
            } else if second.second >= self.stalled_until + RECOVERY_SECONDS {
                self.committed_until = second.second + 1;
            }

            let is_gathering = cursor.second() + LIVE_SECONDS < clock::second()
                && self.stepped.elapsed() < GATHERING_MAX
                && self.checkpoint.deltas.len() < GATHERED_SECONDS_MAX;
            if !is_gathering {
                self.advance(follower.cursor(), follower.cursor().second()).await?;
            }
        }
    }

    /// Treats the time that has passed as empty, if the store shows no commit in it.
    async fn skip_idle_time(&mut self, cursor: &Cursor) -> Result<(), Error> {
        let asked = clock::now();
        if !self.task.shared.client.blocks().has_commit_from(cursor.second()).await? {
            self.stalled_until = (clock::now() + SILENCE_MAX).as_secs();
            self.advance(cursor, asked.saturating_sub(SILENCE_MAX + GATHERING_MAX).as_secs())
                .await?;
        }
        Ok(())
    }

    /// Takes a step if one is due, and publishes that the seconds before `reached` are complete.
    async fn advance(&mut self, cursor: &Cursor, reached: u64) -> Result<(), Error> {
        // By the cursor, so that all idle graphs take their steps together and share one write.
        let period = |cursor: &Cursor| cursor.second() / IDLE_STEP_PERIOD.as_secs();
        let is_due = period(cursor) != period(&self.checkpoint.cursor)
            || self.stepped.elapsed() > IDLE_STEP_PERIOD + GATHERING_MAX;
        if !self.checkpoint.deltas.is_empty() || is_due {
            let Self { checkpoint, task, .. } = self;
            checkpoint.cursor = cursor.clone();
            checkpoint.step = (checkpoint.step + 1).max(clock::now().as_millis() as u64);
            block_unless(checkpoint.is_small(), || {
                checkpoint.end_step(reached, &task.entry.definition)
            });
            self.finish_step().await?;
        }
        self.publish(reached).await;
        Ok(())
    }

    async fn add_batches(&mut self, second: u64, mut batches: Batches) -> Result<(), Error> {
        while let Some(batch) = batches.next().await {
            let batch = match batch {
                Err(consumer::Error::Gap(gap)) => {
                    self.note_gap(gap.seconds(), gap);
                    continue;
                }
                batch => batch?,
            };
            let epoch = batch.epoch();
            match self.summarize(&batch).await? {
                Ok(None) => {}
                Ok(Some(summary)) => {
                    self.checkpoint.add(epoch, second, summary, &self.task.entry.definition);
                }
                Err(cause) => {
                    let gap = format!("cannot use {}: {cause}", batch.chunk_key().describe());
                    self.note_gap(Some(epoch..epoch + 1), gap);
                }
            }
        }
        Ok(())
    }

    /// The inner error affects only this batch.
    async fn summarize(&mut self, batch: &Batch) -> Result<Result<Option<Summary>, String>, Error> {
        let parse = |json: &[u8]| {
            let parse = || serde_json::from_slice(json);
            let parsed =
                (!json.is_empty()).then(|| block_unless(json.len() <= INLINE_BYTES_MAX, parse));
            parsed.transpose().map_err(|error| error.to_string())
        };
        let Some(run) = &self.summarizer else {
            self.note_errors(batch.errors(), batch.error_sample());
            return Ok(parse(batch.json_lines()));
        };

        let input = Input::Lines(batch.json_lines().to_vec().into());
        Ok(match self.task.shared.workers.run(batch.chunk_key().tags(), &input, run).await {
            Ok((Outcome::Done(output), _)) => {
                let sample = output.error_sample.as_ref().map(|it| &*it.message);
                self.note_errors(output.errors, sample);
                output.to_json_lines().map_err(|error| error.to_string()).and_then(|it| parse(&it))
            }
            Ok((Outcome::Shed(shed), _)) => Err(shed.to_string()),
            Err(WorkerError::Damaged(cause)) => Err(cause),
            Err(error) => return Err(Error::Outside(error.to_string())),
        })
    }

    fn note_errors(&mut self, errors: u64, sample: Option<&str>) {
        let status = &mut self.checkpoint.status;
        status.errors += errors;
        status.last_problem = sample.map(String::from).or(status.last_problem.take());
    }

    fn note_gap(&mut self, unread: Option<Range<u64>>, gap: impl ToString) {
        unread.into_iter().for_each(|seconds| self.checkpoint.status.add_unread(seconds));
        self.checkpoint.status.gaps += 1;
        self.task.warn(self.checkpoint.status.last_problem.insert(gap.to_string()));
    }

    async fn finish_step(&mut self) -> Result<(), Error> {
        let Checkpoint { step, deltas, .. } = &self.checkpoint;
        let (step, late) = (*step, deltas.range(..self.published_until));
        let seconds = Vec::from_iter(late.map(|(second, _)| *second));
        let change =
            (!seconds.is_empty()).then(|| points::change(&self.task.entry, step, &seconds));
        let damage =
            self.writer.write(self.task, &mut self.checkpoint, change.transpose()?).await?;
        let mut earliest = std::mem::take(&mut self.checkpoint.earliest);
        if !seconds.is_empty() {
            earliest.retain(|_, second| *second < self.published_until);
            self.late_steps.push_back(Arc::new(LateStep { step, seconds, earliest }));
        }
        if self.late_steps.len() > LATE_STEPS_MAX {
            self.late_steps_since = self.late_steps.pop_front().map_or(0, |oldest| oldest.step);
        }
        self.checkpoint.deltas.clear();
        damage.into_iter().for_each(|damage| self.note_gap(None, damage));
        self.stepped = Instant::now();
        Ok(())
    }

    async fn publish(&mut self, reached: u64) {
        let (graph, checkpoint) = (&self.task.entry, &mut self.checkpoint);
        let until = checkpoint.status.complete_until.max(reached);
        checkpoint.status.complete_until = until;
        self.published_until = self.published_until.max(until);
        let values = match &self.values {
            Some((read, values)) if read.elapsed() < VALUES_PERIOD => values.clone(),
            _ if checkpoint.status.span.is_none_or(|(_, last)| last + VALUES_SECONDS < until) => {
                Values::default()
            }
            _ => {
                let mut reader = Reader::new(self.task.store(), graph, &checkpoint.fenced);
                let read =
                    reader.slots(&[until.saturating_sub(VALUES_SECONDS)], VALUES_SECONDS).await;
                let read = read.inspect_err(|error| self.task.warn(&error.to_string()));
                let minute = read.into_iter().flatten().flat_map(Found::into_point);
                let series = minute
                    .flat_map(|it| it.folded(|series| checkpoint.top_series.contains_key(series)));
                let values =
                    series.filter_map(|(it, totals)| Some((it, graph.definition.agg.of(&totals)?)));
                self.values.insert((Instant::now(), Arc::new(values.collect()))).1.clone()
            }
        };
        let settled_min = until.saturating_sub(STALL_SECONDS_MAX);
        self.graphs.publish(GraphProgress {
            graph: graph.clone(),
            status: GraphStatus { fenced: checkpoint.fenced.clone(), ..checkpoint.status.clone() },
            settled_until: self.committed_until.clamp(settled_min, until),
            step: checkpoint.step,
            late_steps: self.late_steps.clone(),
            late_steps_since: self.late_steps_since,
            top_series: checkpoint.top_series.clone(),
            arrivals: checkpoint.arrivals.clone(),
            values,
        });
        self.task.set_last_error(None).await;
    }
}
