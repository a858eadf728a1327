//! Reads of what is stored: one epoch, or a range.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use epochring_consumer_lib::{Batches, Error};
use epochring_service::{settings, time};
use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::failure::Failure;
use crate::params::Params;
use crate::status::Slot;
use crate::{Shared, json};

pub(crate) const JSON_LINES: &str = "application/x-ndjson";

const WAIT_MAX: Duration = Duration::from_secs(60);

pub(crate) async fn epoch(
    State(console): Shared,
    epoch: Result<Path<String>, PathRejection>,
    mut params: Params,
) -> Result<Response, Failure> {
    let epoch = time::parse(&epoch?).map_err(Failure::bad_request)?;
    let wait = params.take("wait", |text| match settings::parse_duration(text)? {
        wait if wait > WAIT_MAX => Err(format!("it is at most {WAIT_MAX:?}")),
        wait => Ok(wait),
    })?;
    let (selection, slot) = (params.into_selection(&console.client)?, console.reads.admit()?);
    let polling = selection.poll_within(epoch, wait.unwrap_or_default());
    let polled =
        console.stop.run_until_cancelled(polling).await.ok_or_else(Failure::stopping)??;
    polled.batches.iter().for_each(|batch| slot.count(batch.as_ref()));
    let head =
        json!({ "epoch": epoch, "complete": polled.complete, "waiting_for": polled.waiting_for });
    let body = tokio::task::block_in_place(|| json::with_batches(head, &polled.batches));
    Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
}

struct Range {
    batches: Batches,
    as_batches: bool,
    /// A range with no start asks for what is stored, and misses nothing that has expired.
    has_start: bool,
    slot: Slot,
}

pub(crate) async fn range(State(console): Shared, mut params: Params) -> Result<Response, Failure> {
    let (from, until) = (params.take("from", time::parse)?, params.take("until", time::parse)?);
    if from.zip(until).is_some_and(|(from, until)| from > until) {
        return Err(Failure::bad_request("`from` is after `until`"));
    }
    let as_batches = params.take("format", |format| match format {
        "items" | "batches" => Ok(format == "batches"),
        _ => Err("it is items or batches"),
    })?;
    let selection = params.into_selection(&console.client)?;
    let mut range = Range {
        batches: selection.range(from.unwrap_or(0)..until.unwrap_or(u64::MAX)),
        as_batches: as_batches.unwrap_or(false),
        has_start: from.is_some(),
        slot: console.reads.admit()?,
    };
    // Until the first line is sent, a failure can have its status.
    let first = range.next().await.transpose()?;
    let rest = stream::unfold(range, async |mut range| Some((range.next().await?, range)));
    // After that, only a body that is cut short tells a client that reads bare items.
    let rest = rest.map(|lines| {
        lines
            .inspect_err(|error| tracing::warn!("cut a range short: {error}"))
            .map_err(io::Error::other)
    });
    let body = Body::from_stream(stream::iter(first.map(Ok)).chain(rest));
    Ok(([(CONTENT_TYPE, JSON_LINES)], body).into_response())
}

impl Range {
    async fn next(&mut self) -> Option<Result<Vec<u8>, Error>> {
        loop {
            let mut line = match self.batches.next().await? {
                Ok(batch) => {
                    self.slot.count(Ok(&batch));
                    match self.as_batches {
                        true => json::batch(&batch),
                        false if batch.is_empty() => continue,
                        false => return Some(Ok(batch.json_lines().to_vec())),
                    }
                }
                Err(Error::Gap(gap)) if gap.is_expired() && !self.has_start => continue,
                Err(Error::Gap(gap)) => {
                    self.slot.count(Err(&gap));
                    match self.as_batches {
                        true => json!({ "gap": json::gap(&gap) }).to_string().into_bytes(),
                        false => return Some(Err(gap.into())),
                    }
                }
                Err(error) => return Some(Err(error)),
            };
            line.push(b'\n');
            return Some(Ok(line));
        }
    }
}
