//! Reading, writing and deleting one key.

use std::hash::{BuildHasher, RandomState};

use axum::http::header::{ACCEPT_RANGES, CONTENT_RANGE, CONTENT_TYPE, LINK, LOCATION};
use axum::http::{HeaderName, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use epochring_blob::bucket;
use epochring_store::placement::stable_hash;
use epochring_store::wire::Keys;
use headers::{HeaderMapExt, LastModified};
use tokio::sync::{Mutex, MutexGuard};

use super::conditions::{self, VCLOCK};
use super::params::{Quorums, unsatisfied};
use super::{Answer, Refusal, Request, meta};
use crate::coordinator::{self, Found, Order, Quorum};
use crate::record::{Body, Stamp, key_of};

const GENERATED_KEY_CHARS: usize = 27;
const DELETED: HeaderName = HeaderName::from_static("x-riak-deleted");

/// Conditional writes of one key that come through this node take turns.
static TURNS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];

struct Object<'a> {
    request: &'a Request,
    bucket: &'a str,
    key: &'a str,
}

pub(super) async fn serve(request: &Request, bucket: &str, key: &str) -> Answer {
    let (object, quorums) = (Object { request, bucket, key }, Quorums::of(request, bucket)?);
    match request.method {
        Method::DELETE => object.delete(quorums.delete()?).await,
        Method::PUT | Method::POST => object.store(quorums.write()?).await,
        _ => object.fetch(quorums.read()?).await,
    }
}

/// Stores a value under a key that the node makes up.
pub(super) async fn create(request: &Request, bucket: &str) -> Answer {
    // Each state has its own secret keys, where a seeded generator would have 64 bits in all.
    let character = |_| fastrand::Rng::with_seed(RandomState::new().hash_one(0)).alphanumeric();
    let key: String = (0..GENERATED_KEY_CHARS).map(character).collect();
    let stored =
        Object { request, bucket, key: &key }.store(Quorums::of(request, bucket)?.write()?).await?;
    let location = [(LOCATION, request.spelling.key_path(bucket, &key))];
    Ok((StatusCode::CREATED, location, stored).into_response())
}

fn not_found(tombstone: Option<Stamp>) -> Refusal {
    let deleted =
        tombstone.map(|stamp| [(VCLOCK, conditions::vclock(&stamp)), (DELETED, "true".into())]);
    Refusal::from_response((
        StatusCode::NOT_FOUND,
        [(CONTENT_TYPE, "text/plain")],
        deleted,
        "not found\n",
    ))
}

impl Object<'_> {
    async fn read(&self, quorum: Quorum) -> Result<Found, Refusal> {
        let wanted = Keys { bucket: self.bucket.to_owned(), keys: vec![self.key.to_owned()] };
        let found = coordinator::get(&self.request.node, &wanted, quorum).await;
        Ok(found.map_err(|failure| unsatisfied(failure, ["R", "PR"]))?.remove(0))
    }

    async fn write(
        &self,
        body: Option<Body>,
        replaces: Option<Stamp>,
        quorum: Quorum,
    ) -> Result<Stamp, Refusal> {
        let order =
            Order { bucket: self.bucket.to_owned(), key: self.key.to_owned(), body, replaces };
        let stamps = coordinator::put(&self.request.node, vec![order], quorum).await;
        Ok(stamps.map_err(|failure| unsatisfied(failure, ["DW", "PW"]))?[0])
    }

    /// Reads for a write, and holds the request's conditions against what is there.
    async fn take_turn(&self, quorum: Quorum) -> Result<(MutexGuard<'static, ()>, Found), Refusal> {
        let turn =
            TURNS[stable_hash(&key_of(self.bucket, self.key)) as usize % TURNS.len()].lock().await;
        // One copy of a chunk would not show that another node holds a newer one.
        let is_once = bucket::is_written_once(self.bucket);
        let found =
            self.read(Quorum { nodes: quorum.nodes.or(is_once.then_some(2)), ..quorum }).await?;
        let current = match &found {
            Found::Value(stamp, _) | Found::Damaged(stamp) => Some(stamp),
            Found::Missing(_) => None,
        };
        conditions::check(self.request, current)?;
        Ok((turn, found))
    }

    async fn fetch(&self, quorum: Quorum) -> Answer {
        let (stamp, body) = self.value(quorum).await?;
        let (headers, vtag) = (&self.request.headers, self.request.params.get("vtag"));
        if vtag.is_some_and(|vtag| vtag != conditions::vtag(&stamp)) {
            return Err(not_found(None));
        }
        conditions::check_acceptable(headers, &meta::decode(&body.meta))?;
        conditions::check(self.request, Some(&stamp))?;
        let bytes = body.data.len();
        let Some(range) = conditions::range(headers, &stamp, bytes)? else {
            return Ok(self.present(&stamp, body));
        };
        let shown = [(CONTENT_RANGE, format!("bytes {}-{}/{bytes}", range.start, range.end - 1))];
        let part = self.present(&stamp, Body { data: body.data.slice(range), ..body });
        Ok((StatusCode::PARTIAL_CONTENT, shown, part).into_response())
    }

    async fn value(&self, quorum: Quorum) -> Result<(Stamp, Body), Refusal> {
        match self.read(quorum).await? {
            Found::Value(stamp, body) => Ok((stamp, body)),
            Found::Missing(tombstone) => Err(not_found(tombstone)),
            Found::Damaged(_) => {
                let text = format!("every copy of {}/{} is damaged\n", self.bucket, self.key);
                Err(Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, text))
            }
        }
    }

    fn present(&self, stamp: &Stamp, body: Body) -> Response {
        let mut headers = meta::decode(&body.meta);
        headers.typed_insert(conditions::etag(stamp));
        headers.typed_insert(LastModified::from(conditions::modified(stamp)));
        let up = format!("<{}>; rel=\"up\"", self.request.spelling.bucket_path(self.bucket));
        let ours =
            [(VCLOCK, conditions::vclock(stamp)), (LINK, up), (ACCEPT_RANGES, "bytes".into())];
        (headers, ours, body.data).into_response()
    }

    async fn store(&self, quorum: Quorum) -> Answer {
        let Request { headers, params, body, .. } = self.request;
        let body = Body { meta: meta::encode(headers)?, data: body.clone() };
        let turn = match conditions::has_any(headers) {
            true => Some(self.take_turn(Quorum::default()).await?),
            false => None,
        };
        let replaces = turn.as_ref().and_then(|(_, found)| found.stamp());
        let stamp = self.write(Some(body.clone()), replaces, quorum).await?;
        drop(turn);
        if !params.is_true("returnbody") {
            let mut echoed = meta::decode(&body.meta);
            let echoed = echoed.remove(CONTENT_TYPE).map(|value| [(CONTENT_TYPE, value)]);
            return Ok((StatusCode::NO_CONTENT, echoed, ()).into_response());
        }
        let (stamp, body) = match self.bucket {
            bucket::EPOCHS => self.value(Quorum::default()).await?,
            _ => (stamp, body),
        };
        Ok(self.present(&stamp, body))
    }

    async fn delete(&self, [read, write]: [Quorum; 2]) -> Answer {
        match self.take_turn(read).await? {
            (_, Found::Missing(tombstone)) => Err(not_found(tombstone)),
            (_turn, found) => {
                self.write(None, found.stamp(), write).await?;
                Ok(StatusCode::NO_CONTENT.into_response())
            }
        }
    }
}
