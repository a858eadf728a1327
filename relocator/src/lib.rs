//! The relocator takes events, seals each second into chunks, and writes them to the store.
//!
//! ```text
//! UDP, TCP ----------> desk  ->  sealer thread      ->  a pusher for each cluster
//! HTTP -> journal --->           compress -> spool      chunks, manifests, commit record
//! ```
//!
//! Receiving never waits for the store. If the sealer falls far behind, the kernel's buffer
//! fills and its drops are counted. The [`agent`] runs beside an application and feeds relocators.

mod books;
mod chunk_writer;
mod claims;
mod collector;
mod config;
mod desk;
mod journal;
mod known_ring;
mod packing;
mod pusher;
mod receiver;
mod reports;
mod routes;
mod sealer;
mod sources;
mod spans;
mod spool;
mod tcp;
mod types;

use std::sync::{Arc, Mutex, mpsc};

use anyhow::Context;
use epochring_blob::Packer;
use epochring_protocol::status::ClusterStatus;
use epochring_runtime::{files, task};
use epochring_service::access::Need;
use epochring_service::daemon::Running;
use epochring_service::listener::Listener;
use epochring_service::udp;
use epochring_service::{http, metrics};
use epochring_store::Store;
use tokio::task::{block_in_place, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::books::Ledger;
use crate::chunk_writer::ChunkWriter;
use crate::collector::Rules;
use crate::desk::Desk;
use crate::journal::Journal;
use crate::pusher::Pusher;
use crate::sealer::Sealer;
use crate::spool::Spool;
pub use config::RelocatorConfig;

/// Each holds about a chunk's worth of raw events, so this rides out a burst.
const MESSAGES_TO_SEALER_MAX: usize = 64;
const REQUESTS_TO_JOURNAL_MAX: usize = 4096;

/// What the listeners share.
struct Intake {
    config: RelocatorConfig,
    rules: Arc<Rules>,
    ledger: Arc<Ledger>,
    desk: Mutex<Desk>,
}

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
    let recall = |(address, store): (&String, &Arc<dyn Store>)| {
        task::vital("noting the ring", known_ring::recall(&config.dir, address, store.clone()))
    };
    let _noting = tokio::task::JoinSet::from_iter(addresses.iter().zip(&stores).map(recall));
    let (socket, streams) = tcp::bind_both(&config, &gate).await?;
    let listener = Listener::bind(config.http, "--http", &gate).await?;
    let udp = config.advertised(socket.address());
    let url = gate.url(config.advertised(listener.address()));
    let sockets = socket.shared(config.receive_threads()).context("cannot share the UDP port")?;
    let buffers = (sockets[0].buffer_bytes(), sockets.iter().map(udp::Socket::count).sum());
    let ledger = Arc::new(Ledger::new(&config, udp.clone(), url.clone(), buffers, spool.clone()));

    let (to_sealer, messages) = mpsc::sync_channel(MESSAGES_TO_SEALER_MAX);
    let sealer = Sealer::new(&config, spool.clone(), ledger.clone());
    let packer = Packer::new(config.codec)?.with_layout(config.layout);
    let sealing = spawn_blocking({
        let ledger = ledger.clone();
        move || packing::run(messages, packer, sealer, &ledger.meter)
    });
    let rules = Arc::new(config.rules());
    let recovered = block_in_place(|| {
        rules.types.load(&config.dir)?;
        let mut desk = Desk::open(&config, rules.clone(), ledger.clone(), to_sealer)?;
        let journal = Journal::recover(
            &config.dir.join("journal"),
            config.key_limit,
            spool.clone(),
            &mut desk,
        )
        .with_context(|| format!("cannot open the journal in {}", config.dir.display()))?;
        anyhow::Ok((Mutex::new(desk), journal))
    });
    let (desk, journal) = match recovered {
        Ok(recovered) => recovered,
        // If the sealer has failed, that is the cause.
        Err(error) => return sealing.await?.and(Err(error)),
    };
    tracing::info!("taking events on udp://{udp}, over TCP there too, and on {url}");

    let dir = config.dir.clone();
    let intake = Arc::new(Intake { config, rules: rules.clone(), ledger: ledger.clone(), desk });
    let (to_journal, submissions) = mpsc::sync_channel(REQUESTS_TO_JOURNAL_MAX);
    let snapshot = ledger.clone();
    let routes = routes::routes(intake.clone(), spool.clone(), to_journal, journal.receipts())
        .merge(reports::routes())
        // Senders go by its limits and its load.
        .merge(metrics::routes(Need::Token, move || snapshot.status(), books::report));
    let metered = ledger.clone();
    let _metering = AbortOnDropHandle::new(tokio::spawn(async move {
        task::supervised("the meter", || metered.meter.run(|| metered.status().books)).await;
    }));

    // Whichever stage ends first stops the others, each after those that feed it.
    let (stop, [fed, sealed, pushed]) =
        (stop.child_token(), [(); 3].map(|()| CancellationToken::new()));
    let journaling = spawn_blocking({
        let (intake, stop) = (intake.clone(), stop.clone());
        move || {
            let _stops_the_rest = stop.drop_guard_ref();
            journal.run(submissions, &intake, &stop)
        }
    });
    let receiving = spawn_blocking({
        let (intake, fed, stop) = (intake.clone(), fed.clone(), stop.clone());
        move || {
            let _stops_the_rest = stop.drop_guard();
            receiver::run(sockets, &intake, &fed)
        }
    });
    let saving = tokio::spawn({
        let fed = fed.clone();
        task::vital("saving the types", async move { rules.types.keep_saved(&dir, &fed).await })
    });
    let (outcome, (), (), _) = tokio::join!(
        async {
            let _ends_the_pushers = sealed.drop_guard_ref();
            tcp::serve(streams, intake, stop).await;
            let journaled = journaling.await;
            fed.cancel();
            let (received, sealed) = (receiving.await, sealing.await);
            sealed??;
            received?.and(journaled?)
        },
        async {
            push(stores, &spool, &ledger, &sealed).await;
            pushed.cancel();
        },
        http::serve(listener, routes, pushed.clone()),
        saving,
    );
    outcome
}

/// Writes to each cluster until the sealer is `done`, and a while after.
async fn push(
    stores: Vec<Arc<dyn Store>>,
    spool: &Arc<Spool>,
    ledger: &Arc<Ledger>,
    done: &CancellationToken,
) {
    let mut pushers = tokio::task::JoinSet::new();
    for (cluster, (name, store)) in spool.clusters.iter().cloned().zip(stores).enumerate() {
        let (spool, ledger, done) = (spool.clone(), ledger.clone(), done.clone());
        let writer = ChunkWriter::new();
        let pusher = Pusher { cluster, name, store, spool, ledger, done, disowned: None, writer };
        pushers.spawn(task::vital("a pusher", pusher.run()));
    }
    pushers.join_all().await;
    for ClusterStatus { name, waiting, .. } in ledger.status().clusters {
        if waiting > 0 {
            tracing::warn!("{waiting} events for {name} stay in the spool until the next start");
        }
    }
}
