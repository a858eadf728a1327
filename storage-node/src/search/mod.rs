//! What a node does for SQL: it notes the fields of its chunks, keeps indexes, and cuts and
//! merges columns.
//!
//! Each list of fields and each index belongs to one segment, and says up to which offset it has
//! read that. So it goes when the segment expires, covers a chunk that repair or a move brings, and
//! always knows which chunks it lacks. Every file here can be deleted while the node is stopped.

mod excerpts;
mod fields;
mod find;
mod indexer;
mod loss_check;
mod manifests;
mod pool;
mod postings;
mod progress;
mod run;
mod stripe_cache;
mod stripes;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use epochring_blob::bucket;
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;

pub(crate) use self::excerpts::excerpts;
use self::fields::Fields;
pub(crate) use self::fields::list_fields;
pub(crate) use self::find::{build, find};
pub(crate) use self::indexer::run_indexer;
pub(crate) use self::loss_check::LossChecks;
pub(crate) use self::manifests::{ReadManifests, manifests};
use self::pool::Pool;
use self::postings::Postings;
pub(crate) use self::stripe_cache::StripeCache;
use crate::config::NodeConfig;
use crate::coordinator::Coordinator;
use crate::disk::{Disk, Part};
use crate::error::NodeError;
use crate::record::{Cutoff, records_in};
use crate::replica::{Answer, Replica};

type Shared<T> = Arc<Mutex<T>>;

pub(crate) struct Search {
    /// The size of the indexes' files, as of the last few seconds.
    pub file_bytes: AtomicU64,
    pub stripes: StripeCache,
    pub loss_checks: LossChecks,
    config: Arc<NodeConfig>,
    disk: Arc<Disk>,
    replica: Arc<Replica>,
    coordinator: Arc<Coordinator>,
    stripe_log_sampler: Sampler,
    pool: Pool,
    /// By segment.
    fields: Mutex<HashMap<u64, Shared<Fields>>>,
    /// By segment, and by the id of the index.
    postings: Mutex<HashMap<(u64, u64), Shared<Postings>>>,
}

impl Search {
    pub fn new(
        config: Arc<NodeConfig>,
        stripes: StripeCache,
        replica: Arc<Replica>,
        coordinator: Arc<Coordinator>,
    ) -> Self {
        let (file_bytes, loss_checks, stripe_log_sampler, pool, fields, postings) =
            Default::default();
        let disk = replica.disk.clone();
        Self {
            file_bytes,
            stripes,
            loss_checks,
            config,
            disk,
            replica,
            coordinator,
            stripe_log_sampler,
            pool,
            fields,
            postings,
        }
    }

    fn fields(&self, part: &Part) -> Shared<Fields> {
        lock(&self.fields).entry(part.number()).or_default().clone()
    }

    fn postings(&self, part: &Part, index: u64) -> Shared<Postings> {
        lock(&self.postings).entry((part.number(), index)).or_default().clone()
    }
}

/// Runs work that blocks, on the threads that searches have to themselves.
async fn in_pool<T: Send + 'static>(
    search: &Arc<Search>,
    work: impl FnOnce(&Search, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<T, NodeError> {
    let shared = search.clone();
    Ok(search.pool.run(move || work(&shared, &shared.replica.membership.cutoff())).await??)
}

async fn answer_in_pool<T: Send + 'static>(
    search: &Arc<Search>,
    work: impl FnOnce(&Search, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<Answer<T>, NodeError> {
    search.replica.answer(in_pool(search, work)).await
}

/// The records of the chunks of some epochs, and perhaps others.
fn chunks_around(epochs: &Range<u64>) -> Range<Vec<u8>> {
    records_in(bucket::EVENTS, &epochring_store::search::keys_around(epochs))
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

/// Grows a range, which may be empty, to hold an epoch.
fn widen(epochs: &mut Range<u64>, epoch: u64) {
    let start = if epochs.is_empty() { epoch } else { epochs.start.min(epoch) };
    *epochs = start..epochs.end.max(epoch + 1);
}
