//! Keeps two relocators from claiming one batch at the same time.
//!
//! Each writes which batches it wants, and then reads what the others want. Of two that want the
//! same batch, at least one sees the other, and tries again later.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use epochring_blob::{CellId, bucket, envelope};
use epochring_store::{KeyRange, Put, Store, StoreError};
use serde::{Deserialize, Serialize};

const FORMAT: u64 = 1;

/// A holder that dies holds up the other's whole spool for this long.
const SECONDS: u64 = 10;

/// No user's group can have this name.
const GROUP: &str = "@claims";

#[derive(Serialize, Deserialize)]
struct Lease {
    /// How long it lasts if its holder dies.
    seconds: u64,
    batches: BTreeSet<u64>,
}

fn key(cell: &CellId) -> String {
    format!("{GROUP}:{cell}")
}

/// The lease stays in the store until [`release`], also if this fails.
pub(super) async fn acquire(
    store: &dyn Store,
    cell: &CellId,
    batches: BTreeSet<u64>,
) -> anyhow::Result<()> {
    let (own, lease) = (key(cell), Lease { seconds: SECONDS, batches });
    store
        .put_many(vec![Put::new(bucket::MEMBERS, &own, envelope::to_json(FORMAT, &lease))])
        .await?;
    let mut keys = store.list(bucket::MEMBERS, KeyRange::under(GROUP)).await?;
    keys.retain(|key| *key != own);
    keys.push(own);
    let mut lookups = store.get_many(bucket::MEMBERS, &keys).await?;
    let now = lookups.pop().and_then(|own| own.written()).context("its lease is missing")?;
    for (key, lookup) in keys.iter().zip(lookups) {
        let age = now.saturating_sub(lookup.written().unwrap_or_default()).as_secs();
        let other =
            super::readable(lookup, bucket::MEMBERS, key, |it| envelope::from_json(FORMAT, it));
        let is_rival =
            |other: Lease| age < other.seconds && !other.batches.is_disjoint(&lease.batches);
        ensure!(!other.is_some_and(is_rival), "another relocator is storing the same batch");
    }
    Ok(())
}

pub(super) async fn release(store: &dyn Store, cell: &CellId) -> Result<(), StoreError> {
    store.delete_many(bucket::MEMBERS, &[key(cell)]).await
}
