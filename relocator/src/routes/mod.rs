//! `POST /v1/events`, and the routes that go with it.

mod body;
mod history;
mod parse;
mod refusal;

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use epochring_intake::{TimeReader, TimeSettings};
use epochring_protocol::events::{
    Ack, EVENTS_PATH, EventsQuery, KEY_HEADER, RECEIPTS_PATH, RESUME_HEADER, Receipt, ReceiptQuery,
    Rejected, Reply, SEQUENCE_HEADER, STORED_WAIT, parse_tag, parse_type,
};
use epochring_protocol::status::{SOURCES_PATH, SourceRate};
use epochring_runtime::{clock, lock};
use epochring_service::access::Role;
use epochring_service::http;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::block_in_place;
use tokio::time::timeout;

use self::body::Budget;
pub(crate) use self::body::Charge;
use self::history::HistoryLimit;
use self::parse::Parsed;
pub(crate) use self::refusal::Refusal;
use crate::Intake;
use crate::collector::GivenTags;
use crate::journal::{Claim, Receipts, Submission, Taken};
use crate::spool::Spool;
use crate::types::TOO_MANY_TYPES;

/// The memory for all requests, in requests of the largest size. One takes up to four of those:
/// packed, unpacked, and twice that as events.
const BUDGET_REQUESTS: usize = 5;

const KEY_BYTES_MAX: usize = 256;

struct Routes {
    intake: Arc<Intake>,
    spool: Arc<Spool>,
    journal: mpsc::SyncSender<Submission>,
    receipts: Receipts,
    budget: Budget,
    parsers: Semaphore,
    history: HistoryLimit,
}

pub(crate) fn routes(
    intake: Arc<Intake>,
    spool: Arc<Spool>,
    journal: mpsc::SyncSender<Submission>,
    receipts: Receipts,
) -> http::Routes {
    let budget = Budget::new(intake.config.request_bytes_max(true).saturating_mul(BUDGET_REQUESTS));
    // More than the cores, so that small requests get past a few large ones.
    let parsers = Semaphore::new(2 * std::thread::available_parallelism().map_or(1, usize::from));
    let routes =
        Routes { intake, spool, journal, receipts, budget, parsers, history: HistoryLimit::new() };
    http::Routes::default()
        .post(EVENTS_PATH, Role::Send, post_events)
        .get(RECEIPTS_PATH, Role::Send, get_receipt)
        .get(SOURCES_PATH, Role::Read, get_sources)
        .with_state(Arc::new(routes))
}

fn query_of<T>(query: Result<Query<T>, QueryRejection>) -> Result<T, Refusal> {
    query.map(|Query(query)| query).map_err(|error| {
        let text = error.body_text();
        Refusal::Malformed(format!(
            "bad query: {}",
            text.split_once(": ").map_or(&*text, |it| it.1)
        ))
    })
}

async fn post_events(
    State(routes): State<Arc<Routes>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    query: Result<Query<EventsQuery>, QueryRejection>,
    headers: HeaderMap,
    mut body: Body,
) -> Result<(StatusCode, Json<Reply>), Refusal> {
    let taken = async { routes.take(peer, query_of(query)?, &headers, &mut body).await }.await;
    if let Err(refusal) = &taken {
        routes.intake.ledger.count_refused(&refusal.name());
        http::discard(&headers, &mut body).await;
    }
    taken.map(|(status, reply)| (status, Json(reply)))
}

async fn get_receipt(
    State(routes): State<Arc<Routes>>,
    query: Result<Query<ReceiptQuery>, QueryRejection>,
) -> Result<Json<Receipt>, Refusal> {
    let ReceiptQuery { key, ack } = query_of(query)?;
    let issued = block_in_place(|| routes.receipts.get(&key)).ok_or(Refusal::UnknownKey)?;
    if ack == Ack::Stored {
        routes.await_stored(issued.record).await?;
    }
    Ok(Json(Receipt { mark: issued.mark.map(|mark| *mark) }))
}

async fn get_sources(State(routes): State<Arc<Routes>>) -> Json<Vec<SourceRate>> {
    Json(lock(&routes.intake.ledger.sources).rates())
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
    let key = headers.get(KEY_HEADER).map(|key| {
        let key = key.to_str().ok().filter(|key| (1..=KEY_BYTES_MAX).contains(&key.len()));
        key.map(String::from).ok_or_else(|| {
            Refusal::Malformed(format!(
                "an Idempotency-Key is 1 to {KEY_BYTES_MAX} characters of ASCII"
            ))
        })
    });
    key.transpose()
}

fn json_header<T: DeserializeOwned>(headers: &HeaderMap, name: &str) -> Result<Option<T>, Refusal> {
    let value = headers.get(name).map(|value| serde_json::from_slice(value.as_bytes()));
    value.transpose().map_err(|error| Refusal::Malformed(format!("{name}: {error}")))
}

/// The sender of a batch reads the reply, so one of nothing but rejections is no failure.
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
    async fn take(
        &self,
        peer: SocketAddr,
        query: EventsQuery,
        headers: &HeaderMap,
        body: &mut Body,
    ) -> Result<(StatusCode, Reply), Refusal> {
        let (intake, given, key) = (&*self.intake, given_tags(&query)?, key_of(headers)?);
        let (mark, sequence) =
            (json_header(headers, RESUME_HEADER)?, json_header(headers, SEQUENCE_HEADER)?);
        let is_batch = headers
            .get(header::CONTENT_TYPE)
            .is_some_and(|it| it == epochring_protocol::events::BATCH_TYPE);
        let (bytes_max, mut charge) =
            (intake.config.request_bytes_max(is_batch), self.budget.charge());
        let body = body::read(headers, body, bytes_max, &mut charge).await?;
        if body.is_empty() {
            return Err(Refusal::Malformed("the body is empty".into()));
        }
        let turn = self.parsers.acquire().await.map_err(|_| Refusal::stopping())?;
        let (Parsed { groups, books, mut reply }, claim, bytes) = block_in_place(|| {
            let body = body::unpack(body, bytes_max, &mut charge)?;
            let parsed = parse::parse(&body, is_batch, given, peer, intake, &mut charge)?;
            let overflowed =
                parsed.reply.retagged.get(TOO_MANY_TYPES).try_into().unwrap_or(u32::MAX);
            let claim = key.map(|key| Claim {
                key,
                digest: digest(&body, &query),
                mark,
                sequence,
                overflowed,
            });
            Ok::<_, Refusal>((parsed, claim, body.len()))
        })?;
        drop(turn);
        let (received, weight) = (books.received, history::weight(&groups, bytes));
        // Only our own senders of batches are sure to try again.
        let is_history = mark.is_some() || is_batch && history::is_history(&groups);
        if is_history {
            self.history.hold(self.spool.stored.subscribe()).await?;
        }

        // Only the journal can tell a retry from a new request.
        if query.ack == Ack::None && claim.is_none() {
            intake.ledger.refusal().map_or(Ok(()), |cause| Err(Refusal::Unavailable(cause)))?;
            block_in_place(|| lock(&intake.desk).admit(groups, &books, None))
                .map_err(|_| Refusal::stopping())?;
            lock(&intake.ledger.sources).count((!is_batch).then_some(peer.ip()), received, bytes);
            return Ok((status_of(&reply, is_batch, query.ack), reply));
        }
        let (answer, answered) = oneshot::channel();
        self.journal
            .try_send(Submission { groups, books, claim, _charge: charge, answer })
            .map_err(|error| match error {
                mpsc::TrySendError::Full(_) => {
                    Refusal::Busy("too many requests wait for its journal")
                }
                mpsc::TrySendError::Disconnected(_) => Refusal::stopping(),
            })?;
        let Taken { record, overflowed_before } =
            answered.await.map_err(|_| Refusal::stopping())??;
        if let Some(overflowed) = overflowed_before {
            reply.retagged.set(TOO_MANY_TYPES, overflowed.into());
            reply.duplicate = true;
        } else {
            lock(&intake.ledger.sources).count((!is_batch).then_some(peer.ip()), received, bytes);
            if is_history {
                self.history.add(record, weight);
            }
        }
        if query.ack == Ack::Stored {
            self.await_stored(record).await?;
        }
        Ok((status_of(&reply, is_batch, query.ack), reply))
    }

    async fn await_stored(&self, record: u64) -> Result<(), Refusal> {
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
    hasher.update(
        serde_json::json!([query.epoch, query.dc, query.kind, query.subtype])
            .to_string()
            .as_bytes(),
    );
    hasher.update(body);
    hasher.finalize()
}
