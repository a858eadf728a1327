//! Reads of what is stored: one epoch, or a range.

use std::time::Duration;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use epochring_consumer_lib::{Batch, Batches, Epoch, Error, Gap};
use epochring_monitoring::json;
use epochring_protocol::time;
use serde_json::json;

use crate::Shared;
use crate::body::{self, BodyWriter, Truncated};
use crate::error::{ApiError, ApiResult};
use crate::params::Params;

pub(crate) const JSON_LINES: &str = "application/x-ndjson";

const WAIT_MAX: Duration = Duration::from_secs(60);

pub(crate) async fn epoch(
    State(console): Shared,
    epoch: Result<Path<String>, PathRejection>,
    mut params: Params,
) -> ApiResult<Response> {
    let epoch = time::parse(&epoch?).map_err(ApiError::bad_request)?;
    let wait = params.take("wait", |text| match time::parse_duration(text)? {
        wait if wait > WAIT_MAX => Err(format!("it is at most {WAIT_MAX:?}")),
        wait => Ok(wait),
    })?;
    let (selection, slot) = (params.into_selection(&console.client)?, console.reads.acquire()?);
    let polling = selection.poll_streaming(epoch, wait.unwrap_or_default());
    let polled = console.stop.run_until_cancelled(polling).await.ok_or_else(ApiError::stopping)?;
    let (Epoch { complete, waiting_for, .. }, batches) = polled?;
    let body = body::streamed(slot, async move |writer| {
        let head = json!({ "epoch": epoch, "complete": complete, "waiting_for": waiting_for });
        match writer.send_second("", &head, batches, json!({})).await? {
            Ok(()) => writer.send("\n").await,
            Err(error) => truncate(&writer, &error).await,
        }
    });
    Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
}

pub(crate) async fn range(State(console): Shared, mut params: Params) -> ApiResult<Response> {
    let (from, until) = params.take_range()?;
    let as_batches = params.take("format", |format| match format {
        "items" | "batches" => Ok(format == "batches"),
        _ => Err("it is items or batches"),
    })?;
    let selection = params.into_selection(&console.client)?;
    let (as_batches, slot) = (as_batches.unwrap_or(false), console.reads.acquire()?);
    let mut batches = selection.range(from.unwrap_or(0)..until.unwrap_or(u64::MAX));
    // The first batch is read before the response begins, so that a failure gets its status code.
    let first = loop {
        match batches.next().await {
            // With no start it asks for what is stored, which begins after what has expired.
            Some(Err(Error::Gap(gap))) if !as_batches && from.is_none() && gap.is_expired() => {}
            Some(Err(Error::Gap(gap))) if as_batches => break Some(Err(gap)),
            first => break first.transpose()?.map(Ok),
        }
    };
    first.iter().for_each(|batch| slot.count(batch.as_ref()));
    let body = body::streamed(slot, |writer| send_range(writer, first, batches, as_batches));
    Ok(([(CONTENT_TYPE, JSON_LINES)], body).into_response())
}

async fn send_range(
    writer: BodyWriter,
    mut next: Option<Result<Batch, Gap>>,
    mut batches: Batches,
    as_batches: bool,
) -> Result<(), Truncated> {
    while let Some(batch) = next {
        let mut lines = Vec::new();
        match (batch, as_batches) {
            (Ok(batch), false) => lines.extend_from_slice(batch.json_lines()),
            (Err(gap), false) => return truncate(&writer, &gap.into()).await,
            (Ok(batch), true) => json::write_batch(&batch, &mut lines),
            (Err(gap), true) => lines.extend(json!({ "gap": json::gap(&gap) }).to_string().bytes()),
        }
        lines.extend(as_batches.then_some(b'\n'));
        writer.send(lines).await?;
        next = match writer.take(&mut batches).await {
            Ok(next) => next,
            Err(error) => return truncate(&writer, &error).await,
        };
    }
    Ok(())
}

/// Ends with a line that is not JSON, since HTTP/1.0 cannot signal a truncated body.
pub(crate) async fn truncate(writer: &BodyWriter, error: &Error) -> Result<(), Truncated> {
    writer.send(format!("error: {error}\n")).await?;
    Err(Truncated)
}
