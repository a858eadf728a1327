//! A node of the storage ring: it keeps its share of the values, and coordinates any request.
//!
//! From the outside in: `routes` take requests, the `coordinator` turns each into calls to the
//! `peers` that `placement` names, and each peer's `replica` answers from its `disk`.

mod buckets;
mod config;
mod coordinator;
mod disk;
mod error;
mod hook;
mod identity;
mod merge;
mod peers;
mod placement;
mod replica;
mod routes;
mod status;

use std::sync::Arc;

use anyhow::Context;
use epochring_service::{files, http};
use tokio_util::sync::CancellationToken;

pub use config::{Member, NodeConfig};
pub use identity::stored_ring_size;
pub use status::{COMPANION_STATUS_PATH, NodeStatus};

use crate::coordinator::Coordinator;
use crate::disk::Disk;
use crate::hook::Companion;
use crate::peers::Peers;
use crate::replica::Replica;

/// Runs a node until `stop`.
pub async fn run(config: NodeConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let members = config.members()?;
    let (_lock, disk) = tokio::task::block_in_place(|| {
        let lock = files::lock_folder(&config.dir)?;
        identity::claim(&config.dir, &config.name, &members)?;
        let disk = Disk::open(&config.dir, config.segment_size.as_u64())
            .with_context(|| format!("cannot open the data in {}", config.dir.display()))?;
        anyhow::Ok((lock, disk))
    })?;
    let listener = http::listen(config.listen, "--listen").await?;
    tracing::info!(
        "listening on http://{}, in a ring of {}",
        listener.local_addr()?,
        members.len()
    );

    let replica = Replica::new(disk, Companion::start(config.companion), stop.clone());
    let coordinator = Coordinator::new(Peers::new(&config.name, members, replica));
    http::serve(listener, routes::all(Arc::new(coordinator)), stop).await;
    Ok(())
}
