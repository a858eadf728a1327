//! A node of the storage ring: it keeps its share of the values, and coordinates any request.
//!
//! Each layer imports only earlier ones, and this file wires them together:
//!
//! - `disk` keeps records in segment files.
//! - `membership` knows the ring, and calls its nodes.
//! - `replica` answers those calls from the disk.
//! - `coordinator` turns a client's request into calls to a quorum of replicas, and the `hook`
//!   tells companions of new chunks.
//! - `search` serves SQL, and `repair` runs the background tasks.
//! - `api` takes the requests.

mod api;
mod config;
mod coordinator;
mod disk;
mod error;
mod hook;
mod membership;
mod record;
mod repair;
mod replica;
mod search;
mod traffic;

use std::sync::Arc;

use anyhow::Context;
use epochring_protocol::client;
use epochring_runtime::files;
use epochring_runtime::task::block_in_place;
use epochring_service::daemon::Running;
use epochring_service::http;
use epochring_service::listener::{Listener, host_name};
use epochring_store::blocks::Blocks;
use futures_util::future::join;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::api::Api;
use crate::coordinator::{Coordinator, LocalStore};
use crate::disk::Disk;
use crate::hook::Hook;
use crate::membership::{Cluster, Membership, Peers};
use crate::repair::Repair;
use crate::replica::Replica;
use crate::search::Search;
pub use config::{Founder, HTTP_PORT, NodeConfig, PB_PORT, PbListen};
pub use membership::StoredRing;

/// Runs a node until `stop`.
pub fn run(config: NodeConfig, stop: CancellationToken) -> Running {
    Box::pin(serve(Arc::new(config), stop))
}

async fn serve(config: Arc<NodeConfig>, stop: CancellationToken) -> anyhow::Result<()> {
    let gate = config.admit()?;
    let _lock = block_in_place(|| files::lock_folder(&config.dir))?;
    let unusable = || format!("cannot open the data in {}", config.dir.display());
    let saved = block_in_place(|| Membership::read(&config))?;
    let disk = block_in_place(|| Disk::open(&config.dir, repair::first_segment_bytes(&config)));
    let disk = disk.with_context(unusable)?;
    // Release 0.1 kept a cache of columns here.
    block_in_place(|| files::remove_folder(&config.dir.join("stripes"))).with_context(unusable)?;
    let listener = Listener::bind(config.listen, "--listen", &gate).await?;
    let bound = listener.address();
    let pb_listener = match config.pb_address() {
        Some(address) => Some(Listener::bind(address, "--pb-listen", &gate).await?),
        None => None,
    };
    let membership = block_in_place(|| Membership::new(&config, saved, config.own_url(&listener)));
    membership.note_losses(disk.losses());
    membership.save_or_warn().await;
    tracing::info!("listening on {}", listener.url());
    if let Some(listener) = &pb_listener {
        tracing::info!("taking Riak's protocol buffers on {}", listener.address());
    }

    if let Some(url) = &membership.own_url
        && config.advertise.is_none()
        && !url.ends_with(&format!(":{}", bound.port()))
    {
        tracing::warn!("the others will call {url}, as --ring says; --advertise changes that");
    }

    let (disk, membership) = (Arc::new(disk), Arc::new(membership));
    let transport = client::transport();
    let peers = Arc::new(Peers { membership: membership.clone(), transport, stop: stop.clone() });
    let cluster = Arc::new(Cluster::new(disk.clone(), peers.clone()));
    let replica = Arc::new(Replica::new(disk.clone(), membership.clone(), stop.clone()));
    let hook = Arc::new(Hook::start(peers.clone(), config.companion.clone()));
    let coordinator = Arc::new(Coordinator::new(replica.clone(), peers, hook.clone()));
    let blocks = Blocks::new(Arc::new(LocalStore(coordinator.clone())));
    let search = Arc::new(Search::new(coordinator.clone(), blocks.clone()));
    let repair = Arc::new(Repair::new(cluster.clone(), search.clone()));

    let mut tasks = JoinSet::new();
    cluster.start(gate.url(format_args!("{}:{}", host_name(), bound.port())), &mut tasks);
    tasks.spawn(search::run_indexer(search.clone()));
    repair.start(&mut tasks);
    let api =
        Arc::new(Api { membership, cluster, replica, hook, coordinator, blocks, search, repair });

    // A node that went on without one of its background tasks could lose data unnoticed.
    let crash = async {
        while let Some(ended) = tasks.join_next().await {
            ended?;
        }
        Ok::<_, tokio::task::JoinError>(())
    };
    let serve_pb = async {
        if let Some(listener) = pb_listener {
            api::riak::pb::serve(listener, api.clone(), stop.clone()).await;
        }
    };
    let both = join(http::serve(listener, api::routes(api.clone()), stop.clone()), serve_pb);
    let outcome = tokio::select! {
        _ = both => Ok(()),
        crashed = crash => crashed.context("a background task failed"),
    };
    tasks.shutdown().await;
    disk.shut().await.context("cannot close the segments")?;
    api.cluster.save().await;
    outcome
}
