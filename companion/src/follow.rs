//! Follow mode, for a store that calls no hook.
//!
//! The companions form a consumer group on the commit records. So each chunk falls to one that is
//! alive, by a consistent hash of its key, and the others take over where one that died had come.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_blob::ChunkKey;
use epochring_consumer_lib::{Client, Consumer, Cursor, Error};
use epochring_protocol::status::COMPANION_GROUP;
use epochring_runtime::lock;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::shared::Shared;

/// About as much is run again after a crash. Each commit is a write for every share.
const COMMIT_PERIOD: Duration = Duration::from_secs(15);

/// After a longer absence the present matters more, and the search for holes does the rest.
const BACKLOG_SECONDS_MAX: u64 = 3600;

/// What waits here when the process dies is left to the search for holes, so a backlog stays in the store.
const KEYS_WAITING_MAX: usize = 256;
const ROOM_POLL: Duration = Duration::from_millis(20);

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const LEAVE_WAIT: Duration = Duration::from_secs(3);

const SWEEPS_PER_RETENTION: u32 = 24;
const SWEEP_PERIOD_MIN: Duration = Duration::from_secs(2);
const SWEEP_PERIOD_MAX: Duration = Duration::from_secs(6 * 3600);
const SWEEP_RETRY_MAX: Duration = Duration::from_secs(60);

pub(crate) struct Follower {
    pub shared: Arc<Shared>,
    pub keys: mpsc::Sender<(ChunkKey, Instant)>,
    /// Where this companion listens.
    pub url: String,
    /// Where the first companion of a store begins.
    pub start: Cursor,
}

impl Follower {
    /// Follows and sweeps until `stop`, and then hands its shares to the others.
    pub async fn run(self, stop: &CancellationToken) {
        let mut group = None;
        tokio::select! {
            () = stop.cancelled() => {}
            never = self.follow(&mut group) => match never {},
            never = self.sweep() => match never {},
        }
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

    async fn follow(&self, group: &mut Option<Membership>) -> Infallible {
        loop {
            if let Err(error) = self.step(group).await {
                self.shared.warn(format_args!("cannot follow the commits: {error}"));
                group.take_if(|_| matches!(error, Error::NoSuchCursor(_)));
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn step(&self, group: &mut Option<Membership>) -> Result<(), Error> {
        let Some(group) = group else {
            let keys = Client::with_store(self.shared.store.clone()).events().keys_only();
            let consumer =
                keys.join_with_label(COMPANION_GROUP, &self.url, self.start.clone()).await?;
            *group = Some(Membership { consumer, committed: Instant::now(), is_mid_second: false });
            return Ok(());
        };
        // With no relocator no second comes, and what it holds may change all the same.
        let next = timeout(COMMIT_PERIOD, group.consumer.next()).await;
        let shares = group.consumer.shares();
        {
            let mut status = lock(&self.shared.status);
            (status.shares, status.sweeps) = (shares.len() as u64, shares.contains(&0));
        }
        let Ok(second) = next else { return Ok(()) };
        let second = second?;
        group.is_mid_second = true;
        if second.second + BACKLOG_SECONDS_MAX >= self.start.second() || second.late {
            // Consumers are told of the gaps themselves.
            for batch in second.batches.iter().flatten() {
                self.announce(batch.chunk_key().clone()).await;
            }
        }
        group.is_mid_second = false;
        if group.committed.elapsed() >= COMMIT_PERIOD {
            group.committed = Instant::now();
            group.consumer.commit().await?;
        }
        Ok(())
    }

    async fn announce(&self, key: ChunkKey) {
        while self.keys.max_capacity() - self.keys.capacity() >= KEYS_WAITING_MAX {
            sleep(ROOM_POLL).await;
        }
        // The queue closes only when the companion stops.
        if self.keys.send((key, Instant::now())).await.is_ok() {
            lock(&self.shared.status).chunks_announced += 1;
        }
    }

    /// The companion that has the first share deletes what has expired.
    async fn sweep(&self) -> Infallible {
        let Some(store) = self.shared.store.client_expiry() else {
            return std::future::pending().await;
        };
        let mut last: Option<(Instant, bool)> = None;
        loop {
            sleep(SWEEP_PERIOD_MIN).await;
            // A store that does not answer is reported by `follow`.
            let is_ours = lock(&self.shared.status).sweeps;
            let Some(Ok(retention)) = (if is_ours { Some(store.retention().await) } else { None })
            else {
                continue;
            };
            let period = Duration::from_secs((retention.seconds() / SWEEPS_PER_RETENTION).into());
            let pause = |has_failed| {
                period.min(if has_failed { SWEEP_RETRY_MAX } else { SWEEP_PERIOD_MAX })
            };
            if last.is_some_and(|(at, has_failed)| at.elapsed() < pause(has_failed)) {
                continue;
            }
            let swept = store.sweep().await;
            last = Some((Instant::now(), swept.is_err()));
            match swept {
                Ok(count) => lock(&self.shared.status).objects_swept += count,
                Err(error) => tracing::warn!("cannot delete what has expired: {error}"),
            }
        }
    }
}

struct Membership {
    consumer: Consumer,
    committed: Instant,
    /// It has been given a second, and has not queued all of it.
    is_mid_second: bool,
}
