//! Compaction: merges packs into blocks, small blocks into larger ones, and loose values into blocks.
//!
//! `plan` picks blocks by their names, and `merge` rewrites them. `loose` does the same for commit
//! records and the chunks that they name. A step writes its blocks, verifies them, lists them, and only
//! then retires what they replace. So it can stop anywhere, and its only state is what the store holds.
//!
//! One companion at a time compacts, which saves work. Two at once do no harm.

mod loose;
mod merge;
mod plan;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use epochring_blob::block::{BlockKind, BlockName};
use epochring_blob::{EPOCH_END, bucket};
use epochring_runtime::clock::{Instant, sleep, sleep_until};
use epochring_runtime::log::Failures;
use epochring_store::blocks::{Blocks, Draft, RETIREMENT_DELAY};
use epochring_store::lease::{Lease, Timing};
use epochring_store::{Lookup, Retired, Store};

use self::plan::Rules;

const LEASE_KEY: &str = "@compactor:lease";
const LEASE_TIMING: Timing = Timing {
    settling: Duration::from_secs(1),
    renewal_period: Duration::from_secs(15),
    term: Duration::from_secs(40),
    takeover_after: Duration::from_secs(50),
};

const ROUND_PERIOD: Duration = Duration::from_secs(15);

/// After this long on a backlog of loose values, a round gives the packs their turn.
const LOOSE_TIME_MAX: Duration = Duration::from_secs(30);

/// What is replaced is retired in batches of about this many values, or fewer if they are large.
const RETIRED_PER_BATCH: usize = 8192;

/// Each round leaves fewer blocks, and a second or third finds nothing to do.
const FORCED_ROUNDS_MAX: usize = 6;

/// The open second is sealed by then, and what was stored before is older than the present second.
const SETTLING: Duration = Duration::from_secs(2);

/// What has been merged so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub struct Merged {
    /// Packs, blocks and loose values that have been replaced.
    pub values_retired: u64,
    pub blocks_written: u64,
    pub bytes_written: u64,
    /// Blocks that were left as they are, because some of them cannot be read.
    pub blocks_unreadable: u64,
}

pub struct Compactor {
    store: Arc<dyn Store>,
    merged: Merged,
    on_progress: Box<dyn Fn(Merged) + Send + Sync>,
    /// What its blocks have replaced, and when it last listed one.
    replaced: Vec<Retired>,
    listed_at: Instant,
    /// The size of those blocks.
    unretired_bytes: u64,
    unreadable: BTreeSet<BlockName>,
    /// Pairs of blocks of which the first is known not to repeat the second.
    distinct: BTreeSet<(BlockName, BlockName)>,
}

/// Compacts while this companion holds the lease.
pub(crate) async fn run(store: Arc<dyn Store>) -> Infallible {
    let (lease, mut failures) =
        (Lease::new(store.clone(), LEASE_KEY, LEASE_TIMING), Failures::default());
    loop {
        sleep(ROUND_PERIOD).await;
        // The companion's other work reports a store that does not answer.
        if lease.acquire().await.is_err() {
            continue;
        }
        let mut compactor = Compactor::new(store.clone(), drop);
        let rounds = async {
            loop {
                let began = Instant::now();
                failures.note("cannot compact", &compactor.round().await);
                sleep_until(began + ROUND_PERIOD).await;
            }
        };
        tokio::select! {
            () = lease.keep() => {}
            () = rounds => {}
        }
    }
}

impl Compactor {
    pub fn new(
        store: Arc<dyn Store>,
        on_progress: impl Fn(Merged) + Send + Sync + 'static,
    ) -> Self {
        let (merged, replaced, unreadable, distinct) = Default::default();
        let (on_progress, listed_at) = (Box::new(on_progress), Instant::now());
        Self {
            store,
            merged,
            on_progress,
            replaced,
            listed_at,
            unretired_bytes: 0,
            unreadable,
            distinct,
        }
    }

    /// Merges all that has been stored so far, however young it is.
    pub async fn merge_all(mut self) -> anyhow::Result<Merged> {
        self.store.check().await?;
        sleep(SETTLING).await;
        let (rules, mut rounds) = (self.rules(true).await?, 0);
        self.merge_loose(&rules, None).await?;
        // What is stored meanwhile is left, or a live stream would never let this end.
        while rounds < FORCED_ROUNDS_MAX && self.merge_blocks(&rules).await? {
            rounds += 1;
        }
        Ok(Merged { blocks_unreadable: self.unreadable.len() as u64, ..self.merged })
    }

    async fn rules(&self, is_forced: bool) -> anyhow::Result<Rules> {
        Ok(Rules { retentions: self.store.retentions().await?, is_forced })
    }

    async fn round(&mut self) -> anyhow::Result<()> {
        let rules = self.rules(false).await?;
        // Loose values wait while a node is down, and packs must not wait with them.
        let merged = self.merge_blocks(&rules).await;
        self.merge_loose(&rules, Some(Instant::now() + LOOSE_TIME_MAX)).await.and(merged.map(drop))
    }

    /// Says whether there was anything to merge.
    async fn merge_blocks(&mut self, rules: &Rules) -> anyhow::Result<bool> {
        let (blocks, mut names) = (Blocks::new(self.store.clone()), Vec::new());
        for kind in [BlockKind::Events, BlockKind::Results, BlockKind::Commits] {
            names.extend(blocks.list(kind, 0..EPOCH_END).await?);
        }
        let listed = BTreeSet::from_iter(names.iter().copied());
        self.unreadable.retain(|name| listed.contains(name));
        self.distinct.retain(|(one, other)| listed.contains(one) && listed.contains(other));
        names.retain(|name| !self.unreadable.contains(name));
        let mut jobs = plan::jobs(&names, rules);
        let busy = BTreeSet::from_iter(jobs.iter().flatten().copied());
        let mut suspects = plan::overlapping(&names);
        suspects.retain(|pair| !busy.contains(&pair.0) && !self.distinct.contains(pair));
        for pairs in suspects.chunk_by(|a, b| a.0 == b.0) {
            match merge::is_mostly_repeated(&blocks, pairs[0].0).await? {
                true => jobs.push(vec![pairs[0].0]),
                false => self.distinct.extend(pairs),
            }
        }
        for inputs in &jobs {
            self.merge(inputs, rules).await?;
        }
        self.retire().await?;
        Ok(!jobs.is_empty())
    }

    /// Stores blocks, reads them back, and lists them.
    async fn publish(&mut self, drafts: &[Draft]) -> anyhow::Result<()> {
        for draft in drafts {
            let listing = draft.listing();
            let first = draft.storing().unwrap_or_else(|| listing.clone());
            let (bucket, key) = (first.bucket.clone(), [first.key.clone()]);
            self.store.put_many(vec![first]).await?;
            match self.store.get_many(&bucket, &key).await?.pop() {
                Some(Lookup::Found(stored)) if draft.name.is_of(&stored.data) => {}
                found => {
                    // Another compactor may have made the same block, and merged it already.
                    let is_gone = matches!(found, Some(Lookup::Missing));
                    ensure!(
                        is_gone,
                        "{} does not read back as it was written",
                        draft.name.describe()
                    );
                    return Err(Overtaken.into());
                }
            }
            if bucket == bucket::BLOCKS {
                self.store.put_many(vec![listing]).await?;
            }
            self.unretired_bytes += draft.bytes.len() as u64;
            self.merged.blocks_written += 1;
            self.merged.bytes_written += draft.bytes.len() as u64;
        }
        Ok(())
    }

    /// Notes values that listed blocks replace.
    async fn replace(&mut self, values: Vec<Retired>, rules: &Rules) -> anyhow::Result<()> {
        self.listed_at = Instant::now();
        self.replaced.extend(values);
        (self.on_progress)(self.merged);
        let is_due = self.replaced.len() >= RETIRED_PER_BATCH
            || self.unretired_bytes >= rules.unretired_bytes_max();
        if is_due { self.retire().await } else { Ok(()) }
    }

    /// After a failure, a later round finds the same values again.
    async fn retire(&mut self) -> anyhow::Result<()> {
        let replaced = std::mem::take(&mut self.replaced);
        self.unretired_bytes = 0;
        if !replaced.is_empty() {
            sleep_until(self.listed_at + RETIREMENT_DELAY).await;
            let count = replaced.iter().filter(|it| it.bucket != bucket::BLOCKS).count() as u64;
            self.store.retire(replaced).await?;
            self.merged.values_retired += count;
            (self.on_progress)(self.merged);
        }
        Ok(())
    }
}

/// A block is gone as soon as it was written, so nothing may be retired on the strength of it.
#[derive(Debug, thiserror::Error)]
#[error("a block was gone as soon as it was written, as when another compactor has merged it")]
struct Overtaken;

/// Takes it as no error that another compactor was faster. Says whether the step was done.
fn unless_overtaken(outcome: anyhow::Result<()>) -> anyhow::Result<bool> {
    match outcome {
        Err(error) if error.is::<Overtaken>() => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
