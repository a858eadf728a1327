//! Keeps two relocators from claiming one batch at the same time.
//!
//! Each writes which batches it wants, and then reads what the others want. Of two that want the
//! same batch, at least one sees the other, and tries again later.

use std::collections::BTreeSet;

use anyhow::ensure;
use bytes::Bytes;
use epochring_blob::{CellId, bucket, envelope};
use epochring_store::lease::{Announced, announce};
use epochring_store::{Store, StoreError};
use serde::{Deserialize, Serialize};

const FORMAT: u64 = 1;

/// If a holder dies, the other relocator's whole spool is blocked for this long.
const SECONDS: u64 = 10;

/// No consumer group can have this name.
const GROUP: &str = "@claims";

#[derive(Serialize, Deserialize)]
struct Lease {
    /// How long it lasts if its holder dies.
    seconds: u64,
    batches: BTreeSet<u64>,
}

/// The lease stays in the store until [`release`], also if this fails.
pub(super) async fn acquire(
    store: &dyn Store,
    cell: &CellId,
    batches: BTreeSet<u64>,
) -> anyhow::Result<()> {
    let lease = Lease { seconds: SECONDS, batches };
    let others = announce(store, GROUP, cell.as_str(), envelope::to_json(FORMAT, &lease)).await?;
    for Announced { key, lookup, age } in others {
        let decode = |json: &Bytes| envelope::from_json::<Lease>(FORMAT, json);
        let other = super::decode_or_log(lookup, bucket::MEMBERS, &key, decode);
        let live = other.filter(|other| age.as_secs() < other.seconds);
        let is_free = live.is_none_or(|other| other.batches.is_disjoint(&lease.batches));
        ensure!(is_free, "another relocator is storing the same batch");
    }
    Ok(())
}

pub(super) async fn release(store: &dyn Store, cell: &CellId) -> Result<(), StoreError> {
    store.delete_many(bucket::MEMBERS, &[format!("{GROUP}:{cell}")]).await
}
