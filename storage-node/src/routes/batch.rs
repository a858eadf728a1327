//! The MessagePack calls: those of `Store` clients, and those between nodes.

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use bytes::Bytes;
use epochring_protocol::policy::Change;
use epochring_protocol::wire::{
    self, CLUSTER_HEADER, Call, DeleteMany, Describe, GetMany, GetWatermark, PutMany,
    SEVERAL_NODES_HEADER, Topology, Wait,
};
use epochring_service::access::{Caller, Need, Role};
use epochring_service::http::{self, Shown};
use epochring_store::search::{Build, Find, ListFields};
use epochring_store::{Lookup, Put};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Shared;
use crate::access::{self, Deed};
use crate::chores::{Digests, Offer};
use crate::coordinator::{self, Found, Order, Quorum};
use crate::error::NodeError;
use crate::hook::Announce;
use crate::node::Node;
use crate::peers::{Addressed, PeerCall};
use crate::record::Body;
use crate::replica::{Buckets, List, Read, Watch, Write};
use crate::ring::{self, Greet, Introduce, Vote};
use crate::search::{self, ReadManifests};

type Routes = http::Routes<Arc<Node>>;

pub(super) fn routes() -> Routes {
    let calls = [
        on_keys(put),
        on_keys(get),
        on_keys(delete),
        on_keys(|node, caller, wire::List { bucket, range }| async move {
            access::check_listing(&caller, &bucket)?;
            coordinator::list(&node, &bucket, range).await
        }),
        on_keys(|node, caller, Wait(wanted, timeout)| async move {
            access::check_all(&caller, Deed::Read, &wanted.bucket, &wanted.keys)?;
            coordinator::wait(&node, &wanted, timeout).await
        }),
        call(Role::Read, |node, GetWatermark| async move {
            Ok(node
                .membership
                .view()?
                .ring
                .policy
                .watermark(node.cutoff().now, node.cutoff().capped_before()))
        }),
        call(Need::Token, describe),
        call(Role::Read, search::manifests),
        call(Role::Read, search::excerpts),
        call(Role::Read, search::survey),
        call(Role::Read, search::find),
        // As a lookup does, it only catches up. What the registry does not name is swept.
        call(Role::Read, search::build),
        call(Role::Admin, |node, change: Change| async move { ring::apply(&node, change).await }),
        call(Role::Cluster, |node, Introduce| async move { Ok(Introduce::answer(&node)) }),
        call(Role::Cluster, |node, greet: Greet| async move { greet.answer(&node).await }),
        from_peer::<Write>(),
        from_peer::<Read>(),
        from_peer::<List>(),
        from_peer::<Buckets>(),
        from_peer::<Watch>(),
        from_peer::<Announce>(),
        from_peer::<Digests>(),
        from_peer::<Offer>(),
        from_peer::<Vote>(),
        from_peer::<ReadManifests>(),
        from_peer::<ListFields>(),
        from_peer::<Find>(),
        from_peer::<Build>(),
    ];
    calls.into_iter().fold(Routes::default(), Routes::merge)
}

fn call<C: Call, F>(need: impl Into<Need>, serve: fn(Arc<Node>, C) -> F) -> Routes
where
    F: Future<Output = Result<C::Reply, NodeError>> + Send + 'static,
{
    route(C::PATH, need.into(), move |node, _, call| serve(node, call))
}

/// What these need depends on their keys.
fn on_keys<C: Call, F>(serve: fn(Arc<Node>, Arc<Caller>, C) -> F) -> Routes
where
    F: Future<Output = Result<C::Reply, NodeError>> + Send + 'static,
{
    route(C::PATH, Need::Token, serve)
}

fn from_peer<C: PeerCall>() -> Routes {
    route(C::PATH, Role::Cluster.into(), |node, _, call: Addressed<C>| async move {
        let answer = async move { call.answer(&node).await };
        // A caller that hangs up must not lift the fence while its write is still queued.
        if C::IS_FENCED { tokio::spawn(answer).await? } else { answer.await }
    })
}

fn route<C, R, F>(
    path: &'static str,
    need: Need,
    serve: impl Fn(Arc<Node>, Arc<Caller>, C) -> F + Copy + Send + Sync + 'static,
) -> Routes
where
    C: DeserializeOwned + Send + 'static,
    R: Serialize,
    F: Future<Output = Result<R, NodeError>> + Send + 'static,
{
    let handle = move |State(node): Shared, caller: Shown, headers: HeaderMap, body: Bytes| async move {
        check_cluster(&node, &headers)?;
        let malformed = |error| NodeError::Invalid(format!("malformed call to {path}: {error}"));
        let call = wire::decode(&body).map_err(malformed)?;
        drop(body);
        let reply = serve(node, caller.0, call).await;
        reply.map(|reply| axum::body::Body::new(wire::to_body(&reply)))
    };
    Routes::default().post(path, need, handle)
}

/// An address may have passed to a node of another cluster since the client learned it.
fn check_cluster(node: &Node, headers: &HeaderMap) -> Result<(), NodeError> {
    if headers.contains_key(SEVERAL_NODES_HEADER) && ring::is_alone(node) {
        return Err(NodeError::Misdirected(format!(
            "{} founded a ring of its own, and this client expects several nodes; start that \
             node with --join, or, if it is meant to be alone, give clients only its address \
             and delete the file ring-* in each relocator's folder",
            node.config.name
        )));
    }
    let Some(meant) = headers.get(CLUSTER_HEADER) else { return Ok(()) };
    match *meant == node.membership.view()?.ring.cluster.to_string() {
        true => Ok(()),
        false => Err(node.stranger()),
    }
}

async fn put(
    node: Arc<Node>,
    caller: Arc<Caller>,
    PutMany(puts): PutMany,
) -> Result<(), NodeError> {
    puts.iter().try_for_each(|put| access::check(&caller, Deed::Write, &put.bucket, &put.key))?;
    let order = |Put { bucket, key, data }| Order {
        bucket,
        key,
        body: Some(Body { data, ..Body::default() }),
        replaces: None,
    };
    coordinator::put(&node, puts.into_iter().map(order).collect(), Quorum::default()).await?;
    Ok(())
}

async fn get(
    node: Arc<Node>,
    caller: Arc<Caller>,
    GetMany(wanted): GetMany,
) -> Result<Vec<Lookup>, NodeError> {
    access::check_all(&caller, Deed::Read, &wanted.bucket, &wanted.keys)?;
    let found = coordinator::get(&node, &wanted, Quorum::default()).await?;
    Ok(found.into_iter().map(Lookup::from).collect())
}

async fn delete(
    node: Arc<Node>,
    caller: Arc<Caller>,
    DeleteMany(doomed): DeleteMany,
) -> Result<(), NodeError> {
    access::check_all(&caller, Deed::Delete, &doomed.bucket, &doomed.keys)?;
    let found = coordinator::get(&node, &doomed, Quorum::default()).await?;
    let order = |(key, found)| {
        let replaces = match found {
            Found::Value(stamp, _) | Found::Damaged(stamp) => Some(stamp),
            Found::Missing(_) => return None,
        };
        Some(Order { bucket: doomed.bucket.clone(), key, body: None, replaces })
    };
    let orders = doomed.keys.iter().cloned().zip(found).filter_map(order).collect();
    coordinator::put(&node, orders, Quorum::default()).await?;
    Ok(())
}

async fn describe(node: Arc<Node>, _: Describe) -> Result<Topology, NodeError> {
    let view = node.membership.view()?;
    let down = view.others().map(|other| &view.peers[other]).filter(|peer| peer.is_suspect());
    Ok(Topology {
        cluster: view.ring.cluster,
        layout: view.ring.layout,
        members: view.addressed().take(view.ring.members.len()).collect(),
        down: down.map(|peer| peer.id).collect(),
        answered_by: view.own_peer().id,
    })
}
