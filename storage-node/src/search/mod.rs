//! What a node does for SQL: it notes the fields of its chunks, keeps indexes of chunks and
//! blocks, and cuts columns.
//!
//! Each list of fields and each index belongs to one segment, and records up to which offset it has
//! read that segment. So it is deleted with the segment, covers chunks that repair or a move adds,
//! and knows which chunks it lacks. Every file here can be deleted while the node is stopped.

mod excerpts;
mod fields;
mod find;
mod indexer;
mod loss_check;
mod manifests;
mod pool;
mod postings;
mod progress;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use epochring_blob::bucket;
use epochring_protocol::wire::Keys;
use epochring_runtime::lock;
use epochring_runtime::pool::Pool;
use epochring_store::blocks::Blocks;

pub(crate) use self::excerpts::excerpts;
use self::fields::Fields;
pub(crate) use self::fields::list_fields;
pub(crate) use self::find::{build, find};
pub(crate) use self::indexer::run_indexer;
pub(crate) use self::loss_check::LossChecks;
pub(crate) use self::manifests::{ReadManifests, manifests};
use self::postings::Postings;
use crate::coordinator::{Coordinator, Found, Quorum};
use crate::disk::{Disk, Part};
use crate::error::Result;
use crate::record::{RecordRange, records_in};
use crate::replica::Replica;

type Shared<T> = Arc<Mutex<T>>;

pub(crate) struct Search {
    /// The size of the indexes' files, as of the last few seconds.
    pub file_bytes: AtomicU64,
    pub loss_checks: LossChecks,
    pub replica: Arc<Replica>,
    disk: Arc<Disk>,
    coordinator: Arc<Coordinator>,
    pub blocks: Arc<Blocks>,
    pool: Pool,
    /// By segment.
    fields: Mutex<HashMap<u64, Shared<Fields>>>,
    /// By segment, and by the id of the index.
    postings: Mutex<HashMap<(u64, u64), Shared<Postings>>>,
}

impl Search {
    pub fn new(coordinator: Arc<Coordinator>, blocks: Arc<Blocks>) -> Self {
        let (file_bytes, loss_checks, fields, postings) = Default::default();
        let pool = Pool::new(epochring_runtime::cores().min(pool::THREADS_MAX));
        let (replica, disk) = (coordinator.replica.clone(), coordinator.replica.disk.clone());
        Self { file_bytes, blocks, loss_checks, replica, disk, coordinator, pool, fields, postings }
    }

    /// Reads keys from the whole ring.
    async fn get(&self, bucket: &str, keys: Vec<String>) -> Result<Vec<Found>> {
        self.coordinator.get(&Keys { bucket: bucket.into(), keys }, Quorum::default()).await
    }

    fn fields(&self, part: &Part) -> Shared<Fields> {
        lock(&self.fields).entry(part.number()).or_default().clone()
    }

    fn postings(&self, part: &Part, index: u64) -> Shared<Postings> {
        lock(&self.postings).entry((part.number(), index)).or_default().clone()
    }
}

/// The records of the chunks of some epochs, and perhaps others.
fn chunks_around(epochs: &Range<u64>) -> RecordRange {
    records_in(bucket::EVENTS, &epochring_store::search::keys_around(epochs))
}

/// The records of all blocks of events.
fn all_blocks() -> RecordRange {
    records_in(bucket::BLOCKS, &Default::default())
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

/// Grows a range, which may be empty, to hold an epoch.
fn widen(epochs: &mut Range<u64>, epoch: u64) {
    let start = if epochs.is_empty() { epoch } else { epochs.start.min(epoch) };
    *epochs = start..epochs.end.max(epoch + 1);
}
