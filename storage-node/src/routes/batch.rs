//! The MessagePack calls: those of `Store` clients, and those between nodes.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::post;
use bytes::Bytes;
use epochring_store::wire::{self, Call, GetMany, PutMany, Wait};
use epochring_store::{Lookup, Value};

use super::Node;
use crate::coordinator::{Coordinator, written_at};
use crate::error::NodeError;
use crate::peers::ADDRESSEE_HEADER;
use crate::replica::{Announce, List, Read, ReplicaCall, Watch, Write};

type Answer = Result<Vec<u8>, NodeError>;

pub(super) fn routes() -> Router<Arc<Coordinator>> {
    Router::new()
        .route(PutMany::PATH, post(put))
        .route(GetMany::PATH, post(get))
        .route(wire::List::PATH, post(list))
        .route(Wait::PATH, post(wait))
        .route(Write::PATH, post(from_peer::<Write>))
        .route(Read::PATH, post(from_peer::<Read>))
        .route(List::PATH, post(from_peer::<List>))
        .route(Watch::PATH, post(from_peer::<Watch>))
        .route(Announce::PATH, post(from_peer::<Announce>))
}

async fn answer<C: Call>(
    body: Bytes,
    serve: impl AsyncFnOnce(C) -> Result<C::Reply, NodeError>,
) -> Answer {
    let malformed = |error| NodeError::Invalid(format!("malformed call to {}: {error}", C::PATH));
    let call = rmp_serde::from_slice(&body).map_err(malformed)?;
    drop(body);
    Ok(wire::encode(&serve(call).await?))
}

async fn put(State(node): Node, body: Bytes) -> Answer {
    answer(body, async move |PutMany(puts)| node.put(puts, "").await).await
}

async fn get(State(node): Node, body: Bytes) -> Answer {
    answer(body, async move |GetMany(wanted)| {
        let lookups = node.get(&wanted).await?.into_iter().map(|lookup| match lookup {
            Lookup::Found(object) => {
                Lookup::Found(Value { data: object.data, written: written_at(object.version) })
            }
            Lookup::Missing => Lookup::Missing,
            Lookup::Damaged => Lookup::Damaged,
        });
        Ok(lookups.collect())
    })
    .await
}

async fn list(State(node): Node, body: Bytes) -> Answer {
    answer(body, async move |request: wire::List| node.list(request).await).await
}

async fn wait(State(node): Node, body: Bytes) -> Answer {
    answer(body, async move |Wait(wanted, timeout)| node.wait(wanted, timeout).await).await
}

async fn from_peer<C: ReplicaCall>(State(node): Node, headers: HeaderMap, body: Bytes) -> Answer {
    // Two names for one address would pass one copy off as two.
    let addressee = headers.get(ADDRESSEE_HEADER);
    if !addressee.is_some_and(|addressee| node.peers.is_own_addressee(addressee.as_bytes())) {
        let name = node.peers.own_name();
        return Err(NodeError::Unavailable(format!(
            "{name} is at that address, and its --ring differs from the caller's"
        )));
    }
    answer(body, async move |call: C| call.answer(&node.peers.replica).await).await
}
