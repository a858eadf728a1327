//! A node of the storage ring: it keeps its share of the values, and coordinates any request.
//!
//! From the outside in: `routes` and `riak` take requests, the `coordinator` turns each into calls to the
//! `peers` that the `ring` names, and each peer's `replica` answers from its `disk`. Meanwhile the
//! `chores` repair, hand off and expire, and `search` serves SQL.

mod access;
mod chores;
mod config;
mod coordinator;
mod disk;
mod error;
mod hook;
mod node;
mod peers;
mod record;
mod replica;
mod riak;
mod ring;
mod routes;
mod search;
mod status;

use anyhow::Context;
use epochring_runtime::files;
use epochring_service::daemon::Running;
use epochring_service::http;
use epochring_service::listener::{Listener, host_name};
use futures_util::future::join;
use tokio::task::{JoinSet, block_in_place};
use tokio_util::sync::CancellationToken;

use crate::disk::Disk;
use crate::node::Node;
use crate::ring::Membership;
use crate::search::{Search, StripeCache};
pub use config::{Founder, HTTP_PORT, NodeConfig, PB_PORT, PbListen};
pub use ring::StoredRing;

/// Runs a node until `stop`.
pub fn run(config: NodeConfig, stop: CancellationToken) -> Running {
    Box::pin(serve(config, stop))
}

async fn serve(config: NodeConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let gate = config.admit()?;
    let _lock = block_in_place(|| files::lock_folder(&config.dir))?;
    let unusable = || format!("cannot open the data in {}", config.dir.display());
    let saved = block_in_place(|| Membership::read(&config))?;
    let disk = block_in_place(|| Disk::open(&config.dir, chores::first_segment_bytes(&config)));
    let disk = disk.with_context(unusable)?;
    let stripes = block_in_place(|| StripeCache::open(&config.dir)).with_context(unusable)?;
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

    let node = Node::new(config, disk, Search::new(stripes), membership, stop.clone());
    let mut tasks = JoinSet::new();
    tasks.spawn(ring::found(
        node.clone(),
        gate.url(format_args!("{}:{}", host_name(), bound.port())),
    ));
    tasks.spawn(ring::gossip(node.clone()));
    tasks.spawn(ring::apply_flags(node.clone()));
    tasks.spawn(ring::end_moves(node.clone()));
    tasks.spawn(search::keep(node.clone()));
    chores::start(&node, &mut tasks);

    // A node that goes on without a chore would lose data in silence.
    let crash = async {
        while let Some(ended) = tasks.join_next().await {
            ended?;
        }
        Ok::<_, tokio::task::JoinError>(())
    };
    let serve_pb = async {
        if let Some(listener) = pb_listener {
            riak::pb::serve(listener, node.clone(), stop.clone()).await;
        }
    };
    let both = join(http::serve(listener, routes::all(node.clone()), stop.clone()), serve_pb);
    let outcome = tokio::select! {
        _ = both => Ok(()),
        crashed = crash => crashed.context("a background task failed"),
    };
    tasks.shutdown().await;
    node.disk.shut().await.context("cannot close the segments")?;
    node.save().await;
    outcome
}
