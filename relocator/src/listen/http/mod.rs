//! Receives events over HTTP. `POST /v1/events` reads and parses a body, submits its events to the
//! journal, and answers once they are as durable as the sender asked.

mod body;
mod history;
mod parse;
mod refusal;

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::TrySendError;
use std::sync::{Arc, mpsc};

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use epochring_intake::{TimeReader, TimeSettings};
use epochring_protocol::events::{
    Ack, BATCH_TYPE, EVENTS_PATH, EventsQuery, KEY_HEADER, RECEIPTS_PATH, RESUME_HEADER, Receipt,
    ReceiptQuery, Rejected, Reply, SEQUENCE_HEADER, STORED_WAIT, parse_tag, parse_type,
};
use epochring_protocol::status::{SOURCES_PATH, SourceRate};
use epochring_runtime::clock::{self, timeout};
use epochring_runtime::lock;
use epochring_service::access::Role;
use epochring_service::http;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::block_in_place;

use self::history::HistoryLimit;
use self::parse::Parsed;
use self::refusal::Refusal;
use super::Shared;
use crate::batch::{GivenTags, TOO_MANY_TYPES};
use crate::journal::{Accepted, NotAccepted, Receipts, RequestKey, Reservation, Submission};
use crate::spool::Spool;

/// The memory for all requests, as a multiple of the request limit. One request takes up to four
/// times the limit: once compressed, once unpacked, and twice as decoded events.
const BUDGET_REQUESTS: usize = 5;

const KEY_BYTES_MAX: usize = 256;

struct Routes {
    shared: Arc<Shared>,
    spool: Arc<Spool>,
    journal: mpsc::SyncSender<Submission>,
    receipts: Receipts,
    free_memory: Arc<AtomicUsize>,
    parsers: Semaphore,
    history: HistoryLimit,
}

pub(crate) fn routes(
    shared: Arc<Shared>,
    spool: Arc<Spool>,
    journal: mpsc::SyncSender<Submission>,
    receipts: Receipts,
) -> http::Routes {
    let budget = shared.config.request_bytes_max(true).saturating_mul(BUDGET_REQUESTS);
    // More than the cores, so that small requests get past a few large ones.
    let parsers = Semaphore::new(2 * epochring_runtime::cores());
    let (free_memory, history) = (Arc::new(budget.into()), HistoryLimit::new());
    let routes = Routes { shared, spool, journal, receipts, free_memory, parsers, history };
    http::Routes::default()
        .post(EVENTS_PATH, Role::Send, post_events)
        .get(RECEIPTS_PATH, Role::Send, get_receipt)
        .get(SOURCES_PATH, Role::Read, get_sources)
        .with_state(Arc::new(routes))
}

fn stopping() -> NotAccepted {
    NotAccepted::Unavailable("it is stopping".into())
}

fn query_of<T>(query: Result<Query<T>, QueryRejection>) -> Result<T, Refusal> {
    query.map(|Query(query)| query).map_err(|error| {
        let text = error.body_text();
        let cause = text.split_once(": ").map_or(&*text, |it| it.1);
        Refusal::Malformed(format!("bad query: {cause}"))
    })
}

async fn post_events(
    State(routes): State<Arc<Routes>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    query: Result<Query<EventsQuery>, QueryRejection>,
    headers: HeaderMap,
    mut body: Body,
) -> Result<(StatusCode, Json<Reply>), Refusal> {
    let outcome = async { routes.ingest(peer, query_of(query)?, &headers, &mut body).await }.await;
    if let Err(refusal) = &outcome {
        routes.shared.ledger.count_refused(&refusal.name());
        http::discard(&headers, &mut body).await;
    }
    outcome
}

async fn get_receipt(
    State(routes): State<Arc<Routes>>,
    query: Result<Query<ReceiptQuery>, QueryRejection>,
) -> Result<Json<Receipt>, Refusal> {
    let ReceiptQuery { key, ack } = query_of(query)?;
    let receipt =
        block_in_place(|| routes.receipts.get(&key, clock::second())).ok_or(Refusal::UnknownKey)?;
    if ack == Ack::Stored {
        routes.wait_until_stored(receipt.record).await?;
    }
    Ok(Json(Receipt { resume_token: receipt.resume_token.map(|token| *token) }))
}

async fn get_sources(State(routes): State<Arc<Routes>>) -> Json<Vec<SourceRate>> {
    Json(lock(&routes.shared.ledger.sources).rates())
}

fn given_tags(query: &EventsQuery) -> Result<GivenTags<'_>, Refusal> {
    let bad = |name: &str, cause: String| {
        Refusal::Malformed(format!("the query's {name} cannot serve: {cause}"))
    };
    let [dc, kind, subtype] = [&query.dc, &query.kind, &query.subtype].map(Option::as_deref);
    dc.map(parse_tag).transpose().map_err(|cause| bad("dc", cause))?;
    kind.map(parse_type).transpose().map_err(|cause| bad("type", cause))?;
    subtype.map(parse_tag).transpose().map_err(|cause| bad("subtype", cause))?;
    let read = |text: &String| TimeReader::new(TimeSettings::default(), clock::second()).read(text);
    let epoch = query.epoch.as_ref().map(read).transpose();
    let epoch = epoch.map_err(|_| bad("epoch", "it is not Unix time or RFC 3339".into()))?;
    Ok(GivenTags { epoch: epoch.map(|time| time.as_second().unsigned_abs()), dc, kind, subtype })
}

fn key_of(headers: &HeaderMap) -> Result<Option<String>, Refusal> {
    let Some(key) = headers.get(KEY_HEADER) else { return Ok(None) };
    let key = key.to_str().ok().filter(|key| (1..=KEY_BYTES_MAX).contains(&key.len()));
    let rule = || format!("an Idempotency-Key is 1 to {KEY_BYTES_MAX} characters of ASCII");
    Ok(Some(key.ok_or_else(|| Refusal::Malformed(rule()))?.into()))
}

fn json_header<T: DeserializeOwned>(headers: &HeaderMap, name: &str) -> Result<Option<T>, Refusal> {
    let value = headers.get(name).map(|value| serde_json::from_slice(value.as_bytes()));
    value.transpose().map_err(|error| Refusal::Malformed(format!("{name}: {error}")))
}

/// An agent or import reads the reply, so its batch succeeds even if every event was rejected.
fn status_of(reply: &Reply, is_batch: bool, ack: Ack) -> StatusCode {
    let is_of_size = |it: &Rejected| matches!(&*it.reason, "too_large" | "larger_than_a_chunk");
    if is_batch || reply.accepted > 0 || reply.rejected == 0 {
        if ack == Ack::None { StatusCode::ACCEPTED } else { StatusCode::OK }
    } else if reply.rejections.iter().all(is_of_size) {
        StatusCode::PAYLOAD_TOO_LARGE
    } else {
        StatusCode::BAD_REQUEST
    }
}

impl Routes {
    async fn ingest(
        &self,
        peer: SocketAddr,
        query: EventsQuery,
        headers: &HeaderMap,
        body: &mut Body,
    ) -> Result<(StatusCode, Json<Reply>), Refusal> {
        let (given, key) = (given_tags(&query)?, key_of(headers)?);
        let (resume_token, sequence) =
            (json_header(headers, RESUME_HEADER)?, json_header(headers, SEQUENCE_HEADER)?);
        let is_batch = headers.get(header::CONTENT_TYPE).is_some_and(|it| it == BATCH_TYPE);
        let Shared { config, batcher, ledger, .. } = &*self.shared;
        let bytes_max = config.request_bytes_max(is_batch);
        let mut memory = Reservation::new(self.free_memory.clone());
        let body = body::read(headers, body, bytes_max, &mut memory).await?;
        if body.is_empty() {
            return Err(Refusal::Malformed("the body is empty".into()));
        }
        let permit = self.parsers.acquire().await.map_err(|_| stopping())?;
        let (Parsed { groups, books, mut reply }, keyed, bytes) = block_in_place(|| {
            let body = body::unpack(body, bytes_max, &mut memory)?;
            let parsed = parse::parse(&body, is_batch, given, peer, &self.shared, &mut memory)?;
            let keyed = key.map(|key| {
                let overflowed = parsed.reply.retagged.get(TOO_MANY_TYPES);
                let overflowed = overflowed.try_into().unwrap_or(u32::MAX);
                let digest = digest(&body, &query);
                RequestKey { key, digest, resume_token, sequence, overflowed }
            });
            Ok::<_, Refusal>((parsed, keyed, body.len()))
        })?;
        drop(permit);
        let (received, weight) = (books.received, history::weight(&groups, bytes));
        // Only agents and imports are throttled, since only they are sure to retry.
        let is_history = resume_token.is_some() || is_batch && history::is_history(&groups);
        if is_history {
            self.history.wait_for_room(self.spool.stored.subscribe()).await?;
        }

        // A request with a key always goes through the journal, which alone can recognise a retry.
        if query.ack == Ack::None && keyed.is_none() {
            ledger.refusal().map_or(Ok(()), |cause| Err(NotAccepted::Unavailable(cause)))?;
            block_in_place(|| batcher.step(|it| it.add(groups, &books, None)))
                .map_err(|_| stopping())?;
            lock(&ledger.sources).count((!is_batch).then_some(peer.ip()), received, bytes);
            return Ok((status_of(&reply, is_batch, query.ack), Json(reply)));
        }
        let (answer, answered) = oneshot::channel();
        let submission = Submission { groups, books, keyed, _memory: memory, answer };
        self.journal.try_send(submission).map_err(|error| match error {
            TrySendError::Full(_) => NotAccepted::Busy("too many requests wait for its journal"),
            TrySendError::Disconnected(_) => stopping(),
        })?;
        let Accepted { record, overflowed_before } = answered.await.map_err(|_| stopping())??;
        if let Some(overflowed) = overflowed_before {
            reply.retagged.set(TOO_MANY_TYPES, overflowed.into());
            reply.duplicate = true;
        } else {
            lock(&ledger.sources).count((!is_batch).then_some(peer.ip()), received, bytes);
            if is_history {
                self.history.add(record, weight);
            }
        }
        if query.ack == Ack::Stored {
            self.wait_until_stored(record).await?;
        }
        Ok((status_of(&reply, is_batch, query.ack), Json(reply)))
    }

    async fn wait_until_stored(&self, record: u64) -> Result<(), Refusal> {
        let mut stored = self.spool.stored.subscribe();
        match timeout(STORED_WAIT, stored.wait_for(|stored| stored.below > record)).await {
            Ok(Ok(stored)) if stored.damaged.contains(&record) => Err(Refusal::Damaged),
            Ok(Ok(_)) => Ok(()),
            _ => Err(Refusal::NotYetStored),
        }
    }
}

/// Tells a retry from other events under the same key. A retry may ask for another `ack`.
fn digest(body: &[u8], query: &EventsQuery) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    let tags = serde_json::json!([query.epoch, query.dc, query.kind, query.subtype]);
    hasher.update(tags.to_string().as_bytes());
    hasher.update(body);
    hasher.finalize()
}
