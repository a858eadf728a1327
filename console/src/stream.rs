//! The live stream: a line or a server-sent event for each second, with the cursor after it.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use epochring_consumer_lib::{Client, Cursor, Follower, Second};
use epochring_service::time;
use futures_util::stream;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::failure::Failure;
use crate::params::{Params, plain_name};
use crate::read::JSON_LINES;
use crate::status::Slot;
use crate::{Shared, json};

const EVENT_STREAM: &str = "text/event-stream";

/// With no relocator running, nothing else would show either end that the other is there.
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Framing {
    Lines,
    Events,
}

impl Framing {
    /// `fields` are those of a server-sent event, other than its data.
    fn frame(self, fields: &str, json: &[u8]) -> Vec<u8> {
        match self {
            Self::Lines => [json, b"\n"].concat(),
            Self::Events => [fields.as_bytes(), b"\ndata: ", json, b"\n\n"].concat(),
        }
    }
}

pub(crate) async fn follow(
    State(console): Shared,
    headers: HeaderMap,
    mut params: Params,
) -> Result<Response, Failure> {
    let start = Start::take(&headers, &mut params)?;
    let (selection, slot) = (params.into_selection(&console.client)?, console.reads.admit()?);
    let follower = selection.follow(start.cursor(&console.client).await?);
    // So that an unknown substream or an absent cluster gets its status.
    selection.poll(0).await?;

    let accepted = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let (framing, media_type) = match accepted.contains(EVENT_STREAM) {
        true => (Framing::Events, EVENT_STREAM),
        false => (Framing::Lines, JSON_LINES),
    };
    // In a task, so that a slow client cannot make a call to the store time out halfway.
    let (frames, queue) = mpsc::channel(1);
    let sending = AbortOnDropHandle::new(tokio::spawn(async move {
        let sending = console.stop.run_until_cancelled(send(follower, framing, &frames, slot));
        if let Err(failure) = sending.await.unwrap_or_else(|| Err(Failure::stopping())) {
            let last = framing.frame("event: failure", failure.to_json().to_string().as_bytes());
            // The client may have gone too.
            _ = frames.send(last).await;
        }
    }));
    let body = stream::unfold((queue, sending), async |(mut queue, sending)| {
        Some((Ok::<_, Infallible>(queue.recv().await?), (queue, sending)))
    });
    Ok(([(CONTENT_TYPE, media_type)], Body::from_stream(body)).into_response())
}

/// Ends well only when the client has gone.
async fn send(
    mut follower: Follower,
    framing: Framing,
    frames: &mpsc::Sender<Vec<u8>>,
    slot: Slot,
) -> Result<(), Failure> {
    loop {
        let Second { second, late, waiting_for, batches, .. } = {
            let mut next = pin!(follower.next());
            loop {
                match timeout(KEEPALIVE_PERIOD, &mut next).await {
                    Ok(second) => break second?,
                    // A full queue has something to send anyway.
                    Err(_) => _ = frames.try_send(b"\n".to_vec()),
                }
            }
        };
        batches.iter().for_each(|batch| slot.count(batch.as_ref()));
        let cursor = follower.cursor().to_string();
        let head =
            json!({ "second": second, "late": late, "waiting_for": waiting_for, "cursor": cursor });
        let frame = framing.frame(&format!("id: {cursor}"), &json::with_batches(head, &batches));
        drop(batches);
        if frames.send(frame).await.is_err() {
            return Ok(());
        }
    }
}

enum Start {
    At(Cursor),
    Named(String),
}

impl Start {
    fn take(headers: &HeaderMap, params: &mut Params) -> Result<Self, Failure> {
        let given = [
            params.take("from", time::parse)?.map(Cursor::at).map(Self::At),
            params.take("cursor", str::parse)?.map(Self::At),
            params.take("cursor_name", plain_name)?.map(Self::Named),
        ];
        let mut given = given.into_iter().flatten();
        let (start, None) = (given.next(), given.next()) else {
            return Err(Failure::bad_request(
                "give only one of `from`, `cursor` and `cursor_name`",
            ));
        };
        // A browser that reconnects repeats its first URL, and adds how far it came.
        match headers.get("last-event-id").filter(|id| !id.is_empty()) {
            Some(id) => String::from_utf8_lossy(id.as_bytes())
                .parse()
                .map(Self::At)
                .map_err(|cause| Failure::bad_request(format_args!("`Last-Event-ID`: {cause}"))),
            None => Ok(start.unwrap_or_else(|| Self::At(Cursor::now()))),
        }
    }

    async fn cursor(self, client: &Client) -> Result<Cursor, Failure> {
        match self {
            Self::At(cursor) => Ok(cursor),
            Self::Named(name) => Ok(client.cursor(&name).await?.cursor),
        }
    }
}
