//! The relocator takes events, seals each second into chunks, and writes them to the store.
//!
//! ```text
//! receiver thread          sealer thread            a pusher for each cluster
//! socket -> collector  ->  compress -> spool   ->   chunks, manifests, commit record
//! ```
//!
//! Receiving never waits for the store. If the sealer falls far behind, the kernel's buffer
//! fills and its drops are counted.

mod books;
mod collector;
mod config;
mod pusher;
mod receiver;
mod sealer;
mod spool;
mod udp;

use std::sync::{Arc, mpsc};

use anyhow::Context;
use epochring_service::{files, http, metrics};
use tokio_util::sync::CancellationToken;

pub use books::{Books, ClusterStatus, RelocatorStatus};
pub use config::RelocatorConfig;

use crate::books::Ledger;
use crate::pusher::Pusher;
use crate::receiver::Receiver;
use crate::sealer::Sealer;
use crate::spool::Spool;
use crate::udp::Socket;

/// Each holds about a chunk's worth of raw events, so this rides out a slow fsync.
const MESSAGES_TO_SEALER_MAX: usize = 128;

/// Runs a relocator until `stop`, and then stores the open second.
pub async fn run(config: RelocatorConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let (names, addresses): (Vec<_>, Vec<_>) = config.clusters()?.into_iter().unzip();
    let stores = addresses.iter().map(|address| epochring_store::open(address));
    let stores = stores.collect::<Result<Vec<_>, _>>()?;
    let (_lock, spool) = tokio::task::block_in_place(|| {
        let lock = files::lock_folder(&config.dir)?;
        let spool = Spool::recover(&config.dir.join("spool"), names.clone())
            .with_context(|| format!("cannot open the spool in {}", config.dir.display()))?;
        anyhow::Ok((lock, Arc::new(spool)))
    })?;
    let socket = Socket::bind(config.udp, config.receive_buffer.as_u64())
        .map_err(|error| http::bind_error(&error, config.udp, "--udp"))?;
    let listener = http::listen(config.http, "--http").await?;
    let udp = config.advertised(socket.address());
    let url = format!("http://{}", config.advertised(listener.local_addr()?));
    tracing::info!("taking events on udp://{udp}, with status on {url}");

    let ledger = Arc::new(Ledger::new(
        udp,
        url,
        config.type_field.clone(),
        socket.buffer_bytes(),
        spool.clone(),
    ));
    let (to_sealer, messages) = mpsc::sync_channel(MESSAGES_TO_SEALER_MAX);
    let sealer = Sealer::new(&config, spool.clone(), ledger.clone())?;
    let receiver = Receiver::new(&config, socket, ledger.clone(), to_sealer);
    let receiving = tokio::task::spawn_blocking(|| receiver.run(stop));
    let sealing = tokio::task::spawn_blocking(|| sealer.run(messages));

    let (sealed, pushed) = (CancellationToken::new(), CancellationToken::new());
    let mut pushers = tokio::task::JoinSet::new();
    for (cluster, (name, store)) in names.into_iter().zip(stores).enumerate() {
        let (spool, ledger, done) = (spool.clone(), ledger.clone(), sealed.clone());
        pushers.spawn(Pusher { cluster, name, store, spool, ledger, done, disowned: None }.run());
    }
    let snapshot = ledger.clone();
    let (received, (), ()) = tokio::join!(
        async {
            let _ends_the_pusher = sealed.drop_guard_ref();
            let (received, sealed) = (receiving.await, sealing.await);
            sealed??;
            received?
        },
        async {
            pushers.join_all().await;
            pushed.cancel();
        },
        http::serve(listener, metrics::routes(move || snapshot.status()), pushed.clone()),
    );
    for ClusterStatus { name, waiting, .. } in ledger.status().clusters {
        if waiting > 0 {
            tracing::warn!("{waiting} events for {name} stay in the spool until the next start");
        }
    }
    received
}
