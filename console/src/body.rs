//! The body of a response that is written as it is read, a batch at a time.
//!
//! The writing is a task of its own, so that a slow client cannot make a call to the store time out.

use std::io;
use std::time::Duration;

use axum::body::Body;
use epochring_consumer_lib::{Batch, Batches, Error, Gap, Hit};
use epochring_monitoring::json;
use epochring_runtime::clock::sleep;
use futures_util::stream;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::status::Slot;

/// Lets the server send what it holds before it drops the connection.
const FLUSH_PAUSE: Duration = Duration::from_millis(20);

/// The body ends early, so the connection must be broken off.
pub(crate) struct Truncated;

pub(crate) struct BodyWriter {
    parts: mpsc::Sender<Vec<u8>>,
    slot: Slot,
}

/// A streamed body. If `write` fails, the client sees a broken connection and not a short answer.
pub(crate) fn streamed<F>(slot: Slot, write: impl FnOnce(BodyWriter) -> F) -> Body
where
    F: Future<Output = Result<(), Truncated>> + Send + 'static,
{
    let (parts, queue) = mpsc::channel(1);
    let writing = AbortOnDropHandle::new(tokio::spawn(write(BodyWriter { parts, slot })));
    Body::from_stream(stream::try_unfold((queue, writing), async |(mut queue, writing)| {
        if let Some(part) = queue.recv().await {
            return Ok(Some((part, (queue, writing))));
        }
        if let Ok(Ok(())) = writing.await {
            return Ok(None);
        }
        sleep(FLUSH_PAUSE).await;
        Err(io::Error::other("the body was cut short"))
    }))
}

impl BodyWriter {
    /// The server cuts off a client that takes nothing, which ends this wait.
    pub async fn send(&self, part: impl Into<Vec<u8>>) -> Result<(), Truncated> {
        self.parts.send(part.into()).await.map_err(|_| Truncated)
    }

    pub fn count_items(&self, found: &[Result<Hit, Gap>]) {
        self.slot.count_hits(found);
    }

    /// Reads the next batch or gap, and counts it in the metrics.
    pub async fn take(&self, batches: &mut Batches) -> Result<Option<Result<Batch, Gap>>, Error> {
        let next = match batches.next().await {
            Some(Err(Error::Gap(gap))) => Some(Err(gap)),
            next => next.transpose()?.map(Ok),
        };
        next.iter().for_each(|batch| self.slot.count(batch.as_ref()));
        Ok(next)
    }

    /// Sends `before`, and then one second as an object: `head`, its batches, its gaps, and `tail`.
    /// If the batches fail, the object is left open after them, and the error is returned.
    pub async fn send_second(
        &self,
        before: &str,
        head: &Value,
        mut batches: Batches,
        mut tail: Value,
    ) -> Result<Result<(), Error>, Truncated> {
        let (mut gaps, mut separator) = (Vec::new(), "");
        let mut part = [before.as_bytes(), &json::up_to_array(head, "batches")].concat();
        let ended = loop {
            match self.take(&mut batches).await {
                Ok(Some(Ok(batch))) => {
                    part.extend(std::mem::replace(&mut separator, ",").bytes());
                    json::write_batch(&batch, &mut part);
                    drop(batch);
                    self.send(std::mem::take(&mut part)).await?;
                }
                Ok(Some(Err(gap))) => gaps.push(json::gap(&gap)),
                ended => break ended.map(drop),
            }
        };
        part.extend(b"],");
        if ended.is_ok() {
            tail["gaps"] = json!(gaps);
            part.extend(json::as_last_fields(&tail));
        }
        self.send(part).await.map(|()| ended)
    }
}
