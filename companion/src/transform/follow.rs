//! Follow mode, for a store that calls no hook.
//!
//! The companions form a consumer group on the commit records. So each chunk is assigned to one
//! live companion by a hash of its key, and the others continue from the position of one that dies.

use std::sync::Arc;
use std::time::Duration;

use epochring_consumer_lib::{Batch, Consumer, Cursor, Error};
use epochring_protocol::status::COMPANION_GROUP;
use epochring_runtime::clock::{Instant, sleep, timeout};
use epochring_runtime::lock;
use epochring_store::blocks::Stored;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::shared::Shared;
use super::target::Announced;

/// About this much work is repeated after a crash. Each commit costs a write for every share.
const COMMIT_PERIOD: Duration = Duration::from_secs(15);

/// An older backlog is skipped in favour of new chunks. The search for missing results covers it.
const BACKLOG_SECONDS_MAX: u64 = 3600;

/// Queued keys are lost in a crash, and left to the search for missing results. So few are queued,
/// and a backlog stays in the store.
const KEYS_WAITING_MAX: usize = 256;
const ROOM_POLL: Duration = Duration::from_millis(20);

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const LEAVE_WAIT: Duration = Duration::from_secs(3);

pub(crate) struct Follower {
    pub shared: Arc<Shared>,
    pub keys: mpsc::Sender<(Announced, Instant)>,
    /// The URL that this companion listens on.
    pub url: String,
    /// Where the group starts if it has no stored cursor.
    pub start: Cursor,
}

impl Follower {
    /// Follows until `stop`, and then hands its shares to the other companions.
    pub async fn run(self, stop: &CancellationToken) {
        let mut group = None;
        let follow = async {
            loop {
                if let Err(error) = self.step(&mut group).await {
                    self.shared.warn(format_args!("cannot follow the commits: {error}"));
                    group.take_if(|_| matches!(error, Error::NoSuchCursor(_)));
                    sleep(RETRY_PAUSE).await;
                }
            }
        };
        stop.run_until_cancelled(follow).await;
        let Some(Membership { mut consumer, is_mid_second, .. }) = group else { return };
        let leave = async {
            if !is_mid_second {
                consumer.commit().await?;
            }
            consumer.leave().await
        };
        if !matches!(timeout(LEAVE_WAIT, leave).await, Ok(Ok(()))) {
            tracing::warn!("cannot hand over its chunks; the next companion waits a few seconds");
        }
    }

    async fn step(&self, group: &mut Option<Membership>) -> Result<(), Error> {
        let Some(group) = group else {
            let keys = self.shared.client.events().keys_only();
            let consumer =
                keys.join_with_label(COMPANION_GROUP, &self.url, self.start.clone()).await?;
            *group = Some(Membership { consumer, committed: Instant::now(), is_mid_second: false });
            return Ok(());
        };
        // With no relocator running no second comes, but the shares may still change.
        let next = timeout(COMMIT_PERIOD, group.consumer.next()).await;
        let shares = group.consumer.shares();
        lock(&self.shared.status).shares = shares.len() as u64;
        lock(&self.shared.status).sweeps = shares.contains(&0);
        let Ok(second) = next else { return Ok(()) };
        let second = second?;
        group.is_mid_second = true;
        if second.second + BACKLOG_SECONDS_MAX >= self.start.second() || second.late {
            // Gaps are skipped here, since each consumer finds them by itself.
            let mut in_blocks = Vec::new();
            for chunk in second.batches.into_iter().flatten().filter_map(Batch::into_stored) {
                match chunk {
                    Stored::Loose(loose) => self.announce(1, Announced::Chunk(loose.key)).await,
                    Stored::InBlock(chunk) => in_blocks.push(chunk),
                }
            }
            if !in_blocks.is_empty() {
                self.announce(in_blocks.len(), Announced::InBlocks(in_blocks)).await;
            }
        }
        group.is_mid_second = false;
        if group.committed.elapsed() >= COMMIT_PERIOD {
            group.committed = Instant::now();
            group.consumer.commit().await?;
        }
        Ok(())
    }

    async fn announce(&self, chunks: usize, news: Announced) {
        while self.keys.max_capacity() - self.keys.capacity() >= KEYS_WAITING_MAX {
            sleep(ROOM_POLL).await;
        }
        // The queue closes only when the companion stops.
        if self.keys.send((news, Instant::now())).await.is_ok() {
            lock(&self.shared.status).chunks_announced += chunks as u64;
        }
    }
}

struct Membership {
    consumer: Consumer,
    committed: Instant,
    /// Only some chunks of the last second are queued, so the position must not be committed.
    is_mid_second: bool,
}
