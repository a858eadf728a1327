//! The MessagePack calls: those of `Store` clients, and those between nodes.

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use bytes::Bytes;
use epochring_protocol::policy::Change;
use epochring_protocol::wire::{
    self, CLUSTER_HEADER, Call, DeleteMany, Describe, GetMany, GetRanges, GetRetentions,
    GetWatermark, List, PutMany, Reclaim, Retire, SEVERAL_NODES_HEADER, Topology, Wait,
};
use epochring_service::access::{Caller, Need, Role};
use epochring_service::http::{self, Authenticated};
use epochring_store::Lookup;
use epochring_store::search::{Build, Find, ListFields, Probe, SearchParts, Searcher};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Shared;
use crate::api::Api;
use crate::api::access::{self, Action};
use crate::coordinator::{Found, Mutation, Quorum, check_count};
use crate::error::{NodeError, Result};
use crate::hook::Announce;
use crate::membership::{Addressed, Heartbeat, Identify, PeerCall, Vote};
use crate::repair::{Digests, Offer};
use crate::replica::{Buckets, Read, Watch, Write};
use crate::search::{self, ReadManifests};

type Routes = http::Routes<Arc<Api>>;

pub(super) fn routes() -> Routes {
    let calls = [
        on_keys(put),
        on_keys(get),
        on_keys(delete),
        on_keys(|api, caller, List { bucket, ranges }| async move {
            access::check_listing(&caller, &bucket)?;
            api.coordinator.list_each(&bucket, ranges).await
        }),
        on_keys(|api, caller, Wait(wanted, timeout)| async move {
            access::check_all(&caller, Action::Read, &wanted)?;
            api.coordinator.wait(&wanted, timeout).await
        }),
        call(Role::Read, |api, GetWatermark| async move {
            Ok(api.membership.view()?.watermark(api.membership.cutoff()))
        }),
        call(Role::Read, |api, call: GetRanges| async move {
            let found = api.coordinator.get_ranges(call).await?.into_iter();
            Ok(found
                .map(|it| it.map(|ranges| ranges.into_iter().map(Into::into).collect()))
                .collect())
        }),
        call(Role::Read, |api, GetRetentions| async move {
            Ok(api.membership.view()?.ring.policy.retentions(api.membership.clock.second()))
        }),
        call(Role::Admin, |api, call: Retire| async move { api.repair.retire(call).await }),
        call(Role::Admin, |api, Reclaim| async move { api.repair.reclaim().await }),
        call(Need::Token, describe),
        call(Role::Read, |api, call| search::manifests(api.search.clone(), call)),
        call(Role::Read, |api, call| search::excerpts(api.search.clone(), call)),
        call(Role::Read, |api, call| search::list_fields(api.search.clone(), call)),
        call(Role::Read, |api, call| search::find(api.search.clone(), call)),
        call(Role::Read, |api, call: Probe| async move {
            check_count(call.blocks.len())?;
            Ok(api.search.blocks.probe(call).await?)
        }),
        call(Role::Read, |api, call: SearchParts| async move {
            Ok(api.search.blocks.search(call).await?)
        }),
        // Readers may call it, since it does only the indexing that a lookup does. An index that
        // the registry does not name is deleted again.
        call(Role::Read, |api, call| search::build(api.search.clone(), call)),
        call(Role::Admin, |api, change: Change| async move { api.cluster.apply(change).await }),
        call(Role::Cluster, |api, Identify| async move { Ok(api.cluster.identity()) }),
        call(Role::Cluster, |api, it: Heartbeat| async move { api.cluster.on_heartbeat(it).await }),
        from_peer::<Write>(|api| &api.replica),
        from_peer::<Read>(|api| &api.replica),
        from_peer::<List>(|api| &api.replica),
        from_peer::<Buckets>(|api| &api.replica),
        from_peer::<Watch>(|api| &api.replica),
        from_peer::<Announce>(|api| &api.hook),
        from_peer::<Retire>(|api| &api.repair),
        from_peer::<Reclaim>(|api| &api.repair),
        from_peer::<Digests>(|api| &api.repair),
        from_peer::<Offer>(|api| &api.replica),
        from_peer::<Vote>(|api| &api.membership),
        from_peer::<ReadManifests>(|api| &api.search),
        from_peer::<ListFields>(|api| &api.search),
        from_peer::<Find>(|api| &api.search),
        from_peer::<Build>(|api| &api.search),
    ];
    calls.into_iter().fold(Routes::default(), Routes::merge)
}

fn call<C: Call, F>(need: impl Into<Need>, serve: fn(Arc<Api>, C) -> F) -> Routes
where
    F: Future<Output = Result<C::Reply>> + Send + 'static,
{
    route(C::PATH, need.into(), move |api, _, call| serve(api, call))
}

/// Any token gets in, and the handler then checks its role for each key.
fn on_keys<C: Call, F>(serve: fn(Arc<Api>, Arc<Caller>, C) -> F) -> Routes
where
    F: Future<Output = Result<C::Reply>> + Send + 'static,
{
    route(C::PATH, Need::Token, serve)
}

fn from_peer<C: PeerCall>(server: fn(&Api) -> &Arc<C::Server>) -> Routes {
    route(C::PATH, Role::Cluster.into(), move |api, _, call: Addressed<C>| async move {
        let answer = async move { call.answer(&api.membership, server(&api)).await };
        // A caller that hangs up must not lift the fence while its write is still queued.
        if C::IS_FENCED { tokio::spawn(answer).await? } else { answer.await }
    })
}

fn route<C, R, F>(
    path: &'static str,
    need: Need,
    serve: impl Fn(Arc<Api>, Arc<Caller>, C) -> F + Copy + Send + Sync + 'static,
) -> Routes
where
    C: DeserializeOwned + Send + 'static,
    R: Serialize,
    F: Future<Output = Result<R>> + Send + 'static,
{
    let handle = move |State(api): Shared,
                       caller: Authenticated,
                       headers: HeaderMap,
                       body: Bytes| async move {
        check_cluster(&api, &headers)?;
        let malformed = |error| NodeError::Invalid(format!("malformed call to {path}: {error}"));
        let call = wire::decode(&body).map_err(malformed)?;
        drop(body);
        let reply = serve(api, caller.0, call).await;
        reply.map(|reply| axum::body::Body::new(wire::to_body(&reply)))
    };
    Routes::default().post(path, need, handle)
}

/// An address may have passed to a node of another cluster since the client learned it.
fn check_cluster(api: &Api, headers: &HeaderMap) -> Result<()> {
    if headers.contains_key(SEVERAL_NODES_HEADER) && api.membership.is_alone() {
        return Err(NodeError::Misdirected(format!(
            "{} founded a ring of its own, and this client expects several nodes; start that \
             node with --join, or, if it is meant to be alone, give clients only its address \
             and delete the file ring-* in each relocator's folder",
            api.membership.config.name
        )));
    }
    let Some(meant) = headers.get(CLUSTER_HEADER) else { return Ok(()) };
    match *meant == api.membership.view()?.ring.cluster.to_string() {
        true => Ok(()),
        false => Err(api.membership.misdirected()),
    }
}

async fn put(api: Arc<Api>, caller: Arc<Caller>, PutMany(puts): PutMany) -> Result<()> {
    puts.iter().try_for_each(|put| access::check(&caller, Action::Write, &put.bucket, &put.key))?;
    if puts.iter().any(|put| put.keep.is_some()) {
        caller.require(Role::Admin, format_args!("setting how long a value is kept"))?;
    }
    api.coordinator.put(puts.into_iter().map(Mutation::from).collect(), Quorum::default()).await?;
    Ok(())
}

async fn get(api: Arc<Api>, caller: Arc<Caller>, GetMany(wanted): GetMany) -> Result<Vec<Lookup>> {
    access::check_all(&caller, Action::Read, &wanted)?;
    let found = api.coordinator.get(&wanted, Quorum::default()).await?;
    Ok(found.into_iter().map(Lookup::from).collect())
}

async fn delete(api: Arc<Api>, caller: Arc<Caller>, DeleteMany(asked): DeleteMany) -> Result<()> {
    access::check_all(&caller, Action::Delete, &asked)?;
    let found = api.coordinator.get(&asked, Quorum::default()).await?;
    let mutation = |(key, found): (String, Found)| {
        let replaces = Some(found.live_stamp()?);
        Some(Mutation { bucket: asked.bucket.clone(), key, body: None, replaces, keep: None })
    };
    let mutations = asked.keys.iter().cloned().zip(found).filter_map(mutation).collect();
    api.coordinator.put(mutations, Quorum::default()).await?;
    Ok(())
}

async fn describe(api: Arc<Api>, _: Describe) -> Result<Topology> {
    let view = api.membership.view()?;
    let down = view.other_peers().filter(|peer| peer.is_suspect());
    Ok(Topology {
        cluster: view.ring.cluster,
        layout: view.ring.layout,
        members: view.addressed().take(view.ring.members.len()).collect(),
        down: down.map(|peer| peer.id).collect(),
        answered_by: view.own_peer().id,
    })
}
