//! The companion: a daemon beside a storage node, for the work that is best done near the data.
//!
//! - `transform` runs every matching substream on each new chunk, and stores the results.
//! - `compact` merges packs and small values into blocks.
//!
//! It also deletes old data from a store that does not do so by itself.

mod compact;
mod config;
mod metrics;
mod transform;

use epochring_consumer_lib::Cursor;
use epochring_runtime::lock;
use epochring_runtime::task::supervised;
use epochring_service::http;
use epochring_service::listener::{Listener, host_name, reachable};
use epochring_store::sweep::keep_swept;
use tokio_util::sync::CancellationToken;

pub use self::compact::{Compactor, Merged};
pub use self::config::CompanionConfig;
use self::transform::{Filler, Follower};

/// Runs a companion until `stop`, and then finishes the chunks that it has been told of.
pub async fn run(config: CompanionConfig, stop: CancellationToken) -> anyhow::Result<()> {
    let gate = config.admit()?;
    let listener = Listener::bind(config.listen, "--listen", &gate).await?;
    let (start, store) = (Cursor::now(), epochring_store::open_prepared(&config.node).await?);
    let (inputs, stages) = transform::start(&config, store.clone())?;

    tracing::info!("listening on {}, for {}", listener.url(), config.node);
    let url = config.advertise.clone().unwrap_or_else(|| gate.url(reachable(listener.address())));
    let shared = inputs.shared.clone();
    let filler = Filler::new(shared.clone(), inputs.jobs.clone(), format!("{} {url}", host_name()));
    let filling = supervised("the search for missing results", || filler.run());
    let follower = Follower { shared: shared.clone(), keys: inputs.keys.clone(), url, start };
    let following = async {
        if !store.capabilities().hook {
            follower.run(&stop).await;
        }
    };
    // On such a store the companions form a group, of which one member sweeps.
    let patience = || lock(&shared.status).sweeps.then_some(1);
    let expiring =
        keep_swept(&*store, patience, |count| lock(&shared.status).objects_swept += count);
    let compacting = supervised("compaction", || compact::run(store.clone()));
    tokio::join!(
        http::serve(listener, inputs.into_routes(), stop.clone()),
        following,
        stop.run_until_cancelled(expiring),
        stop.run_until_cancelled(filling),
        stop.run_until_cancelled(compacting),
    );
    stages.drain().await;
    Ok(())
}
