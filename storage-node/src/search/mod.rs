//! What a node does for SQL: it notes the fields of its chunks, keeps indexes, and cuts and
//! merges columns.
//!
//! All that it learns belongs to one segment, and says up to which offset it has read that. So it
//! goes when the segment expires, follows a chunk that repair or a move brings, and always knows
//! what it lacks. Every file here can be deleted while the node is stopped.

mod audit;
mod excerpts;
mod find;
mod keeper;
mod manifests;
mod pool;
mod postings;
mod progress;
mod run;
mod stripe_cache;
mod stripes;
mod survey;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use epochring_blob::bucket;
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;

pub(crate) use self::audit::Audits;
pub(crate) use self::excerpts::excerpts;
pub(crate) use self::find::{build, find};
pub(crate) use self::keeper::keep;
pub(crate) use self::manifests::{ReadManifests, manifests};
use self::pool::Pool;
use self::postings::Postings;
pub(crate) use self::stripe_cache::StripeCache;
use self::survey::Fields;
pub(crate) use self::survey::survey;
use crate::disk::Part;
use crate::error::NodeError;
use crate::node::Node;
use crate::record::{Cutoff, records_in};
use crate::replica::Vouched;

type Shared<T> = Arc<Mutex<T>>;

pub(crate) struct Search {
    /// The size of the indexes' files, as of the last few seconds.
    pub file_bytes: AtomicU64,
    pub stripes: StripeCache,
    pub audits: Audits,
    stripe_complaints: Sampler,
    pool: Pool,
    /// By segment.
    fields: Mutex<HashMap<u64, Shared<Fields>>>,
    /// By segment, and by the id of the index.
    postings: Mutex<HashMap<(u64, u64), Shared<Postings>>>,
}

impl Search {
    pub fn new(stripes: StripeCache) -> Self {
        let (file_bytes, audits, stripe_complaints, pool, fields, postings) = Default::default();
        Self { file_bytes, stripes, audits, stripe_complaints, pool, fields, postings }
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
    node: &Arc<Node>,
    work: impl FnOnce(&Node, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<T, NodeError> {
    let shared = node.clone();
    Ok(node.search.pool.run(move || work(&shared, &shared.cutoff())).await??)
}

async fn vouched<T: Send + 'static>(
    node: &Arc<Node>,
    work: impl FnOnce(&Node, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<Vouched<T>, NodeError> {
    Vouched::around(node, in_pool(node, work)).await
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
