//! The relocator receives events, seals each second into chunks, and writes them to the store.
//!
//! ```text
//! UDP, TCP ----------> batcher -> packer -> sealer -> spool -> a pusher for each cluster
//! HTTP -> journal --->                                         (chunks, manifests, commit record)
//! ```
//!
//! The folders are `spool`, `batch`, `journal`, `push` and `listen`, and each imports only earlier
//! ones. This file starts their threads and stops them in order.
//!
//! Receiving never waits for the store. If the sealer falls far behind, the kernel's socket buffer
//! fills, and its drops are counted.

mod batch;
mod books;
mod config;
mod journal;
mod listen;
mod push;
mod spool;
#[cfg(test)]
mod tests;

use std::sync::{Arc, mpsc};

use anyhow::Context;
use epochring_blob::Packer;
use epochring_runtime::{clock, files, task};
use epochring_service::access::Need;
use epochring_service::daemon::Running;
use epochring_service::listener::Listener;
use epochring_service::{http, metrics, udp};
use epochring_store::Store;
use tokio::task::{block_in_place, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::batch::{Batcher, Rules, Sealer, SharedBatcher, packer};
use crate::books::Ledger;
use crate::journal::Journal;
use crate::listen::{Shared, tcp};
use crate::push::known_ring;
use crate::spool::Spool;
pub use config::RelocatorConfig;

/// Each message holds about a chunk's worth of raw events, so this queue absorbs a burst.
const MESSAGES_TO_PACKER_MAX: usize = 64;
const REQUESTS_TO_JOURNAL_MAX: usize = 4096;

/// Runs a relocator until `stop`, and then stores the open second.
pub fn run(config: RelocatorConfig, stop: CancellationToken) -> Running {
    Box::pin(serve(config, stop))
}

async fn serve(config: RelocatorConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let gate = config.admit()?;
    let (names, addresses): (Vec<_>, Vec<_>) = config.clusters()?.into_iter().unzip();
    let stores = addresses.iter().map(|address| epochring_store::open_prepared(address));
    let stores = futures_util::future::try_join_all(stores).await?;
    let (_lock, spool) = block_in_place(|| {
        let lock = files::lock_folder(&config.dir)?;
        let spool = Spool::recover(&config.dir.join("spool"), names)
            .with_context(|| format!("cannot open the spool in {}", config.dir.display()))?;
        anyhow::Ok((lock, Arc::new(spool)))
    })?;
    let restore = |(address, store): (&String, &Arc<dyn Store>)| {
        let watcher = known_ring::restore(&config.dir, address, store.clone());
        task::vital("saving the ring marker", watcher)
    };
    let _ring_watchers =
        tokio::task::JoinSet::from_iter(addresses.iter().zip(&stores).map(restore));
    let (socket, streams) = tcp::bind_both(&config, &gate).await?;
    let listener = Listener::bind(config.http, "--http", &gate).await?;
    let udp = config.advertised(socket.address());
    let url = gate.url(config.advertised(listener.address()));
    let sockets = socket.shared(config.receive_threads()).context("cannot share the UDP port")?;
    let buffers = (sockets[0].buffer_bytes(), sockets.iter().map(udp::Socket::count).sum());
    let ledger = Arc::new(Ledger::new(&config, udp.clone(), url.clone(), buffers, spool.clone()));

    let (to_packer, messages) = mpsc::sync_channel(MESSAGES_TO_PACKER_MAX);
    let sealer = Sealer::new(&config, spool.clone(), ledger.clone());
    let packer = Packer::new(config.codec)?.with_layout(config.layout);
    let form = push::Form { codec: config.codec, layout: config.layout };
    let sealing = spawn_blocking({
        let ledger = ledger.clone();
        move || packer::run(messages, packer, sealer, &ledger.meter)
    });
    let rules = Arc::new(Rules::new(&config));
    let recovered = block_in_place(|| {
        rules.types.load(&config.dir)?;
        let batcher = Batcher::new(&config, rules.clone(), ledger.clone(), clock::now());
        let batcher = SharedBatcher::new(batcher, to_packer);
        let dir = config.dir.join("journal");
        let journal = Journal::recover(&dir, config.key_limit, spool.clone(), &batcher)
            .with_context(|| format!("cannot open the journal in {}", config.dir.display()))?;
        anyhow::Ok((batcher, journal))
    });
    let (batcher, journal) = match recovered {
        Ok(recovered) => recovered,
        // If the sealer failed too, its error is the cause, so report that one.
        Err(error) => return sealing.await?.and(Err(error)),
    };
    tracing::info!("taking events on udp://{udp}, over TCP there too, and on {url}");

    let (to_journal, submissions) = mpsc::sync_channel(REQUESTS_TO_JOURNAL_MAX);
    let shared = Arc::new(Shared { config, rules, batcher, ledger: ledger.clone() });
    let snapshot = ledger.clone();
    let routes =
        listen::http::routes(shared.clone(), spool.clone(), to_journal, journal.receipts())
            .merge(listen::agent_reports::routes())
            // Any sender may read the status, since it needs the limits and the load.
            .merge(metrics::routes(Need::Token, move || snapshot.status(), books::report));
    let metered = ledger.clone();
    let _metering = AbortOnDropHandle::new(tokio::spawn(async move {
        task::supervised("the meter", || metered.meter.run(|| metered.status().books)).await;
    }));

    // The first stage that ends stops the others. Each stops only after the stages that feed it.
    let (stop, [inputs_closed, sealed, pushed]) =
        (stop.child_token(), [(); 3].map(|()| CancellationToken::new()));
    let journaling = spawn_blocking({
        let (shared, stop) = (shared.clone(), stop.clone());
        move || {
            let _stops_the_rest = stop.drop_guard_ref();
            journal.run(submissions, &shared.batcher, &shared.ledger, &stop)
        }
    });
    let receiving = spawn_blocking({
        let (shared, inputs_closed, stop) = (shared.clone(), inputs_closed.clone(), stop.clone());
        move || {
            let _stops_the_rest = stop.drop_guard();
            listen::udp::run(sockets, &shared, &inputs_closed)
        }
    });
    let saving = tokio::spawn({
        let (shared, inputs_closed) = (shared.clone(), inputs_closed.clone());
        task::vital("saving the types", async move {
            shared.rules.types.keep_saved(&shared.config.dir, &inputs_closed).await
        })
    });
    let (outcome, (), (), _) = tokio::join!(
        async {
            let _ends_the_pushers = sealed.drop_guard_ref();
            tcp::serve(streams, shared, stop).await;
            let journaled = journaling.await;
            inputs_closed.cancel();
            let (received, sealed) = (receiving.await, sealing.await);
            sealed??;
            received?.and(journaled?)
        },
        async {
            push::run(stores, form, &spool, &ledger, &sealed).await;
            pushed.cancel();
        },
        http::serve(listener, routes, pushed.clone()),
        saving,
    );
    outcome
}
