//! The live stream: a line or a server-sent event for each second, with the cursor after it.

use std::pin::pin;
use std::time::Duration;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use epochring_consumer_lib::{Cursor, Follower, Second};
use epochring_monitoring::json;
use epochring_protocol::time;
use epochring_runtime::clock::sleep;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::Shared;
use crate::body::{self, BodyWriter, Truncated};
use crate::error::{ApiError, ApiResult};
use crate::params::{Params, plain_name};
use crate::read::JSON_LINES;

const EVENT_STREAM: &str = "text/event-stream";

/// With no relocator running, only these empty lines show that the connection is alive.
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Lines,
    Events,
}

impl Framing {
    fn start(self) -> &'static str {
        if self == Self::Events { "data: " } else { "" }
    }

    /// `field` is that of a server-sent event, which may come after its data.
    fn end(self, field: &str) -> String {
        if self == Self::Events { format!("\n{field}\n\n") } else { "\n".into() }
    }
}

pub(crate) async fn follow(
    State(console): Shared,
    headers: HeaderMap,
    mut params: Params,
) -> ApiResult<Response> {
    let (from, cursor) =
        (params.take("from", time::parse_start)?, params.take("cursor", str::parse)?);
    let name = params.take("cursor_name", plain_name)?;
    if u8::from(from.is_some()) + u8::from(cursor.is_some()) + u8::from(name.is_some()) > 1 {
        return Err(ApiError::bad_request("give only one of `from`, `cursor` and `cursor_name`"));
    }
    // A browser that reconnects repeats its first URL, and adds how far it came.
    let last_id = headers.get("last-event-id").filter(|id| !id.is_empty());
    let resumed = last_id.map(|id| String::from_utf8_lossy(id.as_bytes()).parse()).transpose();
    let resumed = resumed.map_err(|it| ApiError::bad_request(format!("`Last-Event-ID`: {it}")))?;

    let (selection, slot) = (params.into_selection(&console.client)?, console.reads.acquire()?);
    let follower = selection.follow(match (resumed.or(cursor).or(from.map(Cursor::at)), name) {
        (Some(cursor), _) => cursor,
        (None, Some(name)) => console.client.cursor(&name).await?.cursor,
        (None, None) => Cursor::now(),
    });
    // This makes an unknown substream or an absent cluster fail with a status code.
    selection.poll(0).await?;

    let accepted = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let (framing, media_type) = match accepted.contains(EVENT_STREAM) {
        true => (Framing::Events, EVENT_STREAM),
        false => (Framing::Lines, JSON_LINES),
    };
    let body = body::streamed(slot, |writer| send(writer, follower, framing, console.stop.clone()));
    Ok(([(CONTENT_TYPE, media_type)], body).into_response())
}

async fn send(
    writer: BodyWriter,
    mut follower: Follower,
    framing: Framing,
    stop: CancellationToken,
) -> Result<(), Truncated> {
    let last = loop {
        let next = {
            let mut next = pin!(follower.next_streaming());
            loop {
                tokio::select! {
                    biased;
                    () = stop.cancelled() => break Err(ApiError::stopping()),
                    next = &mut next => break next.map_err(ApiError::from),
                    () = sleep(KEEPALIVE_PERIOD) => writer.send("\n").await?,
                }
            }
        };
        let (Second { second, late, waiting_for, .. }, batches) = match next {
            Ok(next) => next,
            Err(failure) => break format!("{}{}", framing.start(), failure.to_json()).into_bytes(),
        };
        let cursor = follower.cursor().to_string();
        let head = json!({ "second": second, "late": late, "waiting_for": waiting_for });
        let tail = json!({ "cursor": cursor });
        match writer.send_second(framing.start(), &head, batches, tail).await? {
            Ok(()) => writer.send(framing.end(&format!("id: {cursor}"))).await?,
            // The line that has begun becomes the failure, and has no cursor.
            Err(error) => break json::as_last_fields(&ApiError::from(error).to_json()),
        }
    };
    writer.send([last, framing.end("event: failure").into_bytes()].concat()).await
}
