//! The cluster's state, for the overview page and the ring page.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use epochring_blob::{Commit, bucket};
use epochring_monitoring::cluster::{RelocatorReport, substream_totals};
use epochring_protocol::placement::{OWNERS, Placement};
use epochring_protocol::status::RingStatus;
use epochring_runtime::{clock, lock};
use epochring_store::{Store, StoreError};
use serde::Serialize;
use serde_json::{Value, json};

use super::Page;
use crate::Shared;
use crate::error::JsonResult;

/// Enough to estimate a node's share to about one percentage point.
const SAMPLED_KEYS: u32 = 8192;

const FRESHNESS_SECONDS: u64 = 30;

/// Each node's share of the keys, for one version of one ring.
#[derive(Clone, Serialize)]
pub(super) struct Shares {
    #[serde(skip)]
    ring: (u64, u64),
    /// By each node's name: its share of the keys as their first owner, and as any owner.
    #[serde(flatten)]
    nodes: BTreeMap<String, [f64; 2]>,
}

/// How long after its end each recent second was stored.
#[derive(Serialize)]
struct Freshness {
    median_seconds: f64,
    /// A second that is still missing counts with its age.
    worst_seconds: f64,
}

pub(super) async fn show(State(console): Shared) -> JsonResult<Value> {
    let (page, store, client) = (&console.page, &*console.store, &console.page.cluster_client);
    let relocators = async {
        let relocators = client.relocators(store).await?;
        Ok::<_, StoreError>((freshness(store, &relocators).await?, relocators))
    };
    let storage = async {
        if let Some(report) = client.followed_store(&page.cluster, &console.store).await? {
            let totals = substream_totals(report.companions.iter().map(|it| &it.companion));
            return Ok(json!({"store": report, "substreams": totals, "nodes": [], "shares": {}}));
        }
        let (ring, nodes) = client.nodes(&page.cluster).await?;
        Ok::<_, StoreError>(json!({
            "shares": tokio::task::block_in_place(|| shares(page, &ring)),
            "substreams": substream_totals(nodes.iter().map(|node| &node.companion)),
            "ring": ring,
            "nodes": nodes,
        }))
    };
    let (storage, relocators) = tokio::join!(storage, relocators);
    // The nodes are worth showing most of all when too few are up to list the relocators.
    let (mut shown, error) = (storage?, relocators.as_ref().err().map(StoreError::to_string));
    let (freshness, relocators) = relocators.unwrap_or_default();
    shown["relocators"] = json!(relocators);
    shown["freshness"] = json!(freshness);
    shown["error"] = json!(error);
    Ok(Json(shown))
}

fn shares(page: &Page, ring: &RingStatus) -> Shares {
    let mut known = lock(&page.shares);
    known.take_if(|known| known.ring != (ring.cluster, ring.version));
    let sample = || {
        let (placement, mut counts) =
            (Placement::new(&ring.members), vec![[0.0; 2]; ring.members.len()]);
        for key in 0..SAMPLED_KEYS {
            let owners =
                placement.preference_list(bucket::EVENTS.as_bytes(), &key.to_le_bytes(), OWNERS);
            owners.first().inspect(|&&first| counts[first][0] += 1.0 / f64::from(SAMPLED_KEYS));
            owners.iter().for_each(|&owner| counts[owner][1] += 1.0 / f64::from(SAMPLED_KEYS));
        }
        let nodes = ring.members.iter().map(|member| member.name.clone()).zip(counts).collect();
        Shares { ring: (ring.cluster, ring.version), nodes }
    };
    known.get_or_insert_with(sample).clone()
}

async fn freshness(
    store: &dyn Store,
    relocators: &[RelocatorReport],
) -> Result<Option<Freshness>, StoreError> {
    let (until, mut due) = (clock::open_seal(), Vec::new());
    for RelocatorReport { cell, first, .. } in relocators {
        let seconds = until.saturating_sub(FRESHNESS_SECONDS).max(*first)..until;
        due.extend(seconds.map(|second| (second, Commit::key(second, cell))));
    }
    let (seconds, keys): (Vec<_>, Vec<_>) = due.into_iter().unzip();
    let found = store.get_many(bucket::COMMITS, &keys).await?;
    let mut delays = Vec::from_iter(seconds.iter().zip(found).map(|(second, lookup)| {
        let stored = lookup.written().unwrap_or_else(clock::now);
        stored.saturating_sub(Duration::from_secs(second + 1)).as_secs_f64()
    }));
    delays.sort_by(f64::total_cmp);
    let freshness =
        |&worst_seconds| Freshness { median_seconds: delays[delays.len() / 2], worst_seconds };
    Ok(delays.last().map(freshness))
}
