//! Chunks, results and commit records on any [`Store`], whether they are in blocks or *loose*, under
//! keys of their own.
//!
//! Four rules make this safe with no lock and no atomic write:
//!
//! 1. A block counts once the catalog lists it, and it is listed only after it is stored.
//! 2. What it replaces is retired [`RETIREMENT_DELAY`] later at the earliest. So a reader that looks
//!    for loose values first, and then lists the catalog, finds every value at least once.
//! 3. A reader takes each key once. A loose value outranks a block, and a block with a greater name
//!    outranks one with a lesser.
//! 4. A reader whose block is gone looks for the same chunks again.
//!
//! `catalog` finds blocks, `scan` lists the chunks of a range, and `read`, `results` and `commits`
//! get the three kinds of value. `keys` gives them under their documented keys. `write` adds blocks,
//! and the companion decides which to merge. For a search, `newest` lists from the end and leaves out
//! what word filters rule out, and `search` runs the query on what is left.

mod cache;
mod catalog;
mod commits;
mod fields;
mod keys;
mod matches;
mod newest;
mod read;
mod results;
mod scan;
mod search;
mod stored;
mod write;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_runtime::clock::Instant;
use epochring_runtime::lock;

use self::cache::Cache;
pub use self::catalog::Progress;
pub use self::commits::FOLD_AGE_SECONDS;
pub use self::matches::matches_in;
pub use self::newest::NewestFirst;
pub use self::read::{Excerpt, GroupPart};
pub use self::results::{ResultFinder, StoredResult};
pub use self::scan::{Page, Scan, Selected};
pub use self::search::SearchPart;
pub use self::stored::{Block, ChunkRef, Group, Loose, Stored, by_group, ranges_of, windows};
pub use self::write::{
    BLOCK_BYTES_MAX, Draft, MERGES_PER_CAP, Origin, THOROUGH_WEIGHT_MIN, block_bytes_max,
    is_small_pack,
};
use crate::{Store, StoreError, Watermark};

/// A listing is not a snapshot, but one that takes less time than this cannot miss both a block and
/// the one that replaces it.
pub const RETIREMENT_DELAY: Duration = Duration::from_secs(1);

/// How often a reader starts again because compaction has moved what it reads.
const ATTEMPTS_MAX: usize = 8;

const WATERMARK_AGE_MAX: Duration = Duration::from_millis(500);

pub struct Blocks {
    pub store: Arc<dyn Store>,
    cache: Cache,
    word_filters: Cache,
    watermark: Mutex<Option<(Watermark, Instant)>>,
    recent_results: results::RecentListing,
}

impl Blocks {
    pub fn new(store: Arc<dyn Store>) -> Arc<Self> {
        let (cache, word_filters) = (Cache::for_reading(), Cache::for_word_filters());
        let (watermark, recent_results) = Default::default();
        Arc::new(Self { store, cache, word_filters, watermark, recent_results })
    }

    /// The store's watermark, as it was a moment ago at most.
    pub async fn watermark(&self) -> Result<Watermark, StoreError> {
        let known = lock(&self.watermark).filter(|(_, at)| at.elapsed() < WATERMARK_AGE_MAX);
        match known {
            Some((watermark, _)) => Ok(watermark),
            None => self.current_watermark().await,
        }
    }

    pub async fn current_watermark(&self) -> Result<Watermark, StoreError> {
        let (asked, watermark) = (Instant::now(), self.store.watermark().await?);
        *lock(&self.watermark) = Some((watermark, asked));
        Ok(watermark)
    }
}

impl std::fmt::Debug for Blocks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Blocks").finish_non_exhaustive()
    }
}

/// Runs work that takes CPU time off the async runtime.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.map_err(|it| StoreError::Unavailable(it.to_string()))
}

fn keeps_moving() -> StoreError {
    StoreError::Unavailable("compaction keeps moving the blocks that are being read".into())
}
