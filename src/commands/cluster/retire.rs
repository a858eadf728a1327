//! `epochring cluster retire`: closes a cell whose relocator will not come back to do so.

use anyhow::{Context, bail, ensure};
use epochring_blob::{Cell, CellId, ChunkKey, Commit, bucket};
use epochring_monitoring::cluster::ClusterClient;
use epochring_protocol::time;
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::clock;
use epochring_service::output;
use epochring_store::blocks::Blocks;
use epochring_store::{CellDirectory, Lookup, Put};

use crate::commands::ClusterFlag;

/// A relocator that has fallen this far behind checks whether it was retired before it commits again.
/// So after this long without a commit, it is safe to close its cell.
const QUIET_SECONDS_MIN: u64 = 8;

/// How far a relocator's clock may be ahead of ours.
const AHEAD_SECONDS_MAX: u64 = 3600;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The relocator's cell, as `cluster status` names it after the word Relocator
    cell: String,

    #[command(flatten)]
    cluster: ClusterFlag,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let (store, id) = (epochring_store::open(&args.cluster.cluster)?, CellId::from_key(args.cell));
    let blocks = Blocks::new(store.clone());
    let (store, name) = (&*store, output::printable(id.as_str()));
    let cells = CellDirectory::read(store).await?;
    let cell = cells.get(&id).with_context(|| {
        format!("there is no cell {name}; `cluster status` lists the open ones")
    })?;
    ensure!(cell.last.is_none(), "{name} is closed already");
    if ClusterClient::default().relocator(&id, cell).await.relocator.up().is_some() {
        bail!("the relocator of {name} is running; stop it, and it closes the cell itself");
    }

    let oldest = cell.first.max(store.watermark().await?.listings);
    let (last, is_whole) = match last_commit(&blocks, &id, oldest).await? {
        Some((second, true)) => (second, true),
        Some((second, _)) => (second + 1, false),
        None => (oldest, false),
    };
    if !is_whole {
        let wait =
            (last + QUIET_SECONDS_MIN).saturating_sub(clock::second()).min(QUIET_SECONDS_MIN);
        tokio::time::sleep(std::time::Duration::from_secs(wait)).await;
        ensure!(last_commit(&blocks, &id, last).await?.is_none(), "{name} is still committing");
        let gap = Some("the cell was retired, and what it received from here on is unknown".into());
        let commit = Commit { last: true, gap, ..Commit::default() };
        let lost = ChunkKey::for_lost_seal(last, &cell.dc, &id);
        store.put_many(vec![Put::loss_marker(&lost, &id)]).await?;
        store.add_to_manifests(&[lost]).await?;
        let put = Put::new(bucket::COMMITS, Commit::key(last, &id), commit.encode());
        store.put_many(vec![put]).await?;
    }
    let closed = Cell { last: Some(last), ..cell.clone() };
    store.put_many(vec![Put::new(bucket::CELLS, id.as_str(), closed.encode())]).await?;
    let tail = if is_whole { "" } else { ", where readers get a gap" };
    output::note(format_args!("{name} is closed at {}{tail}", time::show(last)));
    Ok(())
}

/// The second of a cell's newest commit record from `oldest` on, and whether it ends the cell.
async fn last_commit(
    blocks: &Blocks,
    id: &CellId,
    oldest: u64,
) -> anyhow::Result<Option<(u64, bool)>> {
    let mut end = clock::second().max(oldest) + AHEAD_SECONDS_MAX;
    while end > oldest {
        let seconds = oldest.max(end.saturating_sub(KEYS_MAX as u64))..end;
        let keys = Vec::from_iter(seconds.clone().map(|second| Commit::key(second, id)));
        let lookups = blocks.commits(&keys, true).await?;
        if let Some(at) = lookups.iter().rposition(|lookup| !matches!(lookup, Lookup::Missing)) {
            let commit =
                lookups[at].clone().decode(bucket::COMMITS, &keys[at], |it| Commit::decode(it));
            let is_last = matches!(commit, Ok(Some(Commit { last: true, .. })));
            return Ok(Some((seconds.start + at as u64, is_last)));
        }
        end = seconds.start;
    }
    Ok(None)
}
