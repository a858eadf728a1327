//! The companion: a daemon beside a storage node, for the work that is best done near the data.
//!
//! - `transform` runs every matching substream on each new chunk, and stores the results.
//! - `expire` deletes old data from a store that does not do so by itself.

mod config;
mod expire;
mod metrics;
mod transform;

use epochring_consumer_lib::Cursor;
use epochring_runtime::task::supervised;
use epochring_service::http;
use epochring_service::listener::{Listener, host_name, reachable};
use tokio_util::sync::CancellationToken;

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
    let expiring = async {
        if let Some(store) = store.client_expiry() {
            expire::run(store, &shared.status).await;
        }
    };
    tokio::join!(
        http::serve(listener, inputs.into_routes(), stop.clone()),
        following,
        stop.run_until_cancelled(expiring),
        stop.run_until_cancelled(filling),
    );
    stages.drain().await;
    Ok(())
}
