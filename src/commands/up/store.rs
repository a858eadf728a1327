//! `up --store`: remembers in the data folder which external store or ring it writes to.

use anyhow::{Context, bail, ensure};
use epochring_blob::envelope;
use epochring_monitoring::cluster::ClusterClient;
use epochring_runtime::files;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;

use super::{Args, layout};

/// It holds the address. The spool beside it may have events that only that store should get.
const FILE: &str = "store.json";
const FORMAT: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    address: String,
}

/// The store's address, if there is one. The store is checked before any role starts, so that a
/// problem is reported only once.
pub(super) async fn resolve(args: &Args) -> anyhow::Result<Option<String>> {
    let (path, dir) = (args.dir.join(FILE), args.dir.display());
    let before = block_in_place(|| files::read_if_present(&path))?;
    let before = before.map(|json| envelope::from_json::<Stored>(FORMAT, &json)).transpose();
    let before =
        before.with_context(|| format!("cannot read {}", path.display()))?.map(|it| it.address);
    let Some(address) = args.store.clone().or(before.clone()) else { return Ok(None) };
    match &before {
        Some(before) if *before != address => bail!(
            "{dir} belongs to {before}; pick another folder with --dir, or delete {} if that store \
             has only moved",
            path.display()
        ),
        Some(_) => ensure!(
            args.nodes.is_none() && args.size_cap.is_none(),
            "{dir} belongs to {address}, so it takes no --nodes or --size-cap"
        ),
        None => ensure!(
            !args.dir.join(layout::node_name(1)).exists(),
            "{dir} holds a ring; pick another folder with --dir"
        ),
    }
    let store = epochring_store::open(&address)?;
    store.prepare().await?;
    match (store.client_expiry(), args.retention) {
        (Some(expiry), Some(retention)) => expiry.set_retention(retention).await?,
        (Some(_), None) => {}
        (None, _) => _ = ClusterClient::default().nodes(&address).await?,
    }
    let json = envelope::to_json(FORMAT, &Stored { address: address.clone() });
    block_in_place(|| files::replace(&path, &json))
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(Some(address))
}
